//! Just enough of an MCP client to talk to the sample server through the gateway.

use std::net::SocketAddr;

use anyhow::Context;
use http::{Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpStream;

/// Sends one request, and returns the status and the JSON-RPC answer.
pub async fn request(
    gateway: SocketAddr,
    token: Option<&str>,
    method: &str,
    params: Value,
) -> anyhow::Result<(StatusCode, Value)> {
    let mut request = Request::post(format!("http://{gateway}/mcp"))
        .header(header::CONTENT_TYPE, "application/json")
        .header(header::ACCEPT, "application/json, text/event-stream");
    if let Some(token) = token {
        request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
    }
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string();
    let response = send(request.body(body)?).await?;
    Ok((response.status(), serde_json::from_str(response.body()).unwrap_or_default()))
}

/// Sends a request to an absolute http URL, on a connection of its own.
pub async fn send(mut request: Request<String>) -> anyhow::Result<Response<String>> {
    let url = request.uri().clone();
    let (host, target) = url.authority().zip(url.path_and_query()).context("the URL is not absolute")?;
    request.headers_mut().insert(header::HOST, host.as_str().parse()?);
    *request.uri_mut() = target.clone().into();
    let stream = TokioIo::new(TcpStream::connect(host.as_str()).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok(Response::from_parts(head, String::from_utf8_lossy(&body.collect().await?.to_bytes()).into()))
}
