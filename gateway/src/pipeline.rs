//! The path of a request: route, authenticate, parse, decide, forward, filter.

use std::{net::IpAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header};
use mcpgate_policy::config::Protocol;

use crate::{
    audit,
    authenticate::authenticate,
    body::Body,
    cors, decide,
    exchange::{Exchange, Inbound},
    forward,
    gateway::Shared,
    login,
    parse::{self, Message, mirrored},
    refusal::Refusal,
    route::Route,
    session::Session,
    table::Found,
};

pub type Answer = Result<Response<Body>, Refusal>;

pub async fn handle(shared: Arc<Shared>, request: Request<Body>, source: IpAddr) -> Response<Body> {
    let (mut head, mut body) = request.into_parts();
    // Such a client sends no body until it is asked to, and reading would ask.
    let waits = head.headers.contains_key(header::EXPECT);
    forward::headers::remove_connection_options(&mut head.headers);
    if head.method == Method::GET
        || head.headers.get(&mirrored::MCP_METHOD).is_some_and(|it| it == "subscriptions/listen")
    {
        parse::detach(&mut head);
    }
    let found = match shared.table.load().as_ref() {
        Some(table) => table.find(&mut head).map(|found| (found, table.version.clone())),
        None => Err(Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, "The gateway has no configuration yet")),
    };
    let response = match found {
        Ok((Found::Route(route), config_version)) => {
            let inbound = Inbound {
                shared,
                head,
                source,
                config_version: (config_version, route.serial),
                arrived: Instant::now(),
                span: <_>::default(),
            };
            on_route(&Arc::new(inbound), &route, &mut body).await
        }
        Ok((Found::Metadata(route), _)) => Box::pin(login::metadata(&route, &head.method)).await,
        Err(refusal) => {
            shared.metrics.unrouted.inc();
            refusal.into_response(None)
        }
    };
    if !waits {
        body.discard();
    }
    response
}

/// Whatever happens on a route is audited, counted and traced here.
async fn on_route(inbound: &Arc<Inbound>, route: &Arc<Route>, body: &mut Body) -> Response<Body> {
    let (origin, answer) = match cors::check_origin(route, &inbound.head.headers) {
        Ok(origin) => (
            origin,
            match cors::preflight(&inbound.head) {
                Some(response) => Ok(response),
                None => admit(inbound, route, body).await,
            },
        ),
        Err(refusal) => (None, Err(refusal)),
    };
    let mut response = answer.unwrap_or_else(|refusal| {
        let id = audit::refused(inbound, route, &refusal);
        refusal.into_response(id.as_deref())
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

async fn admit(inbound: &Arc<Inbound>, route: &Arc<Route>, body: &mut Body) -> Answer {
    parse::check_head(&inbound.head, &inbound.shared.options.limits)?;
    route.check_available()?;
    let identity = authenticate(inbound, route).await?;
    let mut exchange = Exchange { inbound: inbound.clone(), route: route.clone(), identity, session: None };
    serve(&mut exchange, body).await.map_err(|refusal| refusal.of(&exchange))
}

async fn serve(exchange: &mut Exchange, body: &mut Body) -> Answer {
    let is_plain = exchange.route.config.protocol == Protocol::Http;
    if is_plain && !forward::forwards_method(exchange.inbound.head.method.as_str()) {
        return Err(parse::method_not_allowed("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"));
    }
    forward::query::check(exchange)?;
    let admitted = decide::admit(exchange)?;
    if is_plain {
        let body = read_body(exchange, body).await?;
        return Box::pin(forward::plain(exchange, admitted, body)).await;
    }
    exchange.session = Session::open(exchange)?.map(Arc::new);
    match exchange.inbound.head.method {
        Method::POST => {}
        Method::GET => return Box::pin(forward::open_stream(exchange, admitted)).await,
        Method::DELETE => return Box::pin(forward::end_session(exchange, admitted)).await,
        _ => return Err(parse::method_not_allowed("GET, POST, DELETE")),
    }
    parse::check_media_type(exchange.headers())?;
    let bytes = read_body(exchange, body).await?;
    let message = Message::parse(&bytes, exchange.limits().max_json_depth)?;
    exchange.inbound.span(Some(&message));
    let answer = async {
        mirrored::check(exchange.headers(), &message)?;
        let permit = decide::message(exchange, admitted, &message).await?;
        forward::message(exchange, permit, &bytes).await
    };
    answer.await.map_err(|refusal| refusal.about(&message))
}

/// A client decides how long its body takes. If the route or the token has changed by then, it is let in afresh.
async fn read_body(exchange: &mut Exchange, body: &mut Body) -> Result<Bytes, Refusal> {
    let bytes = parse::read_body(body, exchange.limits()).await?;
    if exchange.route.replaced.is_cancelled() || exchange.identity.has_lapsed() {
        let same_place = |route: &Arc<Route>| {
            (&route.config.path, route.config.protocol) == (&exchange.route.config.path, exchange.route.config.protocol)
        };
        exchange.route = exchange.current_route().filter(same_place).ok_or_else(Refusal::route_changed)?;
        exchange.route.check_available()?;
        exchange.identity = Box::pin(authenticate(&exchange.inbound, &exchange.route)).await?;
        forward::query::check(exchange)?;
        decide::admission(exchange, "")?;
        if exchange.session.is_some() {
            exchange.session = Session::open(exchange)?.map(Arc::new);
        }
    }
    Ok(bytes)
}
