//! Sending an allowed request on: to a route's one backend, to the merged backends, or to a plain service.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use http::{Method as HttpMethod, Response, StatusCode};
use mcpgate_policy::config::Protocol;
use tokio::time::Instant;

use super::{merge, plain};
use crate::{
    admission::{Allowed, Permit},
    base::{
        json::{Edits, quote},
        refusal::{Refusal, result_json},
        seal::{Affinity, RoutedId},
    },
    context::RequestContext,
    filter::{self, Filter, Sent},
    mcp::{
        Method,
        mirrored::{self, LAST_EVENT_ID, MCP_NAME},
    },
    net::{body::Body, response::json_response},
    routing::Backend,
    upstream::{self, BackendRequest, Failure},
};

/// How long to wait for the headers of a GET's answer. Some servers send none until they have an event. It is longer
/// than the timeout for connecting.
const HEAD_WAIT: Duration = Duration::from_secs(4);

pub async fn send(context: &RequestContext, allowed: &Allowed<'_>, body: &Bytes) -> Result<Sent, Refusal> {
    match &allowed.permit {
        Some(permit) => message(context, permit, body).await,
        None if context.route.config.protocol == Protocol::Http => {
            Box::pin(plain::send(context, body.clone())).await.map(Sent::from)
        }
        None if context.inbound.head.method == HttpMethod::GET => Box::pin(open_stream(context)).await,
        None => Box::pin(end_session(context)).await,
    }
}

/// `body` is the text of the permitted message.
async fn message(context: &RequestContext, permit: &Permit<'_>, body: &Bytes) -> Result<Sent, Refusal> {
    let message = permit.message;
    if message.method == Method::TaskList {
        // `tasks/list` is answered here, because a server that cannot tell callers apart would list everyone's tasks.
        return Ok(json_response(StatusCode::OK, result_json(message.id, r#"{"tasks":[]}"#)).into());
    }
    if context.route.is_merged() {
        return Box::pin(merge::message(context, permit)).await;
    }
    let backend = context.route.backend(0)?;
    let task = permit.tasks.first().filter(|_| context.session.is_none());
    let request = translate(context, permit, backend, Edits::new(message.text), Some(body));
    relay(
        context,
        backend,
        task.map(|RoutedId(affinity, _)| affinity),
        &request,
        Filter::for_message(context, backend, permit),
    )
    .await
}

/// The message in the backend's own terms: names without their prefix, and task ids unsealed.
pub fn translate<'a>(
    context: &RequestContext,
    permit: &Permit<'a>,
    backend: &Backend,
    mut edits: Edits<'a>,
    original: Option<&Bytes>,
) -> BackendRequest {
    let message = permit.message;
    let mut renamed = None;
    for (written, RoutedId(_, id)) in message.tasks.iter().zip(&permit.tasks).rev() {
        edits.replace(written.written, quote(id));
        renamed = message.items.is_empty().then_some(id.as_str());
    }
    if let (Some(written), Some(RoutedId(_, id))) = (&message.related_task, &permit.related_task) {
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
    let mut request = BackendRequest::new(HttpMethod::POST, edits.apply().map_or_else(unchanged, Bytes::from));
    if let Some(name) = renamed.filter(|_| context.headers().contains_key(&MCP_NAME)) {
        request.headers.push((MCP_NAME.clone(), mirrored::encode(name)));
    }
    request
}

/// GET: the session's stream of the server's own messages, or the rest of a stream that broke.
async fn open_stream(context: &RequestContext) -> Result<Sent, Refusal> {
    // The parts are boxed to keep this future small. Its memory is reused for the buffers of later streams, and a large
    // future would make more of their pages resident.
    let open = async {
        if context.route.is_merged() {
            return Box::pin(merge::open_stream(context)).await;
        }
        let backend = context.route.backend(0)?;
        let (filter, mut delivery) = (Filter::for_stream(context, backend), Box::pin(ask_for_stream(context.clone())));
        let Ok(delivered) = tokio::time::timeout(HEAD_WAIT, &mut delivery).await else {
            return Ok(filter::reply_early(filter, delivery).into());
        };
        let (affinity, response) = delivered.map_err(|failure| upstream::failed(context, backend, failure))?;
        Box::pin(filter::reply(filter.along(affinity), response)).await.map(Sent::from)
    };
    let opened = context.gateway().draining.run_until_cancelled(pin!(open)).await;
    opened.unwrap_or_else(|| Err(Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, "This gateway is stopping")))
}

async fn ask_for_stream(context: RequestContext) -> Result<(Affinity, Response<Body>), Failure> {
    let mut request = BackendRequest::new(HttpMethod::GET, "");
    request.headers.extend(context.headers().get(&LAST_EVENT_ID).map(|id| (LAST_EVENT_ID.clone(), id.clone())));
    upstream::deliver(&context, context.route.backends.first().ok_or(Failure::Gone)?, None, &request).await
}

/// DELETE: ends the session at its backends.
async fn end_session(context: &RequestContext) -> Result<Sent, Refusal> {
    if context.route.is_merged() {
        return merge::end_session(context).await.map(Sent::from);
    }
    let backend = context.route.backend(0)?;
    relay(context, backend, None, &BackendRequest::new(HttpMethod::DELETE, ""), Filter::for_delete(context, backend))
        .await
}

/// Sends a request to one backend, with `affinity` or else in the caller's session.
pub async fn relay(
    context: &RequestContext,
    backend: &Backend,
    affinity: Option<&Affinity>,
    request: &BackendRequest,
    filter: Filter,
) -> Result<Sent, Refusal> {
    let limit = context.limits().backend_timeout;
    let deadline = filter.is_timed().then(|| Instant::now() + limit);
    let delivered = match deadline {
        None => upstream::deliver(context, backend, affinity, request).await,
        Some(deadline) => {
            let delivery = Box::pin(upstream::deliver(context, backend, affinity, request));
            tokio::time::timeout_at(deadline, delivery).await.unwrap_or(Err(Failure::Timeout(limit)))
        }
    };
    let (affinity, response) = delivered.map_err(|failure| upstream::failed(context, backend, failure))?;
    Ok(Sent { response, filter: Some(filter.along(affinity)), deadline })
}
