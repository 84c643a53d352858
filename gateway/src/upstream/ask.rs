//! Requests to a backend, and the whole answers to those that the gateway reads itself.

use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, header};

use super::Failure;
use crate::{
    base::{
        json::{self, Object},
        refusal::{code, result_json},
        seal::Affinity,
        sse::{Event, Splitter},
    },
    context::{RequestContext, Reservation},
    mcp::{List, Message, mirrored},
    net::{body::Body, request},
    routing::Backend,
};

/// For a backend's answer to anything but a list that the gateway reads itself.
pub const MAX_ANSWER_BYTES: usize = 1 << 20;
pub const ACCEPT_BOTH: &str = "application/json, text/event-stream";

/// Who wrote a request to a backend. It decides which of the client's headers go with it.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    Client,
    /// The gateway, for one client. The headers that mirror the client's message are left out.
    Gateway,
    /// The gateway, for a list that it caches. Headers that identify one request, such as trace ids, are left out too.
    Catalogue,
}

/// A request for a backend, before its credentials and the client's headers are added.
#[derive(Clone)]
pub struct BackendRequest {
    pub method: Method,
    pub body: Bytes,
    /// These replace the client's.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub author: Author,
}

impl BackendRequest {
    pub fn new(method: Method, body: impl Into<Bytes>) -> Self {
        Self { method, body: body.into(), headers: Vec::new(), author: Author::Client }
    }

    /// A request of the gateway's own. Its id is random, because a client that used the same id could receive the
    /// answer.
    pub fn own(context: &RequestContext, method: &'static str, params: &str) -> Self {
        let id =
            if method.starts_with("notifications/") { String::new() } else { format!(r#""id":"{}","#, random_name()) };
        let body = format!(r#"{{"jsonrpc":"2.0",{id}"method":"{method}","params":{params}}}"#);
        let mut headers = vec![(header::ACCEPT, HeaderValue::from_static(ACCEPT_BOTH))];
        if context.is_stateless() {
            headers.push((mirrored::MCP_METHOD.clone(), HeaderValue::from_static(method)));
        }
        Self { headers, author: Author::Gateway, ..Self::new(Method::POST, body) }
    }

    /// Asks for one page, as the sender of `message` would. `cursor` is JSON text.
    pub fn catalogue(context: &RequestContext, message: &Message<'_>, list: List, cursor: Option<&str>) -> Self {
        let meta = Some(message.about_client()).filter(|meta| !meta.is_empty());
        let request = Self::list(context, list, meta.map(|meta| format!(r#""_meta":{{{meta}}}"#)), cursor);
        Self { author: Author::Catalogue, ..request }
    }

    /// The client's own request for a list, with a backend's cursor as JSON text.
    pub fn page(context: &RequestContext, message: &Message<'_>, list: List, cursor: Option<&str>) -> Self {
        let others = message.params.members.iter().filter(|(key, _)| key != "cursor");
        Self::list(context, list, others.map(|(key, value)| format!("{}:{value}", json::quote(key))), cursor)
    }

    fn list(
        context: &RequestContext,
        list: List,
        members: impl IntoIterator<Item = String>,
        cursor: Option<&str>,
    ) -> Self {
        let params: Vec<_> = members.into_iter().chain(cursor.map(|cursor| format!(r#""cursor":{cursor}"#))).collect();
        Self::own(context, list.method(), &format!("{{{}}}", params.join(",")))
    }
}

pub fn random_name() -> String {
    let mut bytes = fastrand::u128(..).to_be_bytes();
    aws_lc_rs::rand::fill(&mut bytes).ok();
    format!("mcpgate-{:032x}", u128::from_be_bytes(bytes))
}

/// A backend's whole answer to one request.
pub struct BackendReply {
    pub status: StatusCode,
    /// The reply, not yet parsed. It is empty if there was none.
    pub text: String,
    /// The room that the text takes in the memory budget.
    pub reservation: Reservation,
}

/// An answer that is being read: a JSON body, or an event stream up to its reply.
pub struct ReplyReader {
    status: StatusCode,
    body: Body,
    /// Absent unless the body is an event stream.
    splitter: Option<Splitter>,
    limit: usize,
}

pub enum Received {
    Reply(BackendReply),
    /// The server has asked something, and may be waiting. This is the message to send it.
    Question(String),
}

impl ReplyReader {
    pub fn new(response: Response<Body>, limit: usize) -> Self {
        let splitter = request::has_media_type(response.headers(), "text/event-stream").then(Splitter::default);
        Self { status: response.status(), body: response.into_body(), splitter, limit }
    }

    /// `context` is the request whose budget holds the answer. Commands that run without a gateway have none.
    pub async fn next(&mut self, context: Option<&RequestContext>) -> Result<Received, Failure> {
        let (status, limit, mut reservation) = (self.status, self.limit, Reservation::for_reply());
        let answered = |bytes: &[u8], mut reservation: Reservation| {
            let text =
                String::from_utf8(bytes.into()).map_err(|_| Failure::Unreadable("its answer is not UTF-8".into()))?;
            reservation.shrink_to(text.len());
            Ok(Received::Reply(BackendReply { status, text, reservation }))
        };
        let Some(splitter) = &mut self.splitter else {
            let start = match context {
                Some(context) => reservation.read(context, &mut self.body, Bytes::new(), limit).await?,
                None => self.body.read(limit).await?,
            };
            return if start.whole { answered(&start.bytes, reservation) } else { Err(Failure::too_large(limit)) };
        };
        loop {
            while let Some(raw) = splitter.next_event() {
                let data = Event::parse(&raw).data.unwrap_or_default();
                if data.len() > limit {
                    return Err(Failure::too_large(limit));
                }
                let Some(message) = str::from_utf8(&data).ok().and_then(|text| Object::parse(text).ok()) else {
                    continue;
                };
                if !message.has("method") {
                    std::mem::take(&mut self.body).discard();
                    return answered(&data, reservation);
                }
                if let Some(reply) = reply_to(&message) {
                    return Ok(Received::Question(reply));
                }
            }
            if splitter.pending().len() > limit {
                return Err(Failure::too_large(limit));
            }
            let Some(chunk) = self.body.next().await else { return answered(b"", reservation) };
            splitter.push(chunk?);
            if let Some(context) = context {
                reservation.grow(context, splitter.pending().len()).await.map_err(|_| Failure::Overloaded)?;
            }
        }
    }
}

/// The reply to a server's request that no client will see. It is that of a client which shares and agrees to nothing.
fn reply_to(request: &Object<'_>) -> Option<String> {
    let id = request.present("id").ok()??;
    Some(match &*request.string("method").ok()??.value {
        "ping" => result_json(Some(id), "{}"),
        "roots/list" => result_json(Some(id), r#"{"roots":[]}"#),
        "elicitation/create" => result_json(Some(id), r#"{"action":"cancel"}"#),
        _ => {
            let (code, message) = (code::METHOD_NOT_FOUND, "The client cannot be asked during this request");
            format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":{code},"message":"{message}"}}}}"#)
        }
    })
}

impl BackendReply {
    /// Reads a backend's answer, and answers whatever the backend asks first.
    pub async fn read(
        context: &RequestContext,
        backend: &Backend,
        affinity: &Affinity,
        response: Response<Body>,
        limit: usize,
    ) -> Result<Self, Failure> {
        let mut reading = ReplyReader::new(response, limit);
        loop {
            let reply = match reading.next(Some(context)).await? {
                Received::Reply(answer) => return Ok(answer),
                Received::Question(reply) => reply,
            };
            let headers = vec![(header::ACCEPT, HeaderValue::from_static(ACCEPT_BOTH))];
            let reply = BackendRequest { headers, author: Author::Gateway, ..BackendRequest::new(Method::POST, reply) };
            // A server that does not take the reply may not be waiting for it either.
            if let Ok(response) = Box::pin(super::send(context, backend, &mut affinity.clone(), &reply)).await {
                response.into_body().discard();
            }
        }
    }

    /// The error, as JSON text.
    pub fn error(&self) -> Option<&str> {
        Object::parse(&self.text).ok()?.present("error").ok()?
    }

    pub fn error_code(&self) -> Option<i32> {
        // Errors are short, so a long answer is not parsed a second time to look for one.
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
    context: &RequestContext,
    backend: &Backend,
    request: &BackendRequest,
    limit: usize,
) -> Result<BackendReply, Failure> {
    let round_trip = async {
        let (affinity, response) = super::deliver(context, backend, None, request).await?;
        BackendReply::read(context, backend, &affinity, response, limit).await
    };
    super::with_timeout(context, round_trip).await
}
