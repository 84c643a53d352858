//! The token endpoint, which redeems codes and refresh tokens, and the revocation endpoint (RFC 7009).

use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use http::{StatusCode, header};
use mcpgate_store::{Entry, Error, Keyring, Store, Table};
use serde_json::json;

use crate::{
    AccessToken, Request, Response, Route,
    context::Context,
    failure::Failure,
    grant::{self, CODE_SECONDS, Credential, Grant, IDLE_LIFETIME},
    issuer::invalid_id_token,
    oauth::OAuthError,
    web::{self, Parameters},
};

static LOCKS: Table = Table { name: "refreshes", capacity: 1 << 20, durable: false };

/// How long the refresh token that was just replaced still works. Clients refresh in parallel.
const GRACE_SECONDS: u64 = 30;
/// Longer than the issuer may take for its discovery document, its tokens and its keys.
const LOCK_LIFETIME: Duration = Duration::from_secs(30);
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How old the claims may get at an issuer that sends no ID token with a refresh.
const MAX_CLAIMS_SECONDS: u64 = 24 * 3600;

/// The id of the grant whose code or refresh token a request carries, if the gateway knows it without the store.
pub fn stamped_grant(keys: &Keyring, request: &Request) -> Option<String> {
    let form = Parameters::of_form(request).ok()?;
    let refresh_token = form.get("refresh_token").or(form.get("token")).and_then(Credential::refresh_token);
    let credential = refresh_token.or_else(|| Credential::code(form.get("code")?))?;
    credential.is_stamped(keys).then(|| credential.grant.to_owned())
}

pub async fn issue(context: &mut Context<'_>, request: &Request, route: &Route) -> Result<Response, Failure> {
    let form = Parameters::of_form(request)?;
    context.event.client = client_id(request, &form)?;
    if form.get("resource").is_some_and(|resource| !route.is_resource(resource)) {
        return Err(Failure::new("invalid_target", "The resource is not this server's URL."));
    }
    let grant = match form.require("grant_type")? {
        "authorization_code" => redeem_code(context, &form, route).await?,
        "refresh_token" => refresh(context, &form, route).await?,
        _ => return Err(Failure::new("unsupported_grant_type", "Use authorization_code or refresh_token.")),
    };
    context.event.claims = Some(grant.claims.clone());
    respond(context, route, grant)
}

async fn redeem_code(context: &mut Context<'_>, form: &Parameters, route: &Route) -> Result<Grant, Failure> {
    let (code, verifier) = (form.require("code")?, form.require("code_verifier")?);
    if context.event.client.is_none() {
        return Err(Failure::invalid_request("The parameter client_id is missing."));
    }
    let (entry, mut grant) = find(context, route, &Credential::code(code).ok_or_else(unknown)?).await?;
    if form.get("redirect_uri").is_some_and(|uri| uri != grant.authorization.redirect_uri) {
        return Err(Failure::invalid_grant("The redirect_uri is not the one that the code was sent to."));
    }
    let challenge = BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, verifier.as_bytes()));
    if !(43..=128).contains(&verifier.len()) || challenge != grant.authorization.challenge {
        return Err(Failure::invalid_grant("The code_verifier does not match the code_challenge."));
    }
    if grant.generation == 0 {
        if context.now > grant.generation_at + CODE_SECONDS {
            return Err(unknown());
        }
        grant.advance(&context.store.keys(), context.now)?;
        if context.store.replace(&entry, &grant, lifetime(&grant)).await? {
            return Ok(grant);
        }
    }
    // Only a replay with the right verifier gets here, so someone who merely saw the code cannot end the grant.
    Err(end(context, route, &grant, Failure::invalid_grant("The code was used before.").reason("code_reused")).await)
}

async fn refresh(context: &mut Context<'_>, form: &Parameters, route: &Route) -> Result<Grant, Failure> {
    context.event.step = "refresh";
    let token = Credential::refresh_token(form.require("refresh_token")?).ok_or_else(unknown)?;
    // A made-up token must not write to the store, not even a lock.
    find(context, route, &token).await?;
    // The issuer may rotate its own refresh token, and end the login if it sees one twice.
    let key = LOCKS.key(route.namespace(), &[token.grant]);
    let store = context.store;
    let lock = store.lock(&key, LOCK_LIFETIME, LOCK_PATIENCE).await?;
    let rotated = rotate(context, route, &token).await;
    lock.release().await;
    rotated
}

async fn rotate(context: &mut Context<'_>, route: &Route, token: &Credential<'_>) -> Result<Grant, Failure> {
    let locked = Instant::now();
    let (entry, mut grant) = find(context, route, token).await?;
    if token.generation.saturating_add(1) == grant.generation && context.now <= grant.generation_at + GRACE_SECONDS {
        return Ok(grant);
    }
    if token.generation != grant.generation {
        let reused = Failure::invalid_grant("The refresh token was replaced, so its use has ended the login.");
        return Err(end(context, route, &grant, reused.reason("refresh_token_reused")).await);
    }
    let (store, now, issuer_token) = (context.store, context.now, grant.issuer_tokens.refresh.clone());
    match ask_issuer(route, &mut grant, now).await {
        Ok(()) => {
            grant.advance(&store.keys(), now)?;
            // The old token's grace starts when the new one is stored.
            let current = || {
                grant.generation_at = now + locked.elapsed().as_secs();
                grant.clone()
            };
            save(store, route, &entry, locked, current).await?.ok_or_else(unknown)
        }
        Err(failure) if failure.is_temporary() => {
            if grant.issuer_tokens.refresh != issuer_token {
                save(store, route, &entry, locked, || grant.clone()).await?;
            }
            Err(failure)
        }
        Err(failure) => Err(end(context, route, &grant, failure).await),
    }
}

/// Stores a grant that the issuer has refreshed. The issuer's old token may be spent, so this tries for as long as the
/// lock lasts. Returns nothing if the grant has ended meanwhile.
async fn save(
    store: &Store,
    route: &Route,
    entry: &Entry<Grant>,
    locked: Instant,
    mut current: impl FnMut() -> Grant,
) -> Result<Option<Grant>, Error> {
    loop {
        match try_save(store, route, entry, current()).await {
            Err(Error::Unavailable(_) | Error::Full { .. }) if locked.elapsed() + RETRY_PAUSE < LOCK_LIFETIME => {}
            outcome => return outcome,
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

async fn try_save(store: &Store, route: &Route, entry: &Entry<Grant>, grant: Grant) -> Result<Option<Grant>, Error> {
    if store.replace(entry, &grant, lifetime(&grant)).await? {
        return Ok(Some(grant));
    }
    // An earlier write may have happened although its answer was lost.
    let stored = store.read::<Grant>(&grant::key(route, &grant.id)).await?.value;
    Ok(stored.filter(|stored| stored.credential() == grant.credential()))
}

/// Refreshes at the issuer, and puts what it says now into the grant.
async fn ask_issuer(route: &Route, grant: &mut Grant, now: u64) -> Result<(), Failure> {
    let issuer = &route.issuer;
    let ended = || Failure::invalid_grant("The identity provider has ended the login.").reason("issuer_refused");
    let refresh_token = grant.issuer_tokens.refresh.clone().ok_or_else(ended)?;
    let mut tokens = issuer.discovered().await?.client.refresh(&refresh_token).await.map_err(|error| match error {
        OAuthError::Refused(_) => ended().cause(error.to_string()),
        OAuthError::Failed(_) => Failure::issuer_unavailable(error.to_string()),
    })?;
    let id_token = tokens.id_token.take();
    grant.set_tokens(tokens, now);
    let Some(id_token) = id_token else {
        let is_fresh = now <= grant.claims_at + MAX_CLAIMS_SECONDS;
        return is_fresh.then_some(()).ok_or_else(|| invalid_id_token("it has not been renewed for a day"));
    };
    let claims = issuer.verify(&id_token, None).await?;
    let is_same_person = ["iss", "sub"].iter().all(|name| claims.get(*name) == grant.claims.get(*name));
    if !is_same_person || grant.set_claims(issuer, claims, now)? != grant.subject {
        return Err(invalid_id_token("it names another person"));
    }
    Ok(())
}

/// The grant that issued a credential, if it is this client's and the configuration still allows it.
async fn find(
    context: &mut Context<'_>,
    route: &Route,
    credential: &Credential<'_>,
) -> Result<(Entry<Grant>, Grant), Failure> {
    let mut entry = context.store.read::<Grant>(&grant::key(route, credential.grant)).await?;
    let grant = entry.value.take().filter(|grant| grant.has_issued(credential)).ok_or_else(unknown)?;
    check_client(context, &grant)?;
    grant.authorization.check_allowed(route).map_err(|it| Failure::invalid_grant(it.message).reason(it.reason))?;
    route.issuer.verifier.subject(&grant.claims).map_err(invalid_id_token)?;
    Ok((entry, grant))
}

/// Notes whose grant it is, and refuses a request that names another client.
fn check_client(context: &mut Context<'_>, grant: &Grant) -> Result<(), Failure> {
    context.event.claims = Some(grant.claims.clone());
    let ours = &grant.authorization.client_id;
    match context.event.client.get_or_insert_with(|| ours.clone()) == ours {
        true => Ok(()),
        false => Err(Failure::invalid_grant("This was issued to another client.")),
    }
}

/// Ends a grant, and returns the failure to answer with.
async fn end(context: &Context<'_>, route: &Route, grant: &Grant, why: Failure) -> Failure {
    context.store.remove(&grant::key(route, &grant.id)).await.map_or_else(Failure::from, |_| why)
}

/// A grant that cannot be refreshed is kept only to recognise its code.
fn lifetime(grant: &Grant) -> Duration {
    if grant.issuer_tokens.refresh.is_some() { IDLE_LIFETIME } else { Duration::from_secs(CODE_SECONDS) }
}

fn respond(context: &Context<'_>, route: &Route, grant: Grant) -> Result<Response, Failure> {
    // Without the issuer's refresh token, no one could ask whether the person may still log in.
    let refresh_token = grant.issuer_tokens.refresh.is_some().then(|| grant.credential());
    let Grant { id, mut claims, scope, issuer_tokens, .. } = grant;
    let issuer_expires = issuer_tokens.access_expires.filter(|_| route.forwards_tokens).unwrap_or(u64::MAX);
    let expires = issuer_expires.min(context.now + route.issuer.settings.access_token_seconds);
    claims.insert("exp".into(), expires.into());
    let issuer_token = route.forwards_tokens.then_some(issuer_tokens.access);
    let access_token = AccessToken { claims, expires, issuer_token, grant: id }.seal(&context.store.keys(), route)?;
    let expires_in = expires.saturating_sub(context.now);
    let mut answer =
        json!({"access_token": access_token, "token_type": "Bearer", "expires_in": expires_in, "scope": scope});
    if let Some((fields, token)) = answer.as_object_mut().zip(refresh_token) {
        fields.insert("refresh_token".into(), token.into());
    }
    Ok(web::json(StatusCode::OK, &answer))
}

/// Either kind of token ends its grant. An unknown token gets the same answer as a known one (RFC 7009, 2.2).
pub async fn revoke(context: &mut Context<'_>, request: &Request, route: &Route) -> Result<Response, Failure> {
    let form = Parameters::of_form(request)?;
    context.event.client = client_id(request, &form)?;
    let token = form.require("token")?;
    let (refresh, access) = (Credential::refresh_token(token), AccessToken::open(&context.store.keys(), route, token));
    if let Some(id) = refresh.as_ref().map(|it| it.grant).or(access.as_ref().map(|it| it.grant.as_str())) {
        let key = grant::key(route, id);
        let grant = context.store.read::<Grant>(&key).await?.value;
        if let Some(grant) = grant.filter(|grant| refresh.as_ref().is_none_or(|token| grant.has_issued(token))) {
            check_client(context, &grant)?;
            context.store.remove(&key).await?;
        }
    }
    Ok(web::response(StatusCode::OK, &[], ""))
}

/// The client that the request names. Some clients put their id in a Basic header although they have no secret.
fn client_id(request: &Request, form: &Parameters) -> Result<Option<String>, Failure> {
    let in_header = request.headers().get(header::AUTHORIZATION).and_then(|value| {
        let (_, encoded) = value.to_str().ok()?.split_once(' ').filter(|(it, _)| it.eq_ignore_ascii_case("basic"))?;
        let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
        Some(percent_encoding::percent_decode_str(pair.rsplit_once(':')?.0).decode_utf8().ok()?.into_owned())
    });
    match (form.get("client_id"), in_header) {
        (Some(one), Some(other)) if one != other => Err(Failure::invalid_request("The request names two clients.")),
        (in_form, in_header) => Ok(in_form.map(String::from).or(in_header)),
    }
}

fn unknown() -> Failure {
    Failure::invalid_grant("The code or refresh token is unknown, expired or revoked.")
}
