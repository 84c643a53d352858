//! Requests to a backend, and the whole answers to those that the gateway reads itself.

use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, header};

use super::{Backend, Failure};
use crate::{
    body::Body,
    exchange::Exchange,
    json::{self, Object},
    parse::{self, List, Message, mirrored},
    sse::{Event, Splitter},
};

pub const ACCEPT_BOTH: &str = "application/json, text/event-stream";

/// Whose request it is, which decides the headers of the client's that go with it.
#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    Client,
    /// It is not the client's message, so the headers that mirror that message do not apply.
    Gateway,
    /// Nor do those that name one request, since the answer serves many.
    Catalogue,
}

pub struct Outgoing {
    pub method: Method,
    pub body: Bytes,
    /// These replace the client's.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub asker: Asker,
}

impl Outgoing {
    pub fn new(method: Method, body: impl Into<Bytes>) -> Self {
        Self { method, body: body.into(), headers: Vec::new(), asker: Asker::Client }
    }

    /// A request of the gateway's own. No client can guess its id, and so have the answer sent elsewhere.
    pub fn own(exchange: &Exchange, method: &'static str, params: &str) -> Self {
        let id =
            if method.starts_with("notifications/") { String::new() } else { format!(r#""id":"{}","#, random_name()) };
        let body = format!(r#"{{"jsonrpc":"2.0",{id}"method":"{method}","params":{params}}}"#);
        let mut headers = vec![(header::ACCEPT, HeaderValue::from_static(ACCEPT_BOTH))];
        if exchange.is_stateless() {
            headers.push((mirrored::MCP_METHOD.clone(), HeaderValue::from_static(method)));
        }
        Self { headers, asker: Asker::Gateway, ..Self::new(Method::POST, body) }
    }

    /// Asks for one page, as the sender of `message` would. `cursor` is JSON text.
    pub fn catalogue(exchange: &Exchange, message: &Message<'_>, list: List, cursor: Option<&str>) -> Self {
        let meta = Some(message.about_client()).filter(|meta| !meta.is_empty());
        let request = Self::list(exchange, list, meta.map(|meta| format!(r#""_meta":{{{meta}}}"#)), cursor);
        Self { asker: Asker::Catalogue, ..request }
    }

    /// The client's own request for a list, with a backend's cursor as JSON text.
    pub fn page(exchange: &Exchange, message: &Message<'_>, list: List, cursor: Option<&str>) -> Self {
        let others = message.params.members.iter().filter(|(key, _)| key != "cursor");
        Self::list(exchange, list, others.map(|(key, value)| format!("{}:{value}", json::quote(key))), cursor)
    }

    fn list(exchange: &Exchange, list: List, members: impl IntoIterator<Item = String>, cursor: Option<&str>) -> Self {
        let params: Vec<_> = members.into_iter().chain(cursor.map(|cursor| format!(r#""cursor":{cursor}"#))).collect();
        Self::own(exchange, list.method(), &format!("{{{}}}", params.join(",")))
    }
}

pub fn random_name() -> String {
    let mut bytes = fastrand::u128(..).to_be_bytes();
    aws_lc_rs::rand::fill(&mut bytes).ok();
    format!("mcpgate-{:032x}", u128::from_be_bytes(bytes))
}

/// A backend's whole answer to one request.
pub struct Answered {
    pub status: StatusCode,
    /// The reply, not yet parsed. It is empty if there was none.
    pub text: String,
}

impl Answered {
    /// Reads a JSON body, or an event stream up to its reply.
    pub async fn read(response: Response<Body>, limit: usize) -> Result<Self, Failure> {
        let (head, mut body) = response.into_parts();
        let answered = |bytes: &[u8]| {
            let text =
                String::from_utf8(bytes.into()).map_err(|_| Failure::Unreadable("its answer is not UTF-8".into()))?;
            Ok(Self { status: head.status, text })
        };
        if !parse::has_media_type(&head.headers, "text/event-stream") {
            let start = body.read(limit).await?;
            return if start.whole { answered(&start.bytes) } else { Err(Failure::too_large(limit)) };
        }
        let mut splitter = Splitter::default();
        while let Some(chunk) = body.next().await {
            splitter.push(chunk?);
            while let Some(raw) = splitter.next_event() {
                let data = Event::parse(&raw).data.unwrap_or_default();
                if data.len() > limit {
                    return Err(Failure::too_large(limit));
                }
                let message = str::from_utf8(&data).ok().and_then(|text| Object::parse(text).ok());
                if message.is_some_and(|message| !message.has("method")) {
                    body.discard();
                    return answered(&data);
                }
            }
            if splitter.pending().len() > limit {
                return Err(Failure::too_large(limit));
            }
        }
        answered(b"")
    }

    pub fn error_code(&self) -> Option<i32> {
        // Spares a long list a second parse.
        let envelope = Object::parse(Some(&self.text).filter(|text| text.len() < 16 << 10)?).ok()?;
        envelope.object("error").ok()?.get("code").ok()??.parse().ok()
    }

    /// The result, as a tree.
    pub fn result(&self) -> Option<serde_json::Map<String, serde_json::Value>> {
        serde_json::from_str(Object::parse(&self.text).ok()?.get("result").ok()??).ok()
    }

    /// For an answer without the result that was asked for.
    pub fn failure(&self, method: &str) -> Failure {
        let code = self.error_code().map(|code| format!(", error {code}")).unwrap_or_default();
        Failure::Unreadable(format!("it gave no result for {method} (HTTP {}{code})", self.status.as_u16()))
    }
}

/// Sends a request in the caller's session, and reads an answer of up to `limit` bytes.
pub async fn ask(
    exchange: &Exchange,
    backend: &Backend,
    request: &Outgoing,
    limit: usize,
) -> Result<Answered, Failure> {
    let round_trip = async {
        let (_, response) = super::deliver(exchange, backend, None, request).await?;
        Answered::read(response, limit).await
    };
    backend.in_time(exchange, round_trip).await
}
