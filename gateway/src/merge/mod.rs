//! A route with several backends, shown to the client as one server. Replicas still share nothing: the way back to a
//! backend is sealed into each session id, task id, event id, cursor and server's request id.

mod cursor;
mod handshake;
mod list;
mod names;
mod owner;
mod rejoin;
mod search;
mod stream;

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Method as HttpMethod, StatusCode};

pub use names::{Ownership, Rosters, name_owner};
pub use owner::owners;
pub use rejoin::{Rejoins, deliver};
pub use stream::open_stream;

use crate::{
    decide::Permit,
    exchange::Exchange,
    filter::Filter,
    forward::{self, Answered, Backend, Failure, Outgoing, Topic},
    json::{Edits, Text},
    parse::{Message, Method},
    pipeline::Answer,
    refusal::{Refusal, code, empty_response, json_response, result_json},
    seal::{Purpose, Ticket},
};

/// For a backend's answer to anything but a list that the gateway reads itself.
const MAX_ANSWER_BYTES: usize = 1 << 20;

pub async fn message(exchange: &Exchange, permit: &Permit<'_>) -> Answer {
    let (message, route) = (permit.message, &exchange.route);
    let mut edits = Edits::new(message.text);
    let returning = open_server_id(exchange, message, &mut edits);
    let link = returning.as_ref().or(permit.tasks.first().map(|Ticket(link, _)| link));
    let backend = match (message.method, link) {
        (Method::Initialize, _) => return handshake::initialize(exchange, message).await,
        (Method::Discover, _) => return handshake::discover(exchange, message).await,
        (Method::List(list), _) => return list::page(exchange, message, list).await,
        (Method::Listen, _) => return stream::listen(exchange, permit).await,
        (Method::Ping, _) => return Ok(json_response(StatusCode::OK, result_json(message.id, "{}"))),
        (_, Some(link)) => route.backend_named(&link.backend),
        (Method::Reply, None) => None,
        (Method::Notification | Method::SetLevel, None) => return broadcast(exchange, message).await,
        (Method::Other, None) if message.id.is_none() => return broadcast(exchange, message).await,
        // A method from `extraMethods` names no item, and goes to the first backend.
        (_, None) => route.backends.get(permit.backends.first().copied().unwrap_or(0)),
    };
    let backend = backend.ok_or_else(|| Refusal::invalid("No server has sent a request with this id"))?;
    // No timeout would end this request, so a backend that fell silent must first answer another.
    if message.method.may_run_long() && backend.is_silent() {
        let ping = Outgoing::own(exchange, "ping", "{}");
        let answer = Box::pin(forward::ask(exchange, backend, &ping, MAX_ANSWER_BYTES)).await;
        answer.map_err(|failure| backend.failed(exchange, failure))?;
    }
    let request = forward::translate(exchange, permit, backend, edits, None);
    if link.is_none() && !permit.fallbacks.is_empty() {
        return Box::pin(search::in_turn(exchange, permit, backend, &request)).await;
    }
    forward::relay(exchange, backend, link, &request, Filter::for_message(exchange, backend, permit)).await
}

/// For a reply to a server's request, or progress on one: restores the server's own id, and gives the way to it.
fn open_server_id(exchange: &Exchange, message: &Message<'_>, edits: &mut Edits<'_>) -> Option<crate::seal::Link> {
    let written = match message.method {
        Method::Reply => message.id?,
        Method::Notification => message.params.get("progressToken").ok()??,
        _ => return None,
    };
    let Ticket(link, id): Ticket = exchange.open(Purpose::ServerRequest, &*Text::parse(written).ok()?.value)?;
    edits.replace(written, id);
    Some(link)
}

/// No replica knows which backend runs a call, so a cancellation goes to all, and the others ignore it.
async fn broadcast(exchange: &Exchange, message: &Message<'_>) -> Answer {
    let request = as_sent(message);
    let ask = |backend| forward::ask_briefly(exchange, backend, Topic::Other, request.clone(), MAX_ANSWER_BYTES);
    let Gathered { answers, .. } = each(exchange, &exchange.route.backends, ask).await?;
    let Some(id) = message.id else { return Ok(empty_response(StatusCode::ACCEPTED)) };
    let errors: Option<Vec<_>> = answers.iter().map(|(_, answer)| error_reply(id, answer)).collect();
    let unanimous = errors.and_then(|errors| errors.into_iter().next());
    Ok(json_response(StatusCode::OK, unanimous.unwrap_or_else(|| result_json(message.id, "{}"))))
}

/// The answer's error, in reply to the client's request.
fn error_reply(id: &str, answer: &Answered) -> Option<String> {
    let error = answer.error()?;
    Some(format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{error}}}"#))
}

pub async fn end_session(exchange: &Exchange) -> Answer {
    let Some(session) = &exchange.session else { return Err(crate::parse::method_not_allowed("POST")) };
    let links = exchange.shared().rejoins.end(exchange, session);
    join_all(links.into_iter().map(|(backend, link)| rejoin::hang_up(exchange, backend, link))).await;
    Ok(empty_response(StatusCode::OK))
}

fn as_sent(message: &Message<'_>) -> Outgoing {
    Outgoing::new(HttpMethod::POST, Bytes::copy_from_slice(message.text.as_bytes()))
}

/// What the backends that answered in time have said, in the route's order.
struct Gathered<'a, T> {
    answers: Vec<(&'a Backend, T)>,
    /// The first failure, if a backend was left out.
    missing: Option<Refusal>,
}

/// Asks backends at the same time. It fails only if all of them do, or if the session has ended.
async fn each<'a, T, F: Future<Output = Result<T, Failure>>>(
    exchange: &Exchange,
    backends: impl IntoIterator<Item = &'a Backend>,
    mut work: impl FnMut(&'a Backend) -> F,
) -> Result<Gathered<'a, T>, Refusal> {
    let mut asking = Vec::new();
    for backend in backends {
        let work = Box::pin(work(backend));
        asking.push(async move { (backend, work.await) });
    }
    let mut gathered = Gathered { answers: Vec::new(), missing: None };
    for (backend, outcome) in join_all(asking).await {
        match outcome {
            Ok(answer) => gathered.answers.push((backend, answer)),
            Err(Failure::SessionEnded) => return Err(Refusal::unknown_session()),
            Err(failure) => gathered.leave_out(exchange, backend, failure),
        }
    }
    gathered.unless_empty()
}

impl<T> Gathered<'_, T> {
    fn leave_out(&mut self, exchange: &Exchange, backend: &Backend, failure: Failure) {
        self.missing.get_or_insert(backend.failed(exchange, failure));
    }

    fn unless_empty(mut self) -> Result<Self, Refusal> {
        self.missing.take_if(|_| self.answers.is_empty()).map_or(Ok(self), Err)
    }
}

/// The route speaks only what all of its backends do. If one has turned the client's revision down, this is the
/// answer that makes the client fall back (2026-07-28, Streamable HTTP, "Backward Compatibility").
fn refused_revision(exchange: &Exchange, message: &Message<'_>, answers: &[(&Backend, Answered)]) -> Option<Answer> {
    answers.iter().find_map(|(backend, answer)| {
        let error = answer.error_code();
        if matches!(error, Some(code::UNSUPPORTED_VERSION..=code::HEADER_MISMATCH)) {
            return Some(Ok(json_response(StatusCode::BAD_REQUEST, error_reply(message.id?, answer)?)));
        }
        let older = match error {
            Some(code::METHOD_NOT_FOUND | code::INVALID_PARAMS) => message.method == Method::Discover,
            _ => answer.status == StatusCode::BAD_REQUEST,
        };
        (exchange.is_stateless() && older).then(|| Err(backend.refuses_revision(None)))
    })
}
