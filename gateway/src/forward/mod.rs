//! Forward: sending what was allowed to the backend that it is for.

mod ask;
mod backend;
mod cookies;
mod credentials;
pub mod headers;
mod lag;
mod paging;
mod plain;
pub mod query;
pub mod redirect;

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use http::{Method as HttpMethod, Response, StatusCode};

pub use ask::{ACCEPT_BOTH, Answered, Asker, Heard, Outgoing, Reading, ask, random_name};
pub use backend::{Backend, Failure};
pub use credentials::ExchangeCache;
pub use lag::{Topic, ask_briefly, briefly};
pub use paging::{EMPTY_CURSOR, MAX_PAGES, Paging};
pub use plain::{forwards_method, plain};

use crate::{
    body::Body,
    decide::{Admitted, Permit},
    exchange::Exchange,
    filter::{self, Filter},
    json::{Edits, quote},
    merge,
    parse::{
        Method,
        mirrored::{self, LAST_EVENT_ID, MCP_NAME},
    },
    pipeline::Answer,
    refusal::{Refusal, json_response, result_json},
    seal::{Link, Ticket},
    session::Session,
};

/// Some servers send no head for a GET until they have an event. This is longer than connecting may take.
const HEAD_WAIT: Duration = Duration::from_secs(4);

/// `body` is the text of the permitted message.
pub async fn message(exchange: &Exchange, permit: Permit<'_>, body: &Bytes) -> Answer {
    let message = permit.message;
    if message.method == Method::TaskList {
        // A server that cannot tell callers apart would list everyone's.
        return Ok(json_response(StatusCode::OK, result_json(message.id, r#"{"tasks":[]}"#)));
    }
    if exchange.route.is_merged() {
        return Box::pin(merge::message(exchange, &permit)).await;
    }
    let backend = exchange.route.backend(0)?;
    let task = permit.tasks.first().filter(|_| exchange.session.is_none());
    let request = translate(exchange, &permit, backend, Edits::new(message.text), Some(body));
    relay(
        exchange,
        backend,
        task.map(|Ticket(link, _)| link),
        &request,
        Filter::for_message(exchange, backend, &permit),
    )
    .await
}

/// The message in the backend's own terms: names without their prefix, and task ids unsealed.
pub fn translate<'a>(
    exchange: &Exchange,
    permit: &Permit<'a>,
    backend: &Backend,
    mut edits: Edits<'a>,
    original: Option<&Bytes>,
) -> Outgoing {
    let message = permit.message;
    let mut renamed = None;
    for (written, Ticket(_, id)) in message.tasks.iter().zip(&permit.tasks).rev() {
        edits.replace(written.written, quote(id));
        renamed = message.items.is_empty().then_some(id.as_str());
    }
    if let (Some(written), Some(Ticket(_, id))) = (&message.related_task, &permit.related_task) {
        edits.replace(written.written, quote(id));
    }
    if let (Some(written), Some(state)) = (&message.request_state, &permit.request_state) {
        edits.replace(written.written, state.clone());
    }
    for item in message.items.iter().filter(|item| !backend.prefix(item.kind).is_empty()) {
        renamed = item.name.value.strip_prefix(backend.prefix(item.kind));
        edits.replace(item.name.written, quote(renamed.unwrap_or_default()));
    }
    let unchanged = || original.cloned().unwrap_or_else(|| Bytes::copy_from_slice(message.text.as_bytes()));
    let mut request = Outgoing::new(HttpMethod::POST, edits.apply().map_or_else(unchanged, Bytes::from));
    if let Some(name) = renamed.filter(|_| exchange.headers().contains_key(&MCP_NAME)) {
        request.headers.push((MCP_NAME.clone(), mirrored::encode(name)));
    }
    request
}

/// GET: the session's stream of the server's own messages, or the rest of a stream that broke.
pub async fn open_stream(exchange: &Exchange, _: Admitted) -> Answer {
    // This future is kept small: the streams that open next reuse its memory for buffers that would else stay untouched.
    let open = async {
        if exchange.route.is_merged() {
            return Box::pin(merge::open_stream(exchange)).await;
        }
        let backend = exchange.route.backend(0)?;
        let (filter, mut delivery) =
            (Filter::for_stream(exchange, backend), Box::pin(ask_for_stream(exchange.clone())));
        let Ok(delivered) = tokio::time::timeout(HEAD_WAIT, &mut delivery).await else {
            return Ok(filter::reply_early(filter, delivery));
        };
        let (link, response) = delivered.map_err(|failure| backend.failed(exchange, failure))?;
        Box::pin(filter::reply(filter.along(link), response)).await
    };
    let opened = exchange.shared().draining.run_until_cancelled(pin!(open)).await;
    opened.unwrap_or_else(|| Err(Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, "This gateway is stopping")))
}

async fn ask_for_stream(exchange: Exchange) -> Result<(Link, Response<Body>), Failure> {
    let mut request = Outgoing::new(HttpMethod::GET, "");
    request.headers.extend(exchange.headers().get(&LAST_EVENT_ID).map(|id| (LAST_EVENT_ID.clone(), id.clone())));
    deliver(&exchange, exchange.route.backends.first().ok_or(Failure::Gone)?, None, &request).await
}

/// DELETE.
pub async fn end_session(exchange: &Exchange, _: Admitted) -> Answer {
    if exchange.route.is_merged() {
        return merge::end_session(exchange).await;
    }
    let backend = exchange.route.backend(0)?;
    relay(exchange, backend, None, &Outgoing::new(HttpMethod::DELETE, ""), Filter::for_delete(exchange, backend)).await
}

/// Sends a request to one backend, along `link` or else in the caller's session, and filters its answer.
pub async fn relay(
    exchange: &Exchange,
    backend: &Backend,
    link: Option<&Link>,
    request: &Outgoing,
    filter: Filter,
) -> Answer {
    let timeout = filter.is_timed().then_some(exchange.limits().backend_timeout);
    let round_trip = async {
        let delivered = deliver(exchange, backend, link, request).await;
        let (link, response) = delivered.map_err(|failure| backend.failed(exchange, failure))?;
        filter::reply(filter.along(link), response).await
    };
    match timeout {
        None => round_trip.await,
        Some(limit) => {
            let late = |_| Err(backend.failed(exchange, Failure::Timeout(limit)));
            tokio::time::timeout(limit, Box::pin(round_trip)).await.unwrap_or_else(late)
        }
    }
}

/// Sends a request along `link`, or else in the caller's session if there is one.
pub async fn deliver(
    exchange: &Exchange,
    backend: &Backend,
    link: Option<&Link>,
    request: &Outgoing,
) -> Result<(Link, Response<Body>), Failure> {
    let session = exchange.session.as_deref();
    if let (None, Some(session @ Session { merged: Some(merged), .. }), true) =
        (link, session, exchange.route.is_merged())
    {
        return Box::pin(merge::deliver(exchange, session, merged, backend, request)).await;
    }
    let mut link = link.or_else(|| session?.link(&backend.config.name)).cloned().unwrap_or_else(|| backend.any_pod());
    let response = backend.send(exchange, &mut link, request).await?;
    Ok((link, response))
}
