//! Bringing a backend into a session that it missed or has lost. A client's session id cannot be changed, so each
//! replica starts a session of its own with that backend, and remembers it.

use http::{Method as HttpMethod, Response};
use quick_cache::sync::Cache;

use super::handshake::greet;
use crate::{
    body::Body,
    exchange::Exchange,
    forward::{Asker, Backend, Failure, Outgoing, Topic},
    seal::Link,
    session::{Merged, Session},
};

const MAX_REMEMBERED: usize = 50_000;

pub struct Rejoins {
    /// By the session's name and the backend's.
    links: Cache<(String, String), Link>,
    ended: Cache<String, ()>,
}

impl Default for Rejoins {
    fn default() -> Self {
        Self { links: Cache::new(MAX_REMEMBERED), ended: Cache::new(MAX_REMEMBERED) }
    }
}

impl Rejoins {
    pub fn has_ended(&self, merged: &Merged) -> bool {
        self.ended.contains_key(&merged.name)
    }

    /// Forgets a session, and returns its links.
    pub fn end<'a>(&self, exchange: &'a Exchange, session: &Session) -> Vec<(&'a Backend, Link)> {
        let links = exchange.route.backends.iter().filter_map(|backend| Some((backend, self.link(session, backend)?)));
        let links: Vec<_> = links.collect();
        if let Some(merged) = &session.merged {
            self.ended.insert(merged.name.clone(), ());
            links.iter().for_each(|(backend, _)| drop(self.links.remove(&key(merged, backend))));
        }
        links
    }

    fn link(&self, session: &Session, backend: &Backend) -> Option<Link> {
        let rejoined = session.merged.as_ref().and_then(|merged| self.links.get(&key(merged, backend)));
        rejoined.or_else(|| session.link(&backend.config.name).cloned())
    }
}

fn key(merged: &Merged, backend: &Backend) -> (String, String) {
    (merged.name.clone(), backend.config.name.clone())
}

/// Sends a request in a merged session. A request that met a dead session has not run, so it may be sent again.
pub async fn deliver(
    exchange: &Exchange,
    session: &Session,
    merged: &Merged,
    backend: &Backend,
    request: &Outgoing,
) -> Result<(Link, Response<Body>), Failure> {
    let (rejoins, key) = (&exchange.shared().rejoins, key(merged, backend));
    if let Some(known) = rejoins.link(session, backend) {
        let mut link = known.clone();
        match backend.send(exchange, &mut link, request).await {
            Err(Failure::Gone) => drop(rejoins.links.remove_if(&key, |current| *current == known)),
            sent => return sent.map(|response| (link, response)),
        }
    }
    let joining = Box::pin(rejoins.links.get_or_insert_async(&key, rejoin(exchange, session, merged, backend)));
    let mut link = backend.in_time(exchange, joining).await?;
    let response = backend.send(exchange, &mut link, request).await?;
    Ok((link, response))
}

async fn rejoin(exchange: &Exchange, session: &Session, merged: &Merged, backend: &Backend) -> Result<Link, Failure> {
    if exchange.shared().rejoins.has_ended(merged) || all_others_have_ended(exchange, session, backend).await {
        return Err(Failure::SessionEnded);
    }
    let hello = Outgoing::own(exchange, "initialize", &merged.params.to_string());
    let (mut link, answer) = greet(exchange, backend, &hello).await?;
    let result = answer.result().ok_or_else(|| answer.failure("initialize"))?;
    if result.get("protocolVersion") != merged.params.get("protocolVersion") {
        hang_up(exchange, backend, link).await;
        return Err(Failure::Unreadable("it does not speak this session's protocol version".into()));
    }
    let joined = link.clone();
    let ready = Outgoing::own(exchange, "notifications/initialized", "{}");
    backend.send(exchange, &mut link, &ready).await?.into_body().discard();
    backend.forget_catalogues();
    tracing::info!(route = exchange.route.key, backend = backend.config.name, "the backend has rejoined a session");
    Ok(joined)
}

/// Tells a session that the client ended, through any replica, from one that a single backend has lost.
async fn all_others_have_ended(exchange: &Exchange, session: &Session, except: &Backend) -> bool {
    let ping = Outgoing::own(exchange, "ping", "{}");
    let mut asking = Vec::new();
    for backend in exchange.route.backends.iter().filter(|backend| backend.index != except.index) {
        let Some(mut link) = exchange.shared().rejoins.link(session, backend).filter(|link| link.session.is_some())
        else {
            continue;
        };
        let ping = &ping;
        asking.push(async move {
            let wait = backend.patience(exchange, Topic::Other) / 4;
            let sent = tokio::time::timeout(wait, backend.send(exchange, &mut link, ping));
            matches!(sent.await.map(|sent| sent.map(|response| response.into_body().discard())), Ok(Err(Failure::Gone)))
        });
    }
    !asking.is_empty() && futures_util::future::join_all(asking).await.into_iter().all(|gone| gone)
}

/// Ends a backend's session, if it will listen.
pub async fn hang_up(exchange: &Exchange, backend: &Backend, mut link: Link) {
    if link.session.is_some() {
        let request = Outgoing { asker: Asker::Gateway, ..Outgoing::new(HttpMethod::DELETE, "") };
        let wait = backend.patience(exchange, Topic::Other);
        if let Ok(Ok(response)) = tokio::time::timeout(wait, backend.send(exchange, &mut link, &request)).await {
            response.into_body().discard();
        }
    }
}
