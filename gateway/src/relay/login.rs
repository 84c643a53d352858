//! Handing requests to the login server, and auditing what it did with them.

use std::{net::IpAddr, sync::Arc, time::Duration};

use http::{Method, Request, Response, StatusCode, request};
use mcpgate_login::{Event, MAX_BODY_BYTES};
use mcpgate_policy::Caller;

use crate::{
    base::{budget::Charge, clip, may_warn, refusal::Refusal},
    context::GatewayState,
    net::{
        self,
        body::Body,
        response::{Answer, refusal_response},
    },
    routing::{Route, Table},
    telemetry::audit_record::Record,
};

/// A body up to this size is not charged to the memory budget, so large ones cannot crowd out refreshes.
const FREE_BYTES: usize = 4 << 10;
/// All login requests use one caller's share. With a share for each address, strangers could take the whole budget.
const PAYER: &str = "login requests";

/// The authorization server metadata of a route that has a login.
pub fn metadata(gateway: &GatewayState, route: &Route, method: &Method) -> Response<Body> {
    let answer = route.check_available().and_then(|()| {
        let (server, login) = gateway.login.as_ref().zip(route.login.as_ref()).ok_or_else(unavailable)?;
        Ok(server.metadata(&login.route, method).map(Body::whole))
    });
    answer.unwrap_or_else(|refusal| refusal_response(refusal, None))
}

/// Serves a request under `/.well-known/mcpgate/`.
pub async fn serve(
    gateway: Arc<GatewayState>,
    head: request::Parts,
    body: &mut Body,
    source: IpAddr,
) -> Response<Body> {
    let answer = async {
        net::request::check_head(&head, &gateway.options.limits)?;
        let Ok(read) = tokio::time::timeout(gateway.options.limits.body_timeout, read_body(&gateway, body)).await
        else {
            *body = Body::default();
            return Err(Refusal::invalid("The request body did not arrive in time"));
        };
        let (bytes, charge) = read?;
        let request = Request::from_parts(head, bytes);
        // A task of its own: a client that hangs up must not stop a refresh halfway.
        let task = tokio::spawn(async move {
            let _charge = charge;
            handle(gateway, request, source).await
        });
        task.await.map_err(|_| unavailable())?
    };
    answer.await.unwrap_or_else(|refusal| refusal_response(refusal, None))
}

async fn handle(gateway: Arc<GatewayState>, request: mcpgate_login::Request, source: IpAddr) -> Answer {
    let (server, table) = gateway.login.as_ref().zip(gateway.table.load_full()).ok_or_else(unavailable)?;
    let account = mcpgate_login::account_target(request.uri().path()).and_then(|(route, backend)| {
        let route = table.routes.get(route).filter(|route| route.unavailable.is_none())?;
        Some((&route.login.as_ref()?.route, route.backend_named(backend)?.provider.as_ref()?, backend))
    });
    let (response, event) = match account {
        Some((route, provider, _)) => server.handle_account(&request, source, route, provider).await,
        None => server.handle(&request, source, &*table).await,
    };
    gateway.metrics.login_request(event.step, event.refusal.as_ref().map_or("ok", |(reason, _)| reason));
    if let Some((reason, detail)) = &event.refusal
        && response.status().is_server_error()
        && may_warn()
    {
        tracing::warn!(route = event.route, step = event.step, reason, detail = clip(detail), "a login failed");
    }
    audit(&gateway, &table, event, account.map(|(.., backend)| backend), source);
    Ok(response.map(Body::whole))
}

/// Records each refusal on a route, and each step in which a person takes part.
fn audit(gateway: &GatewayState, table: &Table, event: Event, backend: Option<&str>, source: IpAddr) {
    let Some((log, key)) = gateway.audit.as_ref().zip(event.route.as_ref()) else { return };
    let issuer = table.routes.get(key).and_then(|route| route.login.as_ref()).map(|login| &login.issuer);
    let caller = event.claims.zip(issuer).map(|(claims, issuer)| Caller::of_issuer(claims, &issuer.config));
    if caller.is_none() && event.refusal.is_none() {
        return;
    }
    let record = Record {
        id: event.id.unwrap_or_else(|| fastrand::u128(..)),
        route: key,
        caller: caller.as_ref(),
        method: &format!("login/{}", event.step),
        name: event.client.as_deref(),
        verdict: if event.refusal.is_some() { "deny" } else { "allow" },
        reason: event.refusal.as_ref().map_or("authenticated", |(reason, _)| reason),
        decision: None,
        config_version: &table.version,
        source,
        backend,
        detail: event.refusal.as_ref().map(|(_, detail)| detail.as_str()),
        trace_id: None,
        dry_run: None,
        arguments: None,
    };
    log.append(|out| record.write(out));
}

/// Reads a body within the memory budget, without waiting for room.
async fn read_body(gateway: &GatewayState, body: &mut Body) -> Result<(Vec<u8>, Option<Charge>), Refusal> {
    let broken = |_: std::io::Error| Refusal::invalid("The request body broke off");
    let start = body.read(FREE_BYTES).await.map_err(broken)?;
    if start.whole {
        return Ok((start.bytes.to_vec(), None));
    }
    let mut charge = gateway.budget.account(PAYER).charge();
    // Twice the limit, because the body is copied.
    charge.raise_to(2 * MAX_BODY_BYTES, Duration::ZERO).await.map_err(|_| Refusal::overloaded())?;
    // The login server refuses a body that is over its limit, so the rest need not be read.
    let all = body.read_on(start.bytes, MAX_BODY_BYTES).await.map_err(broken)?;
    Ok((all.bytes.to_vec(), Some(charge)))
}

fn unavailable() -> Refusal {
    Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, "No one can log in here, because the gateway has no store")
}
