//! The parse phase: from an authenticated request to the one message that it holds.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use mcpgate_policy::config::Protocol;

use super::plain;
use crate::{
    admission,
    base::refusal::Refusal,
    context::{RequestContext, Session, authenticate},
    mcp::{Message, mirrored},
    net::{body::Body, request},
    routing::Route,
    upstream,
};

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
pub fn message<'a>(context: &RequestContext, body: &'a [u8]) -> Result<Option<Message<'a>>, Refusal> {
    if is_plain(context) || context.inbound.head.method != Method::POST {
        return Ok(None);
    }
    let message = Message::parse(body, context.limits().max_json_depth)?;
    context.inbound.span(Some(&message));
    mirrored::check(context.headers(), &message).map_err(|refusal| message.describe(refusal))?;
    Ok(Some(message))
}

fn is_plain(context: &RequestContext) -> bool {
    context.route.config.protocol == Protocol::Http
}

/// A client decides how long its body takes. If the route or the token has changed by then, it is let in afresh.
async fn read_rest(context: &mut RequestContext, body: &mut Body) -> Result<Bytes, Refusal> {
    let bytes = request::read_body(body, context.limits()).await?;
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
