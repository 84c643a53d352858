//! A small MCP client that lists a server's tools, for commands that run without a gateway.

use std::{collections::HashSet, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, Method, Response, header};
use mcpgate_policy::config::Tls;
use serde_json::{Value, json};

use super::{ACCEPT_BOTH, BackendReply, Failure, MAX_PAGES, Paging, Received, ReplyReader};
use crate::{
    mcp::{
        PROTOCOL_VERSION,
        mirrored::{self, MCP_METHOD, MCP_SESSION, MCP_VERSION, STATELESS_REVISION},
    },
    net::{body::Body, client::Destination, redirect},
};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_PAGE_BYTES: usize = 32 << 20;

/// All the tools of a live MCP server of either era.
pub async fn live_catalogue(url: &str, bearer: Option<&str>) -> Result<Vec<Value>, String> {
    let (destination, path) = Destination::parse(url, &Tls::default())?;
    let mut headers = HeaderMap::from_iter([
        (header::ACCEPT, HeaderValue::from_static(ACCEPT_BOTH)),
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
    ]);
    if let Some(bearer) = bearer {
        headers.insert(
            header::AUTHORIZATION,
            format!("Bearer {bearer}").parse().map_err(|_| "the token is not valid text")?,
        );
    }
    let mut client = Client { url: url.into(), destination, path, headers, meta: None };
    client.connect().await?;
    let tools = client.tools().await;
    if client.headers.contains_key(&MCP_SESSION) {
        client.send(Method::DELETE, String::new()).await.ok();
    }
    tools
}

struct Client {
    url: String,
    destination: Arc<Destination>,
    path: http::uri::PathAndQuery,
    headers: HeaderMap,
    /// Present if the server is stateless.
    meta: Option<Value>,
}

impl Client {
    async fn connect(&mut self) -> Result<(), String> {
        let info = json!({"name": "mcpgate", "version": env!("CARGO_PKG_VERSION")});
        let hello = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": info});
        let result = self.request("initialize", hello).await?.result();
        if let Some(version) = result.as_ref().and_then(|result| result.get("protocolVersion")?.as_str()) {
            self.headers.insert(&MCP_VERSION, mirrored::encode(version));
            let ready = json!({"jsonrpc": "2.0", "method": "notifications/initialized"});
            return self.send(Method::POST, ready.to_string()).await.map(drop);
        }
        self.headers.insert(&MCP_VERSION, HeaderValue::from_static(STATELESS_REVISION));
        self.meta = Some(json!({
            PROTOCOL_VERSION: STATELESS_REVISION,
            "io.modelcontextprotocol/clientInfo": info,
            "io.modelcontextprotocol/clientCapabilities": {},
        }));
        Ok(())
    }

    async fn tools(&mut self) -> Result<Vec<Value>, String> {
        let (mut tools, mut names, mut paging) = (Vec::new(), HashSet::new(), Paging::default());
        for _ in 0..MAX_PAGES {
            let cursor = paging.cursor().and_then(|cursor| serde_json::from_str::<Value>(cursor).ok());
            let answer = self.request("tools/list", cursor.map_or(json!({}), |it| json!({"cursor": it}))).await?;
            let mut result = answer.result().unwrap_or_default();
            let page = match result.remove("tools") {
                Some(Value::Array(page)) => page,
                _ if paging.may_be_over() => return Ok(tools),
                _ => return Err(answer.failure("tools/list").to_string()),
            };
            let (listed, before) = (page.len(), tools.len());
            tools.extend(page.into_iter().filter(|tool| names.insert(tool.get("name").map(Value::to_string))));
            let next = result.remove("nextCursor").filter(Value::is_string).map(|cursor| cursor.to_string());
            if !paging.advance(next.as_deref(), listed, tools.len() - before) {
                return Ok(tools);
            }
        }
        Err(format!("its list is over the limit of {MAX_PAGES} pages"))
    }

    async fn request(&mut self, method: &'static str, mut params: Value) -> Result<BackendReply, String> {
        if let (Some(meta), Some(params)) = (&self.meta, params.as_object_mut()) {
            params.insert("_meta".into(), meta.clone());
            self.headers.insert(&MCP_METHOD, HeaderValue::from_static(method));
        }
        let request = json!({"jsonrpc": "2.0", "id": crate::base::serial(), "method": method, "params": params});
        self.send(Method::POST, request.to_string()).await
    }

    async fn send(&mut self, method: Method, body: String) -> Result<BackendReply, String> {
        let round_trip = async {
            let mut reading = ReplyReader::new(self.deliver(method, body).await?, MAX_PAGE_BYTES);
            loop {
                match reading.next(None).await? {
                    Received::Reply(answer) => return Ok::<_, Failure>(answer),
                    Received::Question(reply) => self.deliver(Method::POST, reply).await?.into_body().discard(),
                }
            }
        };
        let answer =
            tokio::time::timeout(TIMEOUT, round_trip).await.map_err(|_| format!("no answer within {TIMEOUT:?}"))?;
        answer.map_err(|failure| failure.to_string())
    }

    async fn deliver(&mut self, method: Method, body: String) -> Result<Response<Body>, Failure> {
        let send = |path| self.destination.send(method.clone(), path, self.headers.clone(), body.clone().into());
        let mut response = send(self.path.clone()).await?;
        if redirect::changes_only_slash(&self.url, None, &self.path, &response)
            && let Some(path) = redirect::other_path(&self.path)
        {
            response = send(path.clone()).await?;
            self.path = path;
        }
        self.headers.extend(response.headers().get(&MCP_SESSION).map(|id| (MCP_SESSION.clone(), id.clone())));
        Ok(response)
    }
}
