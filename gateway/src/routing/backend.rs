//! One backend of a route: its addresses, and what is remembered of how it has answered.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering},
    },
    time::Instant,
};

use foldhash::HashSet;
use http::uri::PathAndQuery;
use mcpgate_policy::{
    Kind,
    config::{self, Credentials},
};
use parking_lot::Mutex;

use crate::{
    base::{clip, seal::Affinity},
    net::{client::Destination, redirect},
};

const PODS_TO_TRY: usize = 3;
const MAX_WARNINGS: usize = 1000;

/// One MCP server, or plain service, behind a route. The `upstream` layer sends to it.
pub struct Backend {
    pub index: usize,
    pub config: config::Backend,
    pub path: PathAndQuery,
    /// The same path with its final slash added or removed.
    other_path: Option<PathAndQuery>,
    /// Every address, with whether it takes new work.
    destinations: Vec<(Arc<Destination>, bool)>,
    /// The cluster address of its Service.
    cluster: Option<Arc<Destination>>,
    pub state: Arc<BackendState>,
    /// The authorization server of a backend with `oauth`.
    pub provider: Option<Arc<mcpgate_login::Provider>>,
}

/// What has been learnt about a backend. It is kept when only the backend's pods change.
#[derive(Default)]
pub struct BackendState {
    pub serial: u64,
    /// Raised when the backend's lists change. Catalogues from an earlier epoch are stale.
    pub epoch: AtomicU64,
    turn: AtomicUsize,
    pub timed_out: Mutex<Option<Instant>>,
    pub answered: Mutex<Option<Instant>>,
    /// A bit for each kind of request on which it last timed out.
    pub slow_topics: AtomicU8,
    /// A request is running on in the background, to learn whether it has recovered.
    pub probing: AtomicBool,
    /// It has redirected the gateway to its other path.
    pub moved: AtomicBool,
    warned: Mutex<HashSet<(&'static str, Box<str>)>>,
}

impl Backend {
    pub fn new(index: usize, config: &config::Backend, old: Option<&Self>) -> Result<Self, &'static str> {
        let (named, path) = Destination::parse(&config.url, &config.tls)?;
        let named = config.headers.set.get("host").map_or(Ok(named.clone()), |host| named.with_host(host))?;
        let named = config.client_certificate.as_ref().map_or(Ok(named.clone()), |it| named.with_certificate(it))?;
        let cluster = config.cluster_address.map(|address| named.at(address));
        let destinations = match &config.endpoints {
            Some(pods) => pods.iter().map(|pod| (named.at(pod.address), pod.ready)).collect(),
            None => vec![(named, true)],
        };
        let same = |old: &&Self| {
            let (endpoints, cluster_address) = (config.endpoints.clone(), config.cluster_address);
            config::Backend { endpoints, cluster_address, ..old.config.clone() } == *config
        };
        let fresh = || Arc::new(BackendState { serial: crate::base::serial(), ..BackendState::default() });
        let state = old.filter(same).map_or_else(fresh, |old| old.state.clone());
        let provider = old.filter(same).map_or_else(|| super::provider::new(config), |old| Ok(old.provider.clone()))?;
        let other_path = redirect::other_path(&path);
        Ok(Self { index, config: config.clone(), other_path, path, destinations, cluster, state, provider })
    }

    /// The prefix of this kind of item. Resources have none, since their URIs stay as the server wrote them.
    pub fn prefix(&self, kind: Kind) -> &str {
        if kind == Kind::Resource { "" } else { &self.config.prefix }
    }

    /// Whether the backend is told who the caller is, and so may offer each caller different lists.
    pub fn knows_callers(&self) -> bool {
        !self.config.claim_headers.is_empty()
            || self.provider.is_some()
            || matches!(self.config.credentials, Some(Credentials::Passthrough | Credentials::TokenExchange(_)))
    }

    pub fn forget_catalogues(&self) {
        self.state.epoch.fetch_add(1, Ordering::Relaxed);
    }

    /// Whether this warning about one of its names has yet to be logged.
    pub fn is_new_warning(&self, warning: &'static str, name: &str) -> bool {
        let mut warned = self.state.warned.lock();
        warned.len() < MAX_WARNINGS && warned.insert((warning, clip(name).into()))
    }

    /// An affinity to no pod or session in particular.
    pub fn any_pod(&self) -> Affinity {
        Affinity { backend: self.config.name.clone(), ..Affinity::default() }
    }

    pub fn mcp_path(&self, moved: bool) -> &PathAndQuery {
        self.other_path.as_ref().filter(|_| moved).unwrap_or(&self.path)
    }

    /// Whether it has timed out and answered no one since.
    pub fn is_silent(&self) -> bool {
        self.state.timed_out.lock().is_some()
    }

    /// The addresses to try: the affinity's pod if it is still one of the backend's, or else a few ready ones in turn.
    /// With `may_use_cluster`, the Service's cluster address takes the place of any pod that the affinity does not name.
    pub fn candidates(
        &self,
        affinity: &Affinity,
        may_use_cluster: bool,
    ) -> impl Iterator<Item = &Arc<Destination>> + use<'_> {
        let endpoint = affinity.endpoint;
        let cluster =
            self.cluster.as_ref().filter(|it| may_use_cluster && (endpoint.is_none() || endpoint == it.address));
        let eligible = self.destinations.iter().filter(move |(destination, ready)| match endpoint {
            Some(_) => destination.address == endpoint,
            None => *ready,
        });
        let count = if cluster.is_some() { 0 } else { eligible.clone().count() };
        let turn = if count > 1 { self.state.turn.fetch_add(1, Ordering::Relaxed) % count } else { 0 };
        let pods = eligible.cycle().skip(turn).take(count.min(PODS_TO_TRY)).map(|(destination, _)| destination);
        cluster.into_iter().chain(pods)
    }
}
