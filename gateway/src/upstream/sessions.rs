//! Sending a request in the caller's session. On a route with several backends, one that missed the session or has lost
//! it is brought back in. A client's session id cannot be changed, so each replica then starts a session of its own with
//! that backend, and remembers it.

use http::{Method as HttpMethod, Response};
use quick_cache::sync::Cache;

use super::{Author, BackendReply, BackendRequest, Failure, MAX_ANSWER_BYTES, Topic};
use crate::{
    base::{Limits, seal::Affinity},
    context::{EndedSessions, GatewayCache, Merged, RequestContext, Session},
    net::body::Body,
    routing::Backend,
};

const MAX_REMEMBERED: usize = 50_000;

pub struct Rejoins {
    /// By the session's name and the backend's.
    affinities: Cache<(String, String), Affinity>,
}

impl GatewayCache for Rejoins {
    fn new(_: &Limits) -> Self {
        Self { affinities: Cache::new(MAX_REMEMBERED) }
    }
}

impl Rejoins {
    /// Forgets a session, and returns its links.
    pub fn end<'a>(&self, context: &'a RequestContext, session: &Session) -> Vec<(&'a Backend, Affinity)> {
        let affinities =
            context.route.backends.iter().filter_map(|backend| Some((backend, self.affinity(session, backend)?)));
        let affinities: Vec<_> = affinities.collect();
        if let Some(merged) = &session.merged {
            context.cache::<EndedSessions>().add(merged);
            affinities.iter().for_each(|(backend, _)| drop(self.affinities.remove(&key(merged, backend))));
        }
        affinities
    }

    fn affinity(&self, session: &Session, backend: &Backend) -> Option<Affinity> {
        let rejoined = session.merged.as_ref().and_then(|merged| self.affinities.get(&key(merged, backend)));
        rejoined.or_else(|| session.affinity(&backend.config.name).cloned())
    }
}

fn key(merged: &Merged, backend: &Backend) -> (String, String) {
    (merged.name.clone(), backend.config.name.clone())
}

/// Sends a request with `affinity`, or else in the caller's session if there is one.
pub async fn deliver(
    context: &RequestContext,
    backend: &Backend,
    affinity: Option<&Affinity>,
    request: &BackendRequest,
) -> Result<(Affinity, Response<Body>), Failure> {
    let session = context.session.as_deref();
    if let (None, Some(session @ Session { merged: Some(merged), .. }), true) =
        (affinity, session, context.route.is_merged())
    {
        return Box::pin(deliver_in_merged(context, session, merged, backend, request)).await;
    }
    let mut affinity =
        affinity.or_else(|| session?.affinity(&backend.config.name)).cloned().unwrap_or_else(|| backend.any_pod());
    let response = super::send(context, backend, &mut affinity, request).await?;
    Ok((affinity, response))
}

/// Sends a request in a merged session. A request that met a dead session has not run, so it may be sent again.
async fn deliver_in_merged(
    context: &RequestContext,
    session: &Session,
    merged: &Merged,
    backend: &Backend,
    request: &BackendRequest,
) -> Result<(Affinity, Response<Body>), Failure> {
    let (rejoins, key) = (context.cache::<Rejoins>(), key(merged, backend));
    if let Some(known) = rejoins.affinity(session, backend) {
        let mut affinity = known.clone();
        match super::send(context, backend, &mut affinity, request).await {
            Err(Failure::Gone) => drop(rejoins.affinities.remove_if(&key, |current| *current == known)),
            sent => return sent.map(|response| (affinity, response)),
        }
    }
    let joining = Box::pin(rejoins.affinities.get_or_insert_async(&key, rejoin(context, session, merged, backend)));
    let mut affinity = super::with_timeout(context, joining).await?;
    let response = super::send(context, backend, &mut affinity, request).await?;
    Ok((affinity, response))
}

async fn rejoin(
    context: &RequestContext,
    session: &Session,
    merged: &Merged,
    backend: &Backend,
) -> Result<Affinity, Failure> {
    if context.cache::<EndedSessions>().has(merged) || all_others_have_ended(context, session, backend).await {
        return Err(Failure::SessionEnded);
    }
    let hello = BackendRequest::own(context, "initialize", &merged.params.to_string());
    let (mut affinity, answer) = start_session(context, backend, &hello).await?;
    let result = answer.result().ok_or_else(|| answer.failure("initialize"))?;
    if result.get("protocolVersion") != merged.params.get("protocolVersion") {
        close_session(context, backend, affinity).await;
        // The version was agreed before the caller had an account there. A new session can agree on another.
        if backend.provider.is_some() {
            return Err(Failure::SessionEnded);
        }
        return Err(Failure::Unreadable("it does not speak this session's protocol version".into()));
    }
    let joined = affinity.clone();
    let ready = BackendRequest::own(context, "notifications/initialized", "{}");
    super::send(context, backend, &mut affinity, &ready).await?.into_body().discard();
    backend.forget_catalogues();
    tracing::info!(route = context.route.key, backend = backend.config.name, "the backend has rejoined a session");
    Ok(joined)
}

/// Whether every other backend has lost the session too. If so, the client ended it, perhaps through another replica.
async fn all_others_have_ended(context: &RequestContext, session: &Session, except: &Backend) -> bool {
    let ping = BackendRequest::own(context, "ping", "{}");
    let mut asking = Vec::new();
    for backend in context.route.backends.iter().filter(|backend| backend.index != except.index) {
        let Some(mut affinity) =
            context.cache::<Rejoins>().affinity(session, backend).filter(|affinity| affinity.session.is_some())
        else {
            continue;
        };
        let ping = &ping;
        asking.push(async move {
            let wait = super::wait_limit(context, backend, Topic::Other) / 4;
            let sent = tokio::time::timeout(wait, super::send(context, backend, &mut affinity, ping));
            matches!(sent.await.map(|sent| sent.map(|response| response.into_body().discard())), Ok(Err(Failure::Gone)))
        });
    }
    !asking.is_empty() && futures_util::future::join_all(asking).await.into_iter().all(|gone| gone)
}

/// Ends a backend's session. A failure is ignored.
pub async fn close_session(context: &RequestContext, backend: &Backend, mut affinity: Affinity) {
    if affinity.session.is_some() {
        let request = BackendRequest { author: Author::Gateway, ..BackendRequest::new(HttpMethod::DELETE, "") };
        let wait = super::wait_limit(context, backend, Topic::Other);
        if let Ok(Ok(response)) =
            tokio::time::timeout(wait, super::send(context, backend, &mut affinity, &request)).await
        {
            response.into_body().discard();
        }
    }
}

/// Sends `initialize` to any of a backend's pods.
pub async fn start_session(
    context: &RequestContext,
    backend: &Backend,
    request: &BackendRequest,
) -> Result<(Affinity, BackendReply), Failure> {
    let mut affinity = backend.any_pod();
    let round_trip = async {
        let response = super::send(context, backend, &mut affinity, request).await?;
        BackendReply::read(context, backend, &affinity, response, MAX_ANSWER_BYTES).await
    };
    let answer = super::with_timeout(context, round_trip).await?;
    // Without a session, any pod will do next time too.
    affinity.endpoint = affinity.endpoint.filter(|_| affinity.session.is_some());
    Ok((affinity, answer))
}
