//! A route with several backends, shown to the client as one server. Replicas still share nothing: the way back to a
//! backend is sealed into each session id, task id, event id, cursor and server's request id.

mod cursor;
mod handshake;
mod list;
mod search;
mod stream;

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Method as HttpMethod, StatusCode};

pub use stream::open_stream;

use super::send;
use crate::{
    admission::Permit,
    base::{
        json::{Edits, Text},
        refusal::{Refusal, code, result_json},
        seal::{Purpose, RoutedId},
    },
    context::RequestContext,
    filter::{Filter, Sent},
    mcp::{Message, Method},
    net::{
        request,
        response::{Answer, empty_response, json_response},
    },
    routing::Backend,
    upstream::{self, BackendReply, BackendRequest, FanOut, MAX_ANSWER_BYTES, Rejoins, Topic},
};

pub async fn message(context: &RequestContext, permit: &Permit<'_>) -> Result<Sent, Refusal> {
    let (message, route) = (permit.message, &context.route);
    let mut edits = Edits::new(message.text);
    let returning = open_server_id(context, message, &mut edits);
    let affinity = returning.as_ref().or(permit.tasks.first().map(|RoutedId(affinity, _)| affinity));
    let backend = match (message.method, affinity) {
        (Method::Initialize, _) => return handshake::initialize(context, message).await.map(Sent::from),
        (Method::Discover, _) => return handshake::discover(context, message).await.map(Sent::from),
        (Method::List(list), _) => return list::page(context, message, list).await.map(Sent::from),
        (Method::Listen, _) => return stream::listen(context, permit).await.map(Sent::from),
        (Method::Ping, _) => return Ok(json_response(StatusCode::OK, result_json(message.id, "{}")).into()),
        (_, Some(affinity)) => route.backend_named(&affinity.backend),
        (Method::Reply, None) => None,
        (Method::Notification | Method::SetLevel, None) => return broadcast(context, message).await.map(Sent::from),
        (Method::Other, None) if message.id.is_none() => return broadcast(context, message).await.map(Sent::from),
        // A method from `extraMethods` names no item, and goes to the first backend.
        (_, None) => route.backends.get(permit.backends.first().copied().unwrap_or(0)),
    };
    let backend = backend.ok_or_else(|| Refusal::invalid("No server has sent a request with this id"))?;
    // This request has no timeout, so a backend that has timed out must first answer a ping.
    if message.method.may_run_long() && backend.is_silent() {
        let ping = BackendRequest::own(context, "ping", "{}");
        let answer = Box::pin(upstream::ask(context, backend, &ping, MAX_ANSWER_BYTES)).await;
        answer.map_err(|failure| upstream::failed(context, backend, failure))?;
    }
    let request = send::translate(context, permit, backend, edits, None);
    if affinity.is_none() && !permit.fallbacks.is_empty() {
        return Box::pin(search::in_turn(context, permit, backend, &request)).await.map(Sent::from);
    }
    send::relay(context, backend, affinity, &request, Filter::for_message(context, backend, permit)).await
}

/// For a reply to a server's request, or progress on one: restores the server's own id, and gives the way to it.
fn open_server_id(
    context: &RequestContext,
    message: &Message<'_>,
    edits: &mut Edits<'_>,
) -> Option<crate::base::seal::Affinity> {
    let written = match message.method {
        Method::Reply => message.id?,
        Method::Notification => message.params.get("progressToken").ok()??,
        _ => return None,
    };
    let RoutedId(affinity, id): RoutedId = context.open(Purpose::ServerRequest, &*Text::parse(written).ok()?.value)?;
    edits.replace(written, id);
    Some(affinity)
}

/// Sends a message to every backend. No replica knows which backend runs a call, so all get its cancellation.
async fn broadcast(context: &RequestContext, message: &Message<'_>) -> Answer {
    let request = as_sent(message);
    let ask = |backend| upstream::ask_briefly(context, backend, Topic::Other, request.clone(), MAX_ANSWER_BYTES);
    let FanOut { answers, .. } = upstream::fan_out(context, &context.route.backends, ask).await?;
    let Some(id) = message.id else { return Ok(empty_response(StatusCode::ACCEPTED)) };
    let errors: Option<Vec<_>> = answers.iter().map(|(_, answer)| error_reply(id, answer)).collect();
    let unanimous = errors.and_then(|errors| errors.into_iter().next());
    Ok(json_response(StatusCode::OK, unanimous.unwrap_or_else(|| result_json(message.id, "{}"))))
}

/// The answer's error, in reply to the client's request.
fn error_reply(id: &str, answer: &BackendReply) -> Option<String> {
    let error = answer.error()?;
    Some(format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{error}}}"#))
}

pub async fn end_session(context: &RequestContext) -> Answer {
    let Some(session) = &context.session else { return Err(request::method_not_allowed("POST")) };
    let affinities = context.cache::<Rejoins>().end(context, session);
    join_all(affinities.into_iter().map(|(backend, affinity)| upstream::close_session(context, backend, affinity)))
        .await;
    Ok(empty_response(StatusCode::OK))
}

fn as_sent(message: &Message<'_>) -> BackendRequest {
    BackendRequest::new(HttpMethod::POST, Bytes::copy_from_slice(message.text.as_bytes()))
}

/// The route speaks only what all of its backends do. If one has turned the client's revision down, this is the
/// answer that makes the client fall back (2026-07-28, Streamable HTTP, "Backward Compatibility").
fn refused_revision(
    context: &RequestContext,
    message: &Message<'_>,
    answers: &[(&Backend, BackendReply)],
) -> Option<Answer> {
    answers.iter().find_map(|(backend, answer)| {
        let error = answer.error_code();
        if matches!(error, Some(code::UNSUPPORTED_VERSION..=code::HEADER_MISMATCH)) {
            return Some(Ok(json_response(StatusCode::BAD_REQUEST, error_reply(message.id?, answer)?)));
        }
        let older = match error {
            Some(code::METHOD_NOT_FOUND | code::INVALID_PARAMS) => message.method == Method::Discover,
            _ => answer.status == StatusCode::BAD_REQUEST,
        };
        (context.is_stateless() && older).then(|| Err(upstream::refuses_revision(backend, None)))
    })
}
