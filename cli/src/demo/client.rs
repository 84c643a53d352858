//! Just enough of an MCP client to talk to the sample server through the gateway.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::{BodyExt, Full};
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
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(gateway).await?)).await?;
    tokio::spawn(connection);
    let mut request = Request::post("/mcp")
        .header(header::HOST, gateway.to_string())
        .header(header::CONTENT_TYPE, "application/json")
        .header(header::ACCEPT, "application/json, text/event-stream");
    if let Some(token) = token {
        request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
    }
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string();
    let (head, body) = sender.send_request(request.body(Full::<Bytes>::from(body))?).await?.into_parts();
    Ok((head.status, serde_json::from_slice(&body.collect().await?.to_bytes()).unwrap_or_default()))
}
