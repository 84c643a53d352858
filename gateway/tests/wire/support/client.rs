//! A client that sends exactly what it is given, each request on a new connection.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Request, Response, Version};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, client::conn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use super::PATIENCE;

pub struct Call {
    address: SocketAddr,
    request: Request<Full<Bytes>>,
    ca: Option<String>,
}

impl Call {
    pub fn new(address: SocketAddr, method: &str, path: &str) -> Self {
        let request = Request::builder().method(method).uri(path).header("host", address.to_string());
        Self { address, request: request.body(Full::default()).unwrap(), ca: None }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        self.without(name).also(name, value)
    }

    pub fn also(mut self, name: &str, value: &str) -> Self {
        self.request.headers_mut().append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.request.headers_mut().remove(name);
        self
    }

    pub fn token(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    pub fn session(self, id: &str) -> Self {
        self.header("mcp-session-id", id)
    }

    pub fn stateless(self) -> Self {
        self.header("mcp-protocol-version", "2026-07-28")
    }

    pub fn path(mut self, path: &str) -> Self {
        *self.request.uri_mut() = path.parse().unwrap();
        self
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = Full::new(body.into());
        self
    }

    pub fn http2(mut self) -> Self {
        *self.request.version_mut() = Version::HTTP_2;
        let url = format!("http://{}{}", self.address, self.request.uri());
        self.without("host").path(&url)
    }

    pub fn tls(self, ca: &str) -> Self {
        Self { ca: Some(ca.into()), ..self }
    }

    /// Returns once the head of the answer has come.
    pub async fn open(self) -> Stream {
        let send = async {
            let stream = TcpStream::connect(self.address).await.unwrap();
            let Some(ca) = self.ca else { return exchange(stream, self.request).await };
            let settings = mcpgate_policy::config::Tls { ca: Some(ca), insecure_skip_verify: false };
            let mut config = mcpgate_gateway::tls::client_config(&settings).unwrap();
            config.alpn_protocols =
                vec![if self.request.version() == Version::HTTP_2 { "h2" } else { "http/1.1" }.into()];
            let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
            exchange(connector.connect(self.address.ip().into(), stream).await.unwrap(), self.request).await
        };
        let (head, body) = tokio::time::timeout(PATIENCE, send).await.expect("an answer").into_parts();
        Stream { status: head.status.as_u16(), headers: head.headers, body, unread: Vec::new() }
    }
}

async fn exchange(
    io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Response<Incoming> {
    if request.version() == Version::HTTP_2 {
        let (mut sender, connection) = conn::http2::handshake(TokioExecutor::new(), TokioIo::new(io)).await.unwrap();
        tokio::spawn(connection);
        return sender.send_request(request).await.unwrap();
    }
    let (mut sender, connection) = conn::http1::handshake(TokioIo::new(io)).await.unwrap();
    tokio::spawn(connection);
    sender.send_request(request).await.unwrap()
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.open().await.finish().await })
    }
}

pub struct Stream {
    pub status: u16,
    pub headers: HeaderMap,
    body: Incoming,
    unread: Vec<u8>,
}

impl Stream {
    pub async fn chunk(&mut self) -> Option<Result<Bytes, hyper::Error>> {
        let frame = tokio::time::timeout(PATIENCE, self.body.frame()).await.expect("more of the body")?;
        Some(frame.map(|frame| frame.into_data().unwrap()))
    }

    /// The next event, if the stream has line feeds for endings. Nothing, if the stream ends cleanly.
    pub async fn event(&mut self) -> Option<String> {
        loop {
            if let Some(end) = memchr::memmem::find(&self.unread, b"\n\n") {
                return Some(String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap());
            }
            let chunk = self.chunk().await?.expect("a clean end");
            self.unread.extend(chunk);
        }
    }

    pub async fn message(&mut self) -> Option<Value> {
        loop {
            if let Some(message) = messages(&self.event().await?).pop() {
                return Some(message);
            }
        }
    }

    pub async fn finish(mut self) -> Reply {
        let mut broken = false;
        while let Some(chunk) = self.chunk().await {
            broken = chunk.map(|chunk| self.unread.extend_from_slice(&chunk)).is_err();
            if broken {
                break;
            }
        }
        Reply { status: self.status, headers: self.headers, text: String::from_utf8_lossy(&self.unread).into(), broken }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    pub broken: bool,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The body, or its last event.
    pub fn json(&self) -> Value {
        let sse = self.header("content-type") == Some("text/event-stream");
        let message = if sse { messages(&self.text).pop() } else { serde_json::from_str(&self.text).ok() };
        message.unwrap_or_else(|| panic!("no message in {self:?}"))
    }

    pub fn result(&self) -> Value {
        self.json().get("result").unwrap_or_else(|| panic!("no result in {self:?}")).clone()
    }

    /// The HTTP status and the JSON-RPC error code.
    pub fn error(&self) -> (u16, i64) {
        (self.status, self.json()["error"]["code"].as_i64().unwrap_or_else(|| panic!("no error in {self:?}")))
    }

    /// The names in whichever list the result holds.
    pub fn names(&self) -> Vec<String> {
        let result = self.result();
        let items = result.as_object().unwrap().values().find_map(Value::as_array).expect("a list");
        let name =
            |item: &Value| ["uri", "uriTemplate", "name"].iter().find_map(|key| Some(item[key].as_str()?.into()));
        items.iter().map(|item| name(item).unwrap()).collect()
    }
}

fn messages(stream: &str) -> Vec<Value> {
    let stream = stream.replace("\r\n", "\n").replace('\r', "\n");
    let data = |event: &str| event.lines().filter_map(|line| line.strip_prefix("data:")).collect::<Vec<_>>().join("\n");
    stream.split("\n\n").filter_map(|event| serde_json::from_str(&data(event)).ok()).collect()
}
