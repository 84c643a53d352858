//! What happens to a backend's answer on its way to the client. Lists are filtered wherever they turn up, and results
//! are streamed.

mod events;
mod guard;
mod keep_alive;
mod message;
mod open_stream;

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future, stream};
use http::{HeaderValue, Response, StatusCode, header, response};
use tokio::time::Instant;

pub use events::{Events, Piece};
pub use guard::Guard;
use message::{Asked, Fault, Filtered};
pub use message::{Filter, LIST_CHANGES, advertise};
pub use open_stream::{OpenStream, subscription_meta};

use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
        seal::{Affinity, Purpose},
    },
    context::{RequestContext, Reservation, Session},
    mcp::{
        Message, Method,
        mirrored::{LAST_EVENT_ID, MCP_SESSION, MCP_VERSION},
    },
    net::{body::Body, request, response::Answer},
    routing::OLD_TRANSPORT,
    upstream::{self, Failure, headers},
};

/// How long to wait for the first event of a GET that could be from a client of the old transport.
const OLD_TRANSPORT_WAIT: Duration = Duration::from_millis(100);

/// An answer whose head has come.
pub struct Sent {
    pub response: Response<Body>,
    /// Absent if the answer is ready for the client: the gateway made it, or it is not MCP.
    pub filter: Option<Filter>,
    /// When the backend's time is up, unless the answer may take as long as it likes.
    pub deadline: Option<Instant>,
}

impl From<Response<Body>> for Sent {
    fn from(response: Response<Body>) -> Self {
        Self { response, filter: None, deadline: None }
    }
}

/// Turns what a backend answered into what the client may see.
pub async fn transform(context: &RequestContext, sent: Sent) -> Answer {
    let Some(filter) = sent.filter else { return Ok(sent.response) };
    let Some(deadline) = sent.deadline else { return reply(filter, sent.response).await };
    let backend = context.route.backend(filter.backend)?;
    let late = |_| Err(upstream::failed(context, backend, Failure::Timeout(context.limits().backend_timeout)));
    tokio::time::timeout_at(deadline, Box::pin(reply(filter, sent.response))).await.unwrap_or_else(late)
}

pub async fn reply(filter: Filter, response: Response<Body>) -> Answer {
    let (mut head, body) = response.into_parts();
    if request::is_encoded(&head.headers) {
        return Err(filter.failed(Failure::Unreadable("its answer is compressed, which was not asked for".into())));
    }
    let has_session = head.headers.contains_key(&MCP_SESSION);
    headers::to_client(&mut head.headers);
    if has_session && let Some(id) = session_id(&filter) {
        head.headers.insert(&MCP_SESSION, id);
    }
    if filter.is_private() {
        headers::make_private(&mut head.headers);
    }
    head.extensions.clear();
    let body = match request::has_media_type(&head.headers, "text/event-stream") {
        true => event_stream(filter, &mut head, body).await?,
        false => document(filter, &mut head, body).await?,
    };
    Ok(Response::from_parts(head, body))
}

/// Answers a GET whose backend has sent no headers yet, so that expiry and changes of policy apply meanwhile. If the
/// backend then declines, the stream ends.
pub fn reply_early(
    filter: Filter,
    delivery: impl Future<Output = Result<(Affinity, Response<Body>), Failure>> + Send + 'static,
) -> Response<Body> {
    let context = filter.context.clone();
    let events = async move {
        let opened = delivery
            .await
            .map_err(|failure| filter.failed(failure))
            .ok()
            .filter(|(_, response)| opens_stream(response));
        stream::iter(
            opened.map(|(affinity, response)| Events::new(filter.along(affinity), response.into_body()).into_stream()),
        )
    };
    own_stream(OpenStream::body(context, stream::once(events).flatten().flatten(), None, [true; 3]))
}

pub fn opens_stream(response: &Response<Body>) -> bool {
    response.status().is_success() && request::has_media_type(response.headers(), "text/event-stream")
}

/// An event stream with a head of the gateway's own.
pub fn own_stream(body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    headers::make_private(response.headers_mut());
    response
}

/// Which lists a `subscriptions/listen` request wants to hear about.
pub fn wanted_changes(message: &Message<'_>) -> [bool; 3] {
    let filter = (message.method == Method::Listen).then(|| message.params.object("notifications").unwrap_or_default());
    LIST_CHANGES.map(|(key, _)| filter.as_ref().is_some_and(|filter| filter.is_true(key)))
}

/// The session id for the answer: the one that the client sent, unless the backend has started another session.
fn session_id(filter: &Filter) -> Option<HeaderValue> {
    let context = &filter.context;
    let same = context.session.as_ref().is_some_and(|session| session.affinities.contains(&filter.affinity));
    if same || context.route.is_merged() {
        return context.headers().get(&MCP_SESSION).cloned();
    }
    context.seal(Purpose::Session, &Session { affinities: vec![filter.affinity.clone()], merged: None }).try_into().ok()
}

/// A GET with none of the headers that Streamable HTTP clients send.
fn may_be_old_transport(filter: &Filter) -> bool {
    let has = |name| filter.context.headers().contains_key(name);
    filter.asked == Asked::Stream && !has(&MCP_SESSION) && !has(&MCP_VERSION) && !has(&LAST_EVENT_ID)
}

pub fn old_transport(status: StatusCode) -> Refusal {
    Refusal::new(status, code::INVALID_REQUEST, Reason::DeprecatedTransport, OLD_TRANSPORT)
}

async fn event_stream(filter: Filter, head: &mut response::Parts, body: Body) -> Result<Body, Refusal> {
    head.headers.remove(header::CONTENT_LENGTH);
    let stays_open = matches!(filter.asked, Asked::Stream | Asked::Message(Method::Listen));
    let watched = stays_open.then(|| (filter.context.clone(), filter.awaited.clone(), filter.list_changes));
    let suspect = may_be_old_transport(&filter);
    let mut events = Events::new(filter, body);
    if suspect && Box::pin(tokio::time::timeout(OLD_TRANSPORT_WAIT, events.is_old_transport())).await == Ok(true) {
        return Err(old_transport(StatusCode::BAD_REQUEST));
    }
    Ok(match watched {
        Some((context, subscription, list_changes)) => {
            OpenStream::body(context, events.into_stream(), subscription, list_changes)
        }
        None => Body::stream(keep_alive::keep_alive(events.into_stream())),
    })
}

/// Filters an answer that is not an event stream. It is read as JSON, whatever its media type and its status say.
async fn document(mut filter: Filter, head: &mut response::Parts, mut body: Body) -> Result<Body, Refusal> {
    if may_be_old_transport(&filter) && head.status.is_client_error() {
        return Err(old_transport(head.status));
    }
    let limit = filter.context.limits().max_list_bytes;
    let first = if filter.is_strict() { limit } else { filter.hold_bytes() };
    let mut reservation = Reservation::for_reply();
    let start = reservation.read(&filter.context, &mut body, Bytes::new(), first).await;
    let mut start = start.map_err(|error| filter.failed(error.into()))?;
    if !start.whole && !filter.is_strict() {
        if Guard::lets_stream(&start.bytes) {
            return Ok(spill(&filter, head, start.bytes, body));
        }
        let whole = reservation.read(&filter.context, &mut body, start.bytes, limit).await;
        start = whole.map_err(|error| filter.failed(error.into()))?;
    }
    if !start.whole {
        return Err(filter.failed(Failure::too_large(limit)));
    }
    if start.bytes.is_empty() && !(filter.asked_for_list() && head.status.is_success()) {
        return Ok(Body::default());
    }
    let bytes = match filter.message(&start.bytes).await {
        Ok(Filtered::Same | Filtered::Acknowledgement(None)) => {
            return Ok(Body::whole(Reservation::attach([reservation], start.bytes)));
        }
        Ok(Filtered::Changed(text) | Filtered::Acknowledgement(Some(text))) => text.into(),
        Ok(Filtered::Dropped) => Bytes::new(),
        Err(Fault::Refused(refusal)) => return Err(refusal),
        // The status is kept: a client falls back to an older revision on 400, and gives up the GET stream on 405.
        Err(Fault::Unreadable(_)) if filter.is_strict() && head.status.is_client_error() => {
            let mut refusal = Refusal::failed(head.status, format!("The backend answered HTTP {}", head.status));
            refusal.0.header = [header::ALLOW, header::RETRY_AFTER]
                .into_iter()
                .find_map(|name| head.headers.get(&name).map(|value| (name.clone(), value.clone())));
            return Err(refusal);
        }
        Err(Fault::Unreadable(error)) if filter.is_strict() => return Err(filter.failed(error.into())),
        Err(Fault::Unreadable(error)) => {
            Guard::new(filter.is_private()).pass(start.bytes).map_err(|_| filter.failed(error.into()))?
        }
    };
    head.headers.remove(header::CONTENT_LENGTH);
    Ok(Body::whole(Reservation::attach([reservation], bytes)))
}

fn spill(filter: &Filter, head: &mut response::Parts, start: Bytes, rest: Body) -> Body {
    if filter.is_private() {
        head.headers.remove(header::CONTENT_LENGTH);
    }
    let mut guard = Guard::new(filter.is_private());
    Body::stream(stream::once(future::ok(start)).chain(rest).and_then(move |chunk| future::ready(guard.pass(chunk))))
}
