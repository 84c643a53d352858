//! One backend of a route: choosing a pod, sending to it, and what to say when that fails.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use foldhash::HashSet;
use http::{HeaderValue, Method, Response, StatusCode, header, uri::PathAndQuery};
use mcpgate_policy::{
    Kind,
    config::{self, Credentials},
};
use parking_lot::Mutex;

use super::{Outgoing, cookies, credentials, headers, lag::Lag, query, redirect};
use crate::{
    body::Body,
    client::{self, Destination},
    exchange::Exchange,
    json,
    parse::mirrored::MCP_SESSION,
    refusal::{Refusal, code},
    seal::Link,
};

/// On a route with several backends, how long one that timed out is not asked.
const REST: Duration = Duration::from_secs(3);
const PODS_TO_TRY: usize = 3;
const MAX_SESSION_BYTES: usize = 1024;
const MAX_WARNINGS: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Unreachable(#[from] client::Error),
    #[error("it has no ready pod")]
    NoPod,
    #[error("it did not answer within {0:?}")]
    Timeout(Duration),
    #[error("it timed out a moment ago")]
    Resting,
    /// The pod or its session is no more. The request did not run.
    #[error("the pod or the session has gone")]
    Gone,
    /// On a route with several backends: every one of them has ended the session.
    #[error("the session has ended")]
    SessionEnded,
    /// It turned the client's revision down, perhaps with an error that names its own, as JSON text.
    #[error("it does not speak this protocol version")]
    Revision(Option<String>),
    #[error("{0}")]
    Credentials(String),
    #[error("{0}")]
    Unreadable(String),
}

impl From<json::Error> for Failure {
    /// The error could quote a key of the answer, which the caller may have no right to.
    fn from(error: json::Error) -> Self {
        Self::Unreadable(match error {
            json::Error::Ambiguous(_) => "its answer has a repeated key".into(),
            _ => format!("its answer is not a JSON-RPC message: {error}"),
        })
    }
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Unreadable("its answer broke off".into())
    }
}

impl Failure {
    pub fn too_large(limit: usize) -> Self {
        Self::Unreadable(format!("its answer is larger than the limit of {limit} bytes"))
    }
}

pub struct Backend {
    pub index: usize,
    pub config: config::Backend,
    pub path: PathAndQuery,
    /// The same path with its final slash added or removed.
    other_path: Option<PathAndQuery>,
    /// Every address, with whether it takes new work.
    destinations: Vec<(Arc<Destination>, bool)>,
    pub standing: Arc<Standing>,
}

/// What is remembered of a backend for as long as only its pods change.
#[derive(Default)]
pub struct Standing {
    pub serial: u64,
    /// Catalogues of another epoch are stale.
    pub epoch: AtomicU64,
    turn: AtomicUsize,
    timed_out: Mutex<Option<Instant>>,
    answered: Mutex<Option<Instant>>,
    pub(super) lag: Lag,
    /// It has redirected the gateway to its other path.
    moved: AtomicBool,
    warned: Mutex<HashSet<(&'static str, Box<str>)>>,
}

impl Backend {
    pub fn new(index: usize, config: &config::Backend, old: Option<&Self>) -> Result<Self, &'static str> {
        let (named, path) = Destination::parse(&config.url, &config.tls)?;
        let named = config.headers.set.get("host").map_or(Ok(named.clone()), |host| named.with_host(host))?;
        let destinations = match &config.endpoints {
            Some(pods) => pods.iter().map(|pod| (named.at(pod.address), pod.ready)).collect(),
            None => vec![(named, true)],
        };
        let same =
            |old: &&Self| config::Backend { endpoints: config.endpoints.clone(), ..old.config.clone() } == *config;
        let fresh = || Arc::new(Standing { serial: crate::serial(), ..Standing::default() });
        let standing = old.filter(same).map_or_else(fresh, |old| old.standing.clone());
        Ok(Self {
            index,
            config: config.clone(),
            other_path: redirect::other_path(&path),
            path,
            destinations,
            standing,
        })
    }

    /// Resource URIs stay as their server wrote them.
    pub fn prefix(&self, kind: Kind) -> &str {
        if kind == Kind::Resource { "" } else { &self.config.prefix }
    }

    /// Whether it is told who calls, and so may offer each caller something else.
    pub fn knows_callers(&self) -> bool {
        !self.config.claim_headers.is_empty()
            || matches!(self.config.credentials, Some(Credentials::Passthrough | Credentials::TokenExchange(_)))
    }

    pub fn forget_catalogues(&self) {
        self.standing.epoch.fetch_add(1, Ordering::Relaxed);
    }

    /// Whether this warning about one of its names has yet to be logged.
    pub fn is_news(&self, warning: &'static str, name: &str) -> bool {
        let mut warned = self.standing.warned.lock();
        warned.len() < MAX_WARNINGS && warned.insert((warning, crate::clip(name).into()))
    }

    /// A link to no pod or session in particular.
    pub fn any_pod(&self) -> Link {
        Link { backend: self.config.name.clone(), ..Link::default() }
    }

    /// Sends an MCP request along a link, and completes the link with the pod and the session that answered.
    pub async fn send(
        &self,
        exchange: &Exchange,
        link: &mut Link,
        request: &Outgoing,
    ) -> Result<Response<Body>, Failure> {
        let (moved, pod) = (self.standing.moved.load(Ordering::Relaxed), link.endpoint);
        let mut response = self.dispatch(exchange, link, request, self.mcp_path(moved)).await?;
        if response.status().is_redirection() && self.asks_for_other_path(exchange, moved, &response) {
            std::mem::take(response.body_mut()).discard();
            link.endpoint = pod;
            response = Box::pin(self.dispatch(exchange, link, request, self.mcp_path(!moved))).await?;
            if !response.status().is_redirection() {
                self.standing.moved.store(!moved, Ordering::Relaxed);
            }
        }
        let status = response.status();
        if link.session.is_some() && denies_session(&mut response).await? {
            // A server without a GET stream may answer 404 too, and a 400 may be about anything.
            let is_certain = status == StatusCode::NOT_FOUND && request.method != Method::GET;
            if is_certain || Box::pin(self.has_lost(exchange, link.clone())).await? {
                return Err(Failure::Gone);
            }
        }
        if status.is_redirection() {
            return Err(Failure::Unreadable(format!(
                "it answered HTTP {status}, and redirects are not followed, except to add or remove the final slash"
            )));
        }
        if let Some(session) = response.headers().get(&MCP_SESSION) {
            let session = session.to_str().ok().filter(|session| session.len() <= MAX_SESSION_BYTES);
            let unfit =
                || Failure::Unreadable(format!("its session id is not ASCII of at most {MAX_SESSION_BYTES} bytes"));
            if link.session.is_none() {
                link.cookies = cookies::set_by(response.headers());
            }
            session.ok_or_else(unfit)?.clone_into(link.session.get_or_insert_default());
        }
        Ok(response)
    }

    fn mcp_path(&self, moved: bool) -> &PathAndQuery {
        self.other_path.as_ref().filter(|_| moved).unwrap_or(&self.path)
    }

    fn asks_for_other_path(&self, exchange: &Exchange, moved: bool, response: &Response<Body>) -> bool {
        let host = self.config.headers.set.get("host").map(String::as_str);
        query::append(exchange, self, self.mcp_path(moved))
            .is_some_and(|sent| redirect::changes_only_slash(&self.config.url, host, &sent, response))
    }

    async fn has_lost(&self, exchange: &Exchange, mut link: Link) -> Result<bool, Failure> {
        let ping = async {
            let request = Outgoing::own(exchange, "ping", "{}");
            let path = self.mcp_path(self.standing.moved.load(Ordering::Relaxed));
            let mut response = self.dispatch(exchange, &mut link, &request, path).await?;
            let lost = denies_session(&mut response).await;
            response.into_body().discard();
            lost
        };
        self.in_time(exchange, ping).await
    }

    /// Whether it has timed out and answered no one since.
    pub fn is_silent(&self) -> bool {
        self.standing.timed_out.lock().is_some()
    }

    pub(super) async fn dispatch(
        &self,
        exchange: &Exchange,
        link: &mut Link,
        request: &Outgoing,
        path: &PathAndQuery,
    ) -> Result<Response<Body>, Failure> {
        if exchange.route.is_merged() && self.standing.timed_out.lock().is_some_and(|at| at.elapsed() < REST) {
            return Err(Failure::Resting);
        }
        let credential = credentials::header(exchange, self).await?;
        let too_long = || Failure::Unreadable("its URL would be too long with the client's query".into());
        let path = query::append(exchange, self, path).ok_or_else(too_long)?;
        let pinned = link.endpoint.is_some();
        let mut failure = if pinned { Failure::Gone } else { Failure::NoPod };
        for destination in self.candidates(link) {
            let mut headers = headers::to_backend(exchange, self, request);
            headers.extend(credential.clone());
            if let Some(session) = link.session.as_deref().and_then(|id| HeaderValue::from_str(id).ok()) {
                headers.insert(&MCP_SESSION, session);
                link.cookies.iter().for_each(|cookies| cookies::add(cookies, &mut headers));
            }
            match destination.send(request.method.clone(), path.clone(), headers, request.body.clone()).await {
                // The client's token was good. Passing this on would send it to log in again, for nothing.
                Ok(response) if response.status() == StatusCode::UNAUTHORIZED => {
                    credentials::refused(exchange, self);
                    return Err(Failure::Credentials("it refused the gateway's credentials".into()));
                }
                Ok(response) => {
                    if exchange.route.is_merged() {
                        *self.standing.answered.lock() = Some(Instant::now());
                        *self.standing.timed_out.lock() = None;
                    }
                    link.endpoint = destination.address;
                    return Ok(response);
                }
                Err(client::Error::Connect(error)) if pinned && error.kind() == io::ErrorKind::ConnectionRefused => {}
                Err(error @ client::Error::Connect(_)) => failure = error.into(),
                Err(error) => return Err(error.into()),
            }
        }
        Err(failure)
    }

    /// The link's pod, if it is still one of the backend's; or else a few ready ones, in turn.
    fn candidates(&self, link: &Link) -> impl Iterator<Item = &Arc<Destination>> + use<'_> {
        let endpoint = link.endpoint;
        let eligible = self.destinations.iter().filter(move |(destination, ready)| match endpoint {
            Some(_) => destination.address == endpoint,
            None => *ready,
        });
        let count = eligible.clone().count();
        let turn = if count > 1 { self.standing.turn.fetch_add(1, Ordering::Relaxed) % count } else { 0 };
        eligible.cycle().skip(turn).take(count.min(PODS_TO_TRY)).map(|(destination, _)| destination)
    }

    /// Bounds work that should be quick.
    pub async fn in_time<T>(
        &self,
        exchange: &Exchange,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limits = exchange.limits();
        let limit = if exchange.route.is_merged() { limits.fanout_timeout } else { limits.backend_timeout };
        tokio::time::timeout(limit, work).await.unwrap_or(Err(Failure::Timeout(limit)))
    }

    /// The answer that makes a client fall back (2026-07-28, Streamable HTTP, "Backward Compatibility").
    pub fn refuses_revision(&self, error: Option<String>) -> Refusal {
        let why = format!("The backend {} does not speak this protocol version: use initialize", self.config.name);
        let mut refusal = Refusal::failed(StatusCode::BAD_REQUEST, why);
        (refusal.0.code, refusal.0.relayed) = (code::INVALID_REQUEST, error);
        refusal
    }

    /// Logs and counts a failure, and gives the answer for the client, which names no address.
    pub fn failed(&self, exchange: &Exchange, failure: Failure) -> Refusal {
        let name = &self.config.name;
        let (status, cause) = match &failure {
            Failure::SessionEnded => return Refusal::unknown_session(),
            Failure::Revision(error) => return self.refuses_revision(error.clone()),
            Failure::Gone if exchange.session.is_some() && !exchange.route.is_merged() => {
                return Refusal::unknown_session();
            }
            Failure::Gone | Failure::Unreachable(_) => (StatusCode::BAD_GATEWAY, "unreachable"),
            Failure::NoPod => (StatusCode::SERVICE_UNAVAILABLE, "unreachable"),
            Failure::Resting => (StatusCode::SERVICE_UNAVAILABLE, "timeout"),
            Failure::Timeout(_) => (StatusCode::GATEWAY_TIMEOUT, "timeout"),
            Failure::Credentials(_) => (StatusCode::BAD_GATEWAY, "credentials"),
            Failure::Unreadable(_) => (StatusCode::BAD_GATEWAY, "unreadable"),
        };
        let silent = matches!(&failure, Failure::Unreachable(client::Error::Connect(error)) if error.kind() == io::ErrorKind::TimedOut);
        // One caller's slow request must not take a backend away from those whom it is answering.
        let answering = self.standing.answered.lock().is_some_and(|at| at.elapsed() < exchange.limits().fanout_timeout);
        if !answering && (silent || matches!(failure, Failure::Timeout(_))) {
            *self.standing.timed_out.lock() = Some(Instant::now());
        }
        exchange.route.metrics.backend_failure(name, cause);
        if crate::may_warn() {
            tracing::warn!(
                route = exchange.route.key,
                backend = name,
                error = failure.to_string(),
                "the backend failed"
            );
        }
        Refusal::failed(
            status,
            match failure {
                Failure::Unreachable(_) => format!("The backend {name} is out of reach"),
                _ => format!("The backend {name} failed: {failure}"),
            },
        )
    }
}

/// The specification asks for 404 when a session is unknown, but servers built on the SDKs' examples answer 400.
async fn denies_session(response: &mut Response<Body>) -> Result<bool, Failure> {
    const LIMIT: usize = 64 << 10;
    if response.status() != StatusCode::BAD_REQUEST {
        return Ok(response.status() == StatusCode::NOT_FOUND);
    }
    let start = response.body_mut().read(LIMIT).await?;
    if !start.whole {
        return Err(Failure::too_large(LIMIT));
    }
    let text = String::from_utf8_lossy(&start.bytes).to_lowercase();
    *response.body_mut() = Body::whole(start.bytes);
    response.headers_mut().remove(header::CONTENT_LENGTH);
    Ok(["no valid session", "invalid session", "missing session", "session not found"]
        .iter()
        .any(|it| text.contains(it)))
}
