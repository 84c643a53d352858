//! The callback, to which the issuer sends the browser back.

use std::time::Duration;

use http::StatusCode;
use mcpgate_store::Table;

use crate::{
    Claims, Directory, Issuer, Request, Response,
    context::Context,
    failure::Failure,
    flow::{self, FLOW_SECONDS, Flow, Purpose},
    grant::{self, Grant},
    issuer::invalid_id_token,
    oauth::{self, OAuthError, Tokens},
    pages, recent, session,
    web::{self, Parameters},
};

/// The states that have led to a login. Each may do so once.
static USED_STATES: Table = Table { name: "states", capacity: 8 << 20, durable: false };
const MAX_STATES_PER_PERSON: usize = 20;

pub async fn handle(
    context: &mut Context<'_>,
    request: &Request,
    issuer: &Issuer,
    directory: &dyn Directory,
) -> Result<Response, Failure> {
    let query = Parameters::of_query(request)?;
    let state = query.require("state")?;
    let flow = flow::resume(context, issuer, request.headers(), state)?;
    let mut response = finish(context, &query, issuer, &flow, directory).await.unwrap_or_else(|failure| {
        context.refuse(&failure);
        pages::error(&failure, &context.event)
    });
    context.site.set_cookie(&mut response, &flow::cookie_name(state), "", 0)?;
    Ok(response)
}

async fn finish(
    context: &mut Context<'_>,
    query: &Parameters,
    issuer: &Issuer,
    flow: &Flow,
    directory: &dyn Directory,
) -> Result<Response, Failure> {
    match &flow.purpose {
        Purpose::Client { route, public_url, authorization } => {
            let route = directory.route(route).filter(|route| route.public_url == *public_url);
            let route =
                route.filter(|it| it.issuer.fingerprint == issuer.fingerprint).ok_or_else(Failure::not_found)?;
            context.event.route = Some(route.key.clone());
            context.event.client = Some(authorization.client_id.clone());
            authorization.check_allowed(&route)?;
            let (tokens, claims) = match redeem(context, query, issuer, flow).await {
                Err(failure) if failure.code == "access_denied" => {
                    context.refuse(&failure);
                    return authorization.respond(&route, "error", "access_denied");
                }
                redeemed => redeemed?,
            };
            let grant = Grant::new(&context.store.keys(), issuer, authorization, tokens, claims, context.now)?;
            context.event.claims = Some(grant.claims.clone());
            authorization.respond(&route, "code", &grant::create(context.store, &route, &grant).await?)
        }
        Purpose::Page { path } => {
            let (_, claims) = redeem(context, query, issuer, flow).await?;
            context.event.claims = Some(claims.clone());
            let mut response = web::redirect(&context.site.url(path))?;
            session::start(context, issuer, &claims, &mut response).await?;
            Ok(response)
        }
    }
}

/// Trades the issuer's code for its tokens, and returns them with the ID token's claims.
async fn redeem(
    context: &Context<'_>,
    query: &Parameters,
    issuer: &Issuer,
    flow: &Flow,
) -> Result<(Tokens, Claims), Failure> {
    let discovered = issuer.discovered().await?;
    if query.get("iss").map_or(discovered.sends_iss, |name| name != discovered.name) {
        return Err(
            Failure::invalid_request("The answer came from another identity provider.").reason("issuer_mismatch")
        );
    }
    if let Some(error) = query.get("error").map(oauth::error_code) {
        let code = if error == "access_denied" { "access_denied" } else { "issuer_refused" };
        return Err(
            Failure::new(code, format!("The identity provider answered {error}.")).status(StatusCode::FORBIDDEN)
        );
    }
    let callback = flow::callback_url(context.site, issuer)?;
    let tokens = discovered.client.redeem(&callback, query.require("code")?, &flow.verifier).await;
    let tokens = tokens.map_err(|error| match error {
        OAuthError::Refused(_) => {
            Failure::new("issuer_refused", "The identity provider did not accept its code.").cause(error.to_string())
        }
        OAuthError::Failed(_) => Failure::issuer_unavailable(error.to_string()),
    })?;
    let id_token = tokens.id_token.as_deref().ok_or_else(|| invalid_id_token("there is none"))?;
    let claims = issuer.verify(id_token, Some(&flow.nonce)).await?;
    let subject = issuer.verifier.subject(&claims).map_err(invalid_id_token)?;
    let (state, lifetime) = (query.require("state")?, Duration::from_secs(FLOW_SECONDS));
    if !context.store.create(&USED_STATES.key(issuer.namespace(), &[state]), &(), lifetime).await? {
        return Err(Failure::invalid_request("This login is already finished.").reason("invalid_state"));
    }
    let person = USED_STATES.key(issuer.namespace(), &[&issuer.fingerprint, &subject]);
    for old in recent::add(context.store, &person, state, MAX_STATES_PER_PERSON, lifetime).await? {
        context.store.remove(&USED_STATES.key(issuer.namespace(), &[&old])).await?;
    }
    Ok((tokens, claims))
}
