//! The parse phase: from an authenticated request to the one message that it holds.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, StatusCode};
use http_body::Body as _;
use mcpgate_policy::config::Protocol;

use super::plain;
use crate::{
    admission,
    base::{
        Reason,
        refusal::{Refusal, code},
    },
    context::{ReadError, RequestContext, Reservation, Session, authenticate},
    mcp::{self, Message, mirrored},
    net::{body::Body, request},
    routing::Route,
    upstream,
};

const MAX_COPIED_BYTES: usize = 256 << 10;

/// Checks the method and the query, which the `http` rules are about to read.
pub fn check_target(context: &RequestContext) -> Result<(), Refusal> {
    if is_plain(context) && !plain::forwards_method(context.inbound.head.method.as_str()) {
        return Err(request::method_not_allowed("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"));
    }
    upstream::query::check(context)
}

/// Opens the request's session, and reads its body. The body of an MCP GET or DELETE is not read.
pub async fn read(context: &mut RequestContext, body: &mut Body) -> Result<Bytes, Refusal> {
    if !is_plain(context) {
        context.session = Session::open(context)?.map(Arc::new);
        match context.inbound.head.method {
            Method::POST => request::check_media_type(context.headers())?,
            Method::GET | Method::DELETE => return Ok(Bytes::new()),
            _ => return Err(request::method_not_allowed("GET, POST, DELETE")),
        }
    }
    read_rest(context, body).await
}

/// The message in the body, if the request is an MCP POST.
pub async fn message<'a>(context: &RequestContext, body: &'a [u8]) -> Result<Option<Message<'a>>, Refusal> {
    if is_plain(context) || context.inbound.head.method != Method::POST {
        return Ok(None);
    }
    let message = Message::parse(body, context.limits().max_json_depth)?;
    context.inbound.span(Some(&message));
    mirrored::check(context.headers(), &message).map_err(|refusal| message.describe(refusal))?;
    if context.route.is_merged() || message.meta.text.len() > MAX_COPIED_BYTES {
        Box::pin(reserve_copies(context, &message)).await.map_err(|refusal| message.describe(refusal))?;
    }
    Ok(Some(message))
}

/// Limits and reserves what the gateway copies for each backend: a merged list or subscription, and what a client says
/// about itself, which goes into each request for a backend's catalogue.
async fn reserve_copies(context: &RequestContext, message: &Message<'_>) -> Result<(), Refusal> {
    let (what, bytes) = match message.method {
        mcp::Method::List(_) | mcp::Method::Listen if context.route.is_merged() => {
            ("On a route with several backends, this request", message.text.len())
        }
        _ => ("The client's information in _meta", message.about_client().len()),
    };
    if bytes > MAX_COPIED_BYTES {
        return Err(too_large(what, MAX_COPIED_BYTES));
    }
    let mut reservation = Reservation::for_reply();
    reservation.reserve(context, bytes * context.route.backends.len()).await.map_err(|_| Refusal::overloaded())?;
    reservation.keep();
    Ok(())
}

fn is_plain(context: &RequestContext) -> bool {
    context.route.config.protocol == Protocol::Http
}

/// Reads the body. A client can make that take long, so if the route has changed or the token has expired meanwhile,
/// the request is authenticated and admitted again.
async fn read_rest(context: &mut RequestContext, body: &mut Body) -> Result<Bytes, Refusal> {
    let bytes = read_within_limits(context, body).await?;
    if context.route.replaced.is_cancelled() || context.identity.has_lapsed() {
        let same_place = |route: &Arc<Route>| {
            (&route.config.path, route.config.protocol) == (&context.route.config.path, context.route.config.protocol)
        };
        context.route = context.current_route().filter(same_place).ok_or_else(Refusal::route_changed)?;
        context.route.check_available()?;
        context.identity = Box::pin(authenticate(&context.inbound, &context.route)).await?;
        upstream::query::check(context)?;
        admission::http_rules(context, "")?;
        if context.session.is_some() {
            context.session = Session::open(context)?.map(Arc::new);
        }
    }
    Ok(bytes)
}

async fn read_within_limits(context: &RequestContext, body: &mut Body) -> Result<Bytes, Refusal> {
    let (limit, timeout) = (context.limits().max_request_bytes, context.limits().body_timeout);
    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if declared > limit {
        return Err(too_large("The request body", limit));
    }
    // The time spent waiting for room is not the client's, so it comes before the timeout starts.
    let mut reservation = Reservation::for_request(context);
    reservation.reserve(context, declared).await.map_err(|_| Refusal::overloaded())?;
    match tokio::time::timeout(timeout, reservation.read(context, body, Bytes::new(), limit)).await {
        Ok(Ok(buffered)) if buffered.whole => Ok(Reservation::attach([reservation], buffered.bytes)),
        Ok(Ok(_)) => Err(too_large("The request body", limit)),
        Ok(Err(ReadError::Exhausted)) => Err(Refusal::overloaded()),
        Ok(Err(ReadError::Broken(_))) => Err(Refusal::invalid("The request body broke off")),
        Err(_) => {
            *body = Body::default();
            let message = format!("The request body did not arrive within the limit of {timeout:?}");
            Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, code::INVALID_REQUEST, Reason::BodyTimeout, message))
        }
    }
}

fn too_large(what: &str, limit: usize) -> Refusal {
    let message = format!("{what} is larger than the limit of {limit} bytes");
    Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, code::INVALID_REQUEST, Reason::BodyTooLarge, message)
}
