//! A running gateway: starting it, giving it configurations, and stopping it.

use std::{
    collections::HashSet,
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use mcpgate_policy::config::Config;
use parking_lot::Mutex;
use tokio::{net::TcpListener, runtime::Handle, sync::mpsc};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    Options, audit,
    authenticate::TokenCache,
    catalogue::Catalogues,
    decide::AnswerCache,
    forward::ExchangeCache,
    merge::{Rejoins, Rosters},
    metrics::Metrics,
    seal::Keyring,
    server,
    table::Table,
    tls::Certificate,
    trace::Tracer,
};

const DEFAULT_PORT: u16 = 8080;
/// How often caches are swept and the TLS certificate is read again.
const HOUSEKEEPING: Duration = Duration::from_secs(10);

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

/// Why a configuration was not taken. The one before it stays in force.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Rejected(&'static str);

/// What all requests share.
pub(crate) struct Shared {
    pub options: Options,
    /// Without a final slash.
    pub public_url: String,
    /// Empty until the first configuration.
    pub table: ArcSwapOption<Table>,
    pub tokens: TokenCache,
    pub exchanged: ExchangeCache,
    pub catalogues: Catalogues,
    pub pdp_answers: AnswerCache,
    pub rejoins: Rejoins,
    pub rosters: Rosters,
    pub audit: Option<audit::Sink>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Tracer>,
    /// Readiness fails, but requests are still taken.
    pub stopping: AtomicBool,
    /// No more requests are taken, and idle streams close.
    pub draining: CancellationToken,
    /// Seals ids when the configuration has no key. The lock puts configurations in order.
    own_key: Mutex<[u8; 32]>,
}

/// A gateway on threads of its own. Dropping it stops it at once; [`stop`](Self::stop) lets calls finish.
pub struct Gateway {
    shared: Arc<Shared>,
    address: SocketAddr,
    admin_address: Option<SocketAddr>,
    connections: TaskTracker,
    _halt: DropGuard,
}

impl Gateway {
    /// Binds the ports. The gateway answers 503, and is not ready, until it gets a configuration.
    pub fn start(options: Options) -> Result<Self, StartError> {
        Self::try_start(options).map_err(StartError)
    }

    fn try_start(options: Options) -> Result<Self, String> {
        // Container runtimes start processes with a soft limit of 1024.
        if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let halt = CancellationToken::new();
        let guard = halt.clone().drop_guard();
        let spawn =
            |name| server::spawn_runtime(name, &halt).map_err(|error| format!("cannot start a thread: {error}"));
        let control = spawn("control".into())?;
        let (listener, address) = bind(&control, options.listen.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into()))?;
        let (admin, admin_address) = options.admin_listen.map(|address| bind(&control, address)).transpose()?.unzip();
        let files = options.tls_cert.as_deref().zip(options.tls_key.as_deref());
        let certificate = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        let tls = certificate.as_ref().map(Certificate::server_config).transpose()?.map(|it| Arc::new(it).into());
        let workers =
            options.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)).max(1);
        let shared = Arc::new(Shared::new(options, address, workers, &control)?);

        let mut inboxes = Vec::new();
        for number in 0..workers {
            let (sender, inbox) = mpsc::unbounded_channel();
            spawn(format!("worker-{number}"))?.spawn(server::work(shared.clone(), Option::clone(&tls), inbox));
            inboxes.push(sender);
        }
        let connections = TaskTracker::new();
        let accept = server::accept(shared.clone(), listener, inboxes, connections.clone());
        connections.spawn_on(shared.draining.clone().run_until_cancelled_owned(accept), &control);
        admin.into_iter().for_each(|listener| drop(control.spawn(server::admin::serve(shared.clone(), listener))));
        control.spawn(keep_house(shared.clone(), certificate));
        Ok(Self { shared, address, admin_address, connections, _halt: guard })
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    pub fn configurator(&self) -> Configurator {
        Configurator(self.shared.clone())
    }

    /// Fails readiness, keeps serving for the drain delay, then closes idle streams and waits for calls under way.
    pub async fn stop(self) {
        let (shared, options) = (self.shared.clone(), &self.shared.options);
        shared.stopping.store(true, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_secs(options.drain_delay_seconds)).await;
        shared.draining.cancel();
        self.connections.close();
        let timeout = Duration::from_secs(options.drain_timeout_seconds);
        if tokio::time::timeout(timeout, self.connections.wait()).await.is_err() {
            tracing::warn!(
                connections = self.connections.len(),
                "cutting the calls that outlasted --drain-timeout-seconds"
            );
        }
        tokio::task::spawn_blocking(move || shared.tracer.iter().for_each(Tracer::close)).await.ok();
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.shared.audit.iter().for_each(audit::Sink::close);
    }
}

/// Gives a gateway its configurations.
#[derive(Clone)]
pub struct Configurator(Arc<Shared>);

impl Configurator {
    /// Puts a configuration in force, all at once. `version` names it in audit records. Without session keys, ids are
    /// sealed with a key that only this process has.
    pub fn apply(&self, version: &str, config: &Config) -> Result<(), Rejected> {
        let shared = &self.0;
        let own_key = shared.own_key.lock();
        let given = config.session_keys.iter().map(|key| key.expose().as_bytes());
        let keyring = Keyring::new(given.chain(config.session_keys.is_empty().then_some(own_key.as_slice())));
        shared.metrics.config_update(keyring.is_ok());
        let keyring = keyring.map_err(|_| Rejected("cannot derive a key from a session key"))?;
        let old = shared.table.load_full();
        let table = Arc::new(Table::build(shared, version, config, keyring, old.as_deref()));
        shared.table.store(Some(table.clone()));
        old.into_iter().for_each(|old| old.retire(&table));
        shared.metrics.routes.set(table.routes.len() as i64);
        Ok(())
    }
}

impl Shared {
    fn new(options: Options, address: SocketAddr, workers: usize, control: &Handle) -> Result<Self, String> {
        let scheme = if options.tls_cert.is_some() { "https" } else { "http" };
        let public_url = options.public_url.clone().filter(|url| !url.is_empty());
        let public_url = public_url.unwrap_or_else(|| format!("{scheme}://{address}")).trim_end_matches('/').to_owned();
        let plain = |url: url::Url| ["http", "https"].contains(&url.scheme()) && url.username().is_empty();
        if !public_url.parse().is_ok_and(plain) || public_url.contains(['?', '#', ' ']) || !public_url.is_ascii() {
            return Err("--public-url must be an http or https URL with no user, query or fragment".into());
        }
        let metrics = Arc::new(Metrics::default());
        let audit = audit::Sink::open(&options.audit_log, workers, metrics.audit_records_lost.clone())
            .map_err(|error| format!("--audit-log {}: {error}", options.audit_log))?;
        let endpoint = options.otlp_endpoint.as_deref().filter(|url| !url.is_empty());
        let tracer = endpoint.map(|url| Tracer::new(url, options.trace_ratio, control.clone())).transpose()?;
        let mut own_key = [0; 32];
        aws_lc_rs::rand::fill(&mut own_key).map_err(|_| "the system gives no random numbers")?;
        Ok(Self {
            options,
            public_url,
            table: ArcSwapOption::empty(),
            tokens: <_>::default(),
            exchanged: <_>::default(),
            catalogues: <_>::default(),
            pdp_answers: <_>::default(),
            rejoins: <_>::default(),
            rosters: <_>::default(),
            audit,
            metrics,
            tracer,
            stopping: false.into(),
            draining: CancellationToken::new(),
            own_key: own_key.into(),
        })
    }
}

fn bind(runtime: &Handle, address: SocketAddr) -> Result<(TcpListener, SocketAddr), String> {
    let _entered = runtime.enter();
    let bound = || -> io::Result<_> {
        let listener = TcpListener::from_std(server::bind(address)?)?;
        listener.local_addr().map(|local| (listener, local))
    };
    bound().map_err(|error| format!("cannot listen on {address}: {error}"))
}

async fn keep_house(shared: Arc<Shared>, certificate: Option<Arc<Certificate>>) {
    loop {
        tokio::time::sleep(HOUSEKEEPING).await;
        certificate.iter().for_each(|certificate| certificate.reload());
        let issuers: HashSet<_> =
            shared.table.load().iter().flat_map(|it| it.issuers.values()).map(|it| it.serial).collect();
        shared.tokens.sweep(|serial| issuers.contains(&serial));
        shared.exchanged.sweep();
        shared.catalogues.sweep();
    }
}
