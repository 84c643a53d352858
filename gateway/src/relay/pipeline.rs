//! The path of a request. [`handle`] finds its route, and [`run_phases`] takes it through the phases.

use std::{net::IpAddr, sync::Arc, time::Instant};

use http::{Method, Request, Response, StatusCode, header};

use super::{cors, login, metadata, parse, send};
use crate::{
    admission::{self, audit, gates, outcome},
    base::refusal::Refusal,
    context::{GatewayState, Inbound, RequestContext, authenticate},
    filter,
    mcp::mirrored,
    net::{
        body::Body,
        forwarded, request,
        response::{Answer, refusal_response},
    },
    routing::{Found, Route},
    upstream,
};

/// The phases of a request, in order. A refusal from any of them ends it, and [`on_route`] audits that refusal.
/// `authenticated` is set once the caller is known, so that the record can name them.
async fn run_phases(
    inbound: &Arc<Inbound>,
    route: &Arc<Route>,
    body: &mut Body,
    authenticated: &mut Option<RequestContext>,
) -> Answer {
    request::check_head(&inbound.head, &inbound.gateway.options.limits)?;
    route.check_available()?;

    // 1. Authenticate. No body is read for a caller whom the issuers or the `http` rules turn away.
    let identity = authenticate(inbound, route).await?;
    let context = authenticated.insert(RequestContext {
        inbound: inbound.clone(),
        route: route.clone(),
        identity,
        session: None,
    });
    parse::check_target(context)?;
    let admitted = admission::admit(context)?;

    // 2. Parse.
    let body = parse::read(context, body).await?;
    let message = parse::message(context, &body).await?;

    let mut call = None;
    let answer = async {
        // 3. Decide.
        let mut allowed = admission::decide(context, admitted, message.as_ref()).await?;
        // 4. Gates.
        gates::pass(context, &mut allowed).await?;
        // 5. Audit.
        call = audit::allowed(context, &allowed).await?;
        // 6. Send.
        let sent = send::send(context, &allowed, &body).await?;
        // 7. Transform the reply.
        filter::transform(context, sent).await
    };
    let answer = answer.await;
    outcome::watch(call, answer).map_err(|refusal| match &message {
        Some(message) => message.describe(refusal),
        None => refusal,
    })
}

/// Answers any request that a client sends.
pub async fn handle(gateway: Arc<GatewayState>, request: Request<Body>, peer: IpAddr) -> Response<Body> {
    let (mut head, mut body) = request.into_parts();
    // With "Expect: 100-continue", reading the body would tell the client to send it.
    let expects_continue = head.headers.contains_key(header::EXPECT);
    // This comes first, so that naming X-Forwarded-For in `Connection` cannot hide the caller.
    let forwarded_for = forwarded::source(peer, &head.headers, &gateway.options.trusted_proxies);
    let source = forwarded_for.as_ref().map_or(peer, |source| *source);
    upstream::headers::remove_connection_options(&mut head.headers);
    if head.method == Method::GET
        || head.headers.get(&mirrored::MCP_METHOD).is_some_and(|it| it == "subscriptions/listen")
    {
        request::detach(&mut head);
    }
    let found = match gateway.table.load().as_ref() {
        Some(table) => table.find(&mut head).map(|found| (found, table.version.clone())),
        None => Err(Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, "The gateway has no configuration yet")),
    };
    let response = match forwarded_for.and(found) {
        Ok((Found::Route(route), config_version)) => {
            let inbound = Inbound {
                gateway,
                head,
                source,
                config_version: (config_version, route.serial),
                arrived: Instant::now(),
                span: <_>::default(),
                account: <_>::default(),
            };
            on_route(&Arc::new(inbound), &route, &mut body).await
        }
        Ok((Found::Login, _)) => Box::pin(login::serve(gateway, head, &mut body, source)).await,
        Ok((Found::LoginMetadata(route), _)) => login::metadata(&gateway, &route, &head.method),
        Ok((Found::Metadata(route), _)) => Box::pin(metadata::serve(&route, &head.method)).await,
        Err(refusal) => {
            gateway.metrics.unrouted.inc();
            refusal_response(refusal, None)
        }
    };
    if !expects_continue {
        body.discard();
    }
    response
}

/// Answers a request that has a route. Its refusal is audited here, and its answer is counted and traced.
async fn on_route(inbound: &Arc<Inbound>, route: &Arc<Route>, body: &mut Body) -> Response<Body> {
    let mut authenticated = None;
    let (origin, answer) = match cors::check_origin(route, &inbound.head.headers) {
        Ok(origin) => (
            origin,
            match cors::preflight(&inbound.head) {
                Some(response) => Ok(response),
                None => run_phases(inbound, route, body, &mut authenticated).await,
            },
        ),
        Err(refusal) => (None, Err(refusal)),
    };
    let mut response = answer.unwrap_or_else(|refusal| {
        let (route, caller) = authenticated.as_ref().map_or((route, None), |it| (&it.route, Some(&it.identity.caller)));
        let id = audit::refused(inbound, route, caller, &refusal);
        refusal_response(refusal, id.as_deref())
    });
    if let Some(origin) = origin {
        cors::allow(origin, response.headers_mut());
    }
    route.metrics.request(response.status(), inbound.arrived.elapsed());
    if let Some(span) = inbound.span(None) {
        span.end(&route.key, response.status());
    }
    response
}
