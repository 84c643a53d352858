//! A sample MCP server on loopback, and the HTTP server under it and the issuer.

use std::{collections::BTreeMap, convert::Infallible, net::Ipv4Addr, sync::Arc};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Limited};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

const REVISIONS: [&str; 3] = ["2025-11-25", "2025-06-18", "2025-03-26"];
const MAX_BODY_BYTES: usize = 1 << 20;

/// A JSON body, or a status without one.
type Reply = Result<Value, StatusCode>;

/// Serves until the runtime ends, and returns the origin. `answer` gets that origin and the request.
pub async fn spawn(
    answer: impl Fn(&str, &Request<Bytes>) -> Response<String> + Send + Sync + 'static,
) -> std::io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let shared = Arc::new((origin.clone(), answer));
    let service = service_fn(move |request: Request<Incoming>| {
        let shared = Arc::clone(&shared);
        async move {
            let (head, body) = request.into_parts();
            let body =
                Limited::new(body, MAX_BODY_BYTES).collect().await.map(|body| body.to_bytes()).unwrap_or_default();
            let (origin, answer) = &*shared;
            Ok::<_, Infallible>(answer(origin, &Request::from_parts(head, body)))
        }
    });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()));
        }
    });
    Ok(origin)
}

pub fn respond(reply: Reply) -> Response<String> {
    let mut response = Response::new(String::new());
    match reply {
        Ok(body) => {
            response.headers_mut().insert(CONTENT_TYPE, http::HeaderValue::from_static("application/json"));
            *response.body_mut() = body.to_string();
        }
        Err(status) => *response.status_mut() = status,
    }
    response
}

/// An MCP server that keeps notes in memory. Returns its URL.
pub async fn notes() -> std::io::Result<String> {
    let notes = [("lunch", "Noodles at noon."), ("launch", "The launch is on Friday.")];
    let notes = Mutex::new(BTreeMap::from(notes.map(|(title, text)| (title.to_owned(), text.to_owned()))));
    let answer = move |method: &Method, message: Value| -> Reply {
        if method != Method::POST {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        let id = message.get("id").ok_or(StatusCode::ACCEPTED)?;
        let text = |pointer| message.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        let result = match text("/method") {
            "initialize" => json!({
                "protocolVersion": REVISIONS.into_iter().rfind(|known| *known == text("/params/protocolVersion")).or(REVISIONS.first().copied()),
                "capabilities": {"tools": {}},
                "serverInfo": {"name": "notes", "version": env!("CARGO_PKG_VERSION")},
            }),
            "ping" => json!({}),
            "tools/list" => json!({"tools": tools()}),
            "tools/call" => {
                let (title, body) = (text("/params/arguments/title"), text("/params/arguments/text"));
                let said = call(&mut notes.lock(), text("/params/name"), title, body);
                let content = json!([{"type": "text", "text": said.as_deref().unwrap_or("No such tool or note.")}]);
                json!({"content": content, "isError": said.is_none()})
            }
            _ => {
                return Ok(
                    json!({"jsonrpc": "2.0", "id": id, "error": {"code": -32601, "message": "Method not found"}}),
                );
            }
        };
        Ok(json!({"jsonrpc": "2.0", "id": id, "result": result}))
    };
    let origin = spawn(move |_, request| {
        respond(answer(request.method(), serde_json::from_slice(request.body()).unwrap_or_default()))
    });
    Ok(format!("{}/mcp", origin.await?))
}

fn tools() -> [Value; 4] {
    let tool = |name: &str, description: &str, arguments: &[&str], read_only: bool| {
        let properties: Value = arguments.iter().map(|name| (*name, json!({"type": "string"}))).collect();
        let schema = json!({"type": "object", "properties": properties, "required": arguments});
        json!({"name": name, "description": description, "inputSchema": schema, "annotations": {"readOnlyHint": read_only}})
    };
    [
        tool("list_notes", "Lists the titles of all notes.", &[], true),
        tool("read_note", "Reads a note.", &["title"], true),
        tool("write_note", "Writes a note.", &["title", "text"], false),
        tool("delete_note", "Deletes a note.", &["title"], false),
    ]
}

fn call(notes: &mut BTreeMap<String, String>, tool: &str, title: &str, text: &str) -> Option<String> {
    match tool {
        "list_notes" => Some(notes.keys().cloned().collect::<Vec<_>>().join(", ")),
        "read_note" => notes.get(title).cloned(),
        "write_note" => {
            notes.insert(title.to_owned(), text.to_owned());
            Some(format!("Wrote {title}."))
        }
        "delete_note" => notes.remove(title).map(|_| format!("Deleted {title}.")),
        _ => None,
    }
}
