//! A scripted HTTP server on loopback that records what reaches it.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use http::{HeaderMap, Request, Response, Version};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};
use tokio_rustls::TlsAcceptor;

#[derive(Clone, Debug)]
pub struct Seen {
    pub http_method: String,
    /// The `Host` header, or the authority in HTTP/2.
    pub host: String,
    pub target: String,
    pub version: Version,
    pub peer: SocketAddr,
    pub headers: HeaderMap,
    pub text: String,
    pub json: Value,
}

impl Seen {
    pub fn method(&self) -> &str {
        self.json["method"].as_str().unwrap_or(&self.http_method)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn reply(&self, result: Value) -> Value {
        json!({"jsonrpc": "2.0", "id": self.json["id"], "result": result})
    }

    pub fn result(&self, result: Value) -> Answer {
        Answer::json(self.reply(result))
    }

    pub fn error(&self, status: u16, code: i32, message: &str) -> Answer {
        Answer::json(json!({"jsonrpc": "2.0", "id": self.json["id"], "error": {"code": code, "message": message}}))
            .status(status)
    }
}

pub struct Answer {
    head: http::response::Builder,
    body: BoxStream<'static, io::Result<Bytes>>,
    delay: Duration,
    reset: Option<h2::Reason>,
}

impl Answer {
    pub fn empty(status: u16) -> Self {
        Self {
            head: Response::builder().status(status),
            body: futures_util::stream::empty().boxed(),
            delay: Duration::ZERO,
            reset: None,
        }
    }

    pub fn reset(reason: h2::Reason) -> Self {
        Self { reset: Some(reason), ..Self::empty(200) }
    }

    pub fn text(body: impl ToString) -> Self {
        let body = body.to_string();
        Self::empty(200).header("content-length", &body.len().to_string()).chunks([body])
    }

    pub fn json(body: impl ToString) -> Self {
        Self::text(body).header("content-type", "application/json")
    }

    pub fn sse() -> Self {
        Self::empty(200).header("content-type", "text/event-stream")
    }

    /// Each chunk is written by itself.
    pub fn chunks<T: Into<Bytes>>(self, chunks: impl IntoIterator<Item = T>) -> Self {
        let chunks: Vec<Bytes> = chunks.into_iter().map(Into::into).collect();
        let spaced = futures_util::stream::iter(chunks).then(async |chunk| {
            tokio::task::yield_now().await;
            Ok(chunk)
        });
        self.then(spaced)
    }

    pub fn then(self, more: impl futures_util::Stream<Item = io::Result<Bytes>> + Send + 'static) -> Self {
        Self { body: self.body.chain(more).boxed(), ..self }
    }

    pub fn status(self, status: u16) -> Self {
        Self { head: self.head.status(status), ..self }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self { head: self.head.header(name, value), ..self }
    }

    pub fn after(self, seconds: f64) -> Self {
        Self { delay: Duration::from_secs_f64(seconds), ..self }
    }

    /// The test writes the rest, through [`Server::feed`].
    pub fn fed(self) -> Self {
        self.header(FED, "")
    }
}

const FED: &str = "x-test-fed";

/// A server that follows the specification. It offers `ok` and `secret`, and answers other requests with their parameters.
pub fn mcp(seen: &Seen) -> Answer {
    let named = json!([{"name": "ok"}, {"name": "secret"}]);
    match seen.method() {
        "GET" => Answer::sse().fed(),
        "DELETE" => Answer::empty(200),
        _ if seen.json.get("id").is_none() || seen.json.get("method").is_none() => Answer::empty(202),
        "initialize" => seen
            .result(json!({"protocolVersion": seen.json["params"]["protocolVersion"], "capabilities": {"tools": {}}}))
            .header("mcp-session-id", "backend-session"),
        "tools/list" => seen.result(json!({"tools": named})),
        "prompts/list" => seen.result(json!({"prompts": named})),
        "resources/list" => seen.result(json!({"resources": [{"uri": "file:///pub/ok"}, {"uri": "file:///secret"}]})),
        "resources/templates/list" => seen.result(
            json!({"resourceTemplates": [{"uriTemplate": "file:///pub/{ok}"}, {"uriTemplate": "file:///secret/{name}"}]}),
        ),
        "subscriptions/listen" => {
            let mut granted = seen.json["params"]["notifications"].as_object().cloned().unwrap_or_default();
            granted.retain(|key, _| key == "resourceSubscriptions");
            let params = json!({"notifications": granted, "_meta": {"io.modelcontextprotocol/subscriptionId": seen.json["id"]}});
            let first = json!({"jsonrpc": "2.0", "method": "notifications/subscriptions/acknowledged", "params": params});
            Answer::sse().chunks([format!("data: {first}\n\n")]).fed()
        }
        _ => seen.result(json!({"content": [], "params": seen.json["params"]})),
    }
}

type Script = Arc<dyn Fn(&Seen) -> Answer + Send + Sync>;

struct State {
    script: Script,
    seen: Vec<Seen>,
    feeds: Vec<mpsc::UnboundedSender<Bytes>>,
}

pub struct Server {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    pub tls: Option<TlsAcceptor>,
    tasks: JoinSet<()>,
}

impl Server {
    pub async fn start(script: impl Fn(&Seen) -> Answer + Send + Sync + 'static) -> Self {
        let state = Arc::new(Mutex::new(State { script: Arc::new(script), seen: Vec::new(), feeds: Vec::new() }));
        // An address of its own, so that no other test takes the port while the server is stopped.
        let address = SocketAddr::from(([127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)], 0));
        let address = if cfg!(target_os = "linux") { address } else { ([127, 0, 0, 1], 0).into() };
        let mut server = Self { address, state, tls: None, tasks: JoinSet::new() };
        server.resume().await;
        server
    }

    pub async fn stop(&mut self) {
        self.tasks.shutdown().await;
        // Lets the closed connections be noticed.
        super::pause(0.1).await;
    }

    pub async fn resume(&mut self) {
        let listener = TcpListener::bind(self.address).await.unwrap();
        self.address = listener.local_addr().unwrap();
        let (state, tls) = (self.state.clone(), self.tls.clone());
        self.tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, peer)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let (state, tls) = (state.clone(), tls.clone());
                connections.spawn(async move {
                    let service = service_fn(move |request| answer(state.clone(), peer, request));
                    let mut builder = auto::Builder::new(TokioExecutor::new());
                    builder.http2().max_header_list_size(1 << 20);
                    match tls {
                        None => builder.serve_connection(TokioIo::new(stream), service).await,
                        Some(tls) => builder.serve_connection(TokioIo::new(tls.accept(stream).await?), service).await,
                    }
                });
            }
        });
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    pub fn script(&self, script: impl Fn(&Seen) -> Answer + Send + Sync + 'static) {
        self.state.lock().script = Arc::new(script);
    }

    /// What has arrived since the last look.
    pub fn take(&self) -> Vec<Seen> {
        std::mem::take(&mut self.state.lock().seen)
    }

    pub fn methods(&self) -> Vec<String> {
        self.take().iter().map(|seen| seen.method().into()).collect()
    }

    pub fn last(&self) -> Seen {
        self.take().pop().expect("a request")
    }

    /// Writes to every answer that was left open.
    pub fn feed(&self, text: impl ToString) {
        self.state.lock().feeds.retain(|feed| feed.send(text.to_string().into()).is_ok());
    }

    pub fn feed_message(&self, message: Value) {
        self.feed(format!("data: {message}\n\n"));
    }

    pub fn open_feeds(&self) -> usize {
        self.state.lock().feeds.iter().filter(|feed| !feed.is_closed()).count()
    }

    pub fn end_feeds(&self) {
        self.state.lock().feeds.clear();
    }
}

type Body = StreamBody<BoxStream<'static, io::Result<Frame<Bytes>>>>;

async fn answer(
    state: Arc<Mutex<State>>,
    peer: SocketAddr,
    request: Request<Incoming>,
) -> Result<Response<Body>, h2::Error> {
    let (head, body) = request.into_parts();
    let text = String::from_utf8_lossy(&body.collect().await.unwrap().to_bytes()).into_owned();
    let (json, target) =
        (serde_json::from_str(&text).unwrap_or_default(), head.uri.path_and_query().unwrap().to_string());
    let host = head.headers.get("host").map(|host| host.to_str().unwrap());
    let host = host.or(head.uri.authority().map(|it| it.as_str())).unwrap_or_default().to_owned();
    let seen = Seen {
        host,
        http_method: head.method.to_string(),
        target,
        version: head.version,
        peer,
        headers: head.headers,
        text,
        json,
    };
    let script = state.lock().script.clone();
    let mut answer = script(&seen);
    if answer.head.headers_mut().unwrap().remove(FED).is_some() {
        let (feed, mut fed) = mpsc::unbounded_channel();
        state.lock().feeds.push(feed);
        answer = answer.then(futures_util::stream::poll_fn(move |context| fed.poll_recv(context)).map(Ok));
    }
    state.lock().seen.push(seen);
    answer.reset.map_or(Ok(()), Err)?;
    if !answer.delay.is_zero() {
        tokio::time::sleep(answer.delay).await;
    }
    Ok(answer.head.body(StreamBody::new(answer.body.map(|chunk| chunk.map(Frame::data)).boxed())).unwrap())
}
