//! Backends with `credentials.oauth`. A request goes there with the token of its caller's own account. If the caller has
//! not connected one, the [`stand_in`] answers in the backend's place.
//!
//! Nothing of an account is cached, so connecting and disconnecting take effect on all replicas at once.

mod stand_in;
mod watch;

use http::{Response, StatusCode, header::AUTHORIZATION, uri::PathAndQuery};
use mcpgate_login::{Account, AccountError, Renewed, Slot};

pub use watch::Watch;

use super::{BackendRequest, Failure, credentials, transport};
use crate::{
    base::{clip, may_warn, seal::Affinity},
    context::RequestContext,
    net::body::Body,
    routing::Backend,
};

/// Nothing for a caller from another of the route's issuers, who may claim any subject and so can have no account.
fn slot(context: &RequestContext, backend: &Backend) -> Option<Slot> {
    let login = context.route.login.as_ref().filter(|login| context.identity.issuer == Some(login.issuer.serial))?;
    let subject = context.identity.caller.subject().filter(|subject| !subject.is_empty())?;
    Some(Slot::new(context.gateway().store.clone()?, &login.route, backend.provider.clone()?, subject))
}

/// The id of the account that the caller has connected at this backend, if any.
pub async fn id(context: &RequestContext, backend: &Backend) -> Result<Option<String>, Failure> {
    let Some(slot) = slot(context, backend) else { return Ok(None) };
    Ok(slot.read().await.map_err(AccountError::from)?.map(|account| account.id))
}

/// Sends a request as its caller. After a 401 the token is refreshed once, and after another the account is ended.
pub async fn dispatch(
    context: &RequestContext,
    backend: &Backend,
    affinity: &mut Affinity,
    request: &BackendRequest,
    path: &PathAndQuery,
) -> Result<Response<Body>, Failure> {
    let Some(slot) = slot(context, backend) else { return stand_in::answer(context, backend, None, request) };
    let mut current = match slot.read().await.map_err(AccountError::from)? {
        Some(account) if account.is_due() => match renew(context, backend, &slot, &account, false).await {
            Err(_) if !account.has_expired() => Some(account),
            renewed => renewed?,
        },
        read => read,
    };
    let mut is_retry = false;
    loop {
        // A session or a task belongs to the account that began it, or to the stand-in.
        let id = current.as_ref().map_or("", |account| account.id.as_str());
        if affinity.account.as_ref().is_some_and(|began| began != id) {
            return Err(Failure::Gone);
        }
        let Some(account) = current else {
            affinity.account = Some(String::new());
            return stand_in::answer(context, backend, Some(&slot), request);
        };
        let credential = (AUTHORIZATION, credentials::sensitive(&format!("Bearer {}", account.access_token))?);
        let response = transport::transmit(context, backend, affinity, request, path, Some(credential)).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            affinity.account = Some(account.id);
            return Ok(response);
        }
        response.into_body().discard();
        current = if std::mem::replace(&mut is_retry, true) {
            slot.end(&account).await.map_err(AccountError::from)?;
            log_end(context, backend, "the backend refused a token that had just been refreshed");
            None
        } else {
            renew(context, backend, &slot, &account, true).await?
        };
    }
}

/// It runs as a task of its own, because a client that hangs up must not stop a refresh halfway.
async fn renew(
    context: &RequestContext,
    backend: &Backend,
    slot: &Slot,
    account: &Account,
    was_rejected: bool,
) -> Result<Option<Account>, Failure> {
    let (slot, account) = (slot.clone(), account.clone());
    let renewed = tokio::spawn(async move { slot.renew(&account, was_rejected).await }).await;
    let count = |result| context.gateway().metrics.login_request("account_refresh", result);
    match renewed.map_err(|_| Failure::Credentials("the refresh was cut short".into()))? {
        Ok(Renewed::Unchanged(account)) => Ok(account),
        Ok(Renewed::Refreshed(account)) => {
            count("ok");
            Ok(Some(account))
        }
        Ok(Renewed::Ended(why)) => {
            count("account_ended");
            log_end(context, backend, &why);
            Ok(None)
        }
        Err(error) => {
            count(if matches!(error, AccountError::Store(_)) { "store_unavailable" } else { "provider_unavailable" });
            Err(error.into())
        }
    }
}

fn log_end(context: &RequestContext, backend: &Backend, why: &str) {
    if may_warn() {
        let subject = clip(context.owner().subject);
        tracing::warn!(
            route = context.route.key,
            backend = backend.config.name,
            subject,
            why,
            "disconnected an account"
        );
    }
}
