//! Authenticating a request with its route's issuers.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use super::Inbound;
use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
    },
    identity::{Identity, Issuer, Rejection, identify},
    routing::{Route, challenge},
};

/// The request's caller. A token that has been verified before comes from the cache.
pub async fn authenticate(inbound: &Inbound, route: &Route) -> Result<Arc<Identity>, Refusal> {
    let Some(issuers) = &route.issuers else { return Ok(Identity::anonymous()) };
    let Some(token) = bearer(&inbound.head.headers) else { return Err(challenge::unauthorized(route, None)) };
    let cache = &inbound.gateway.tokens;
    if let Some((login, store)) = route.login.as_ref().zip(inbound.gateway.store.as_ref())
        && mcpgate_login::is_own_token(token)
    {
        let cached = cache.get(&login.issuer, token).filter(|identity| login.has_identified(identity));
        let opened = || login.identify(store.keys(), token).map(|identity| cache.insert(&login.issuer, identity));
        return cached.map_or_else(opened, Ok).map_err(|rejection| refusal(route, rejection));
    }
    let cached = |issuer: &Arc<Issuer>| cache.get(issuer, token).filter(|it| it.is_for(&route.public_url));
    if let Some(identity) = issuers.iter().find_map(cached) {
        return Ok(identity);
    }
    let identified = Box::pin(identify(issuers, &route.public_url, token)).await;
    identified.map(|(issuer, identity)| cache.insert(issuer, identity)).map_err(|rejection| refusal(route, rejection))
}

fn refusal(route: &Route, rejection: Rejection) -> Refusal {
    match rejection {
        Rejection::Invalid(why) => challenge::unauthorized(route, Some(why)),
        Rejection::Unavailable => Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            code::INTERNAL,
            Reason::IssuerUnavailable,
            rejection.to_string(),
        ),
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    Some(token.trim_ascii()).filter(|token| scheme.eq_ignore_ascii_case("bearer") && !token.is_empty())
}
