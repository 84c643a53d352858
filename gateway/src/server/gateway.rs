//! A running gateway: starting it, giving it configurations, and stopping it.

use std::{
    collections::HashSet,
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use mcpgate_policy::config::Config;
use tokio::{net::TcpListener, runtime::Handle, sync::mpsc};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use super::{admin, listen};
use crate::{
    base::{Options, seal::Keyring},
    context::GatewayState,
    net::{socket, tls::Certificate},
    routing::{Environment, Table},
    telemetry::{audit_log::AuditLog, trace::Tracer},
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

/// A gateway on threads of its own. Dropping it stops it at once; [`stop`](Self::stop) lets calls finish.
pub struct Gateway {
    gateway: Arc<GatewayState>,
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
            |name| listen::spawn_runtime(name, &halt).map_err(|error| format!("cannot start a thread: {error}"));
        let control = spawn("control".into())?;
        let (listener, address) = bind(&control, options.listen.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into()))?;
        let (admin, admin_address) = options.admin_listen.map(|address| bind(&control, address)).transpose()?.unzip();
        let files = options.tls_cert.as_deref().zip(options.tls_key.as_deref());
        let certificate = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        let tls = certificate.as_ref().map(Certificate::server_config).transpose()?.map(|it| Arc::new(it).into());
        let workers =
            options.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)).max(1);
        let gateway = Arc::new(GatewayState::new(options, address, workers, &control)?);

        let mut inboxes = Vec::new();
        for number in 0..workers {
            let (sender, inbox) = mpsc::unbounded_channel();
            spawn(format!("worker-{number}"))?.spawn(listen::work(gateway.clone(), Option::clone(&tls), inbox));
            inboxes.push(sender);
        }
        let connections = TaskTracker::new();
        let accept = listen::accept(gateway.clone(), listener, inboxes, connections.clone());
        connections.spawn_on(gateway.draining.clone().run_until_cancelled_owned(accept), &control);
        admin.into_iter().for_each(|listener| drop(control.spawn(admin::serve(gateway.clone(), listener))));
        control.spawn(housekeeping(gateway.clone(), certificate));
        control.spawn(maintain_store(gateway.clone()));
        Ok(Self { gateway, address, admin_address, connections, _halt: guard })
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    pub fn configurator(&self) -> Configurator {
        Configurator(self.gateway.clone())
    }

    /// Opens the audit log's file again, as log rotation needs. If that fails, records go on to the old file.
    pub fn reopen_audit_log(&self) {
        self.gateway.audit.iter().for_each(AuditLog::reopen);
    }

    /// Fails readiness, keeps serving for the drain delay, then closes idle streams and waits for calls under way.
    pub async fn stop(self) {
        let (gateway, options) = (self.gateway.clone(), &self.gateway.options);
        gateway.stopping.store(true, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_secs(options.drain_delay_seconds)).await;
        gateway.draining.cancel();
        self.connections.close();
        let timeout = Duration::from_secs(options.drain_timeout_seconds);
        if tokio::time::timeout(timeout, self.connections.wait()).await.is_err() {
            tracing::warn!(
                connections = self.connections.len(),
                "cutting the calls that outlasted --drain-timeout-seconds"
            );
        }
        tokio::task::spawn_blocking(move || gateway.tracer.iter().for_each(Tracer::close)).await.ok();
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.gateway.audit.iter().for_each(AuditLog::close);
    }
}

/// Gives a gateway its configurations.
#[derive(Clone)]
pub struct Configurator(pub(super) Arc<GatewayState>);

impl Configurator {
    pub(super) fn has_store(&self) -> bool {
        self.0.store.is_some()
    }

    /// Puts a configuration in force, all at once. `version` names it in audit records. Without session keys, ids are
    /// sealed with a key that only this process has.
    pub fn apply(&self, version: &str, config: &Config) -> Result<(), Rejected> {
        let gateway = &self.0;
        let own_key = gateway.own_key.lock();
        let given = config.session_keys.iter().map(|key| key.expose().as_bytes());
        let materials = given.chain(config.session_keys.is_empty().then_some(own_key.as_slice()));
        let keyring = Keyring::new(materials.clone()).ok().zip(mcpgate_store::Keyring::new(materials).ok());
        gateway.metrics.config_update(keyring.is_some());
        let (keyring, store_keys) = keyring.ok_or(Rejected("cannot derive a key from a session key"))?;
        if let Some(store) = &gateway.store {
            store.set_keys(store_keys);
        }
        let old = gateway.table.load_full();
        let environment = Environment {
            public_url: &gateway.public_url,
            allow_unauthenticated: gateway.options.allow_unauthenticated,
            has_store: gateway.store.is_some(),
            metrics: &gateway.metrics,
        };
        let table = Arc::new(Table::build(&environment, version, config, keyring, old.as_deref()));
        gateway.table.store(Some(table.clone()));
        old.into_iter().for_each(|old| old.retire(&table));
        gateway.metrics.routes.set(table.routes.len() as i64);
        Ok(())
    }
}

fn bind(runtime: &Handle, address: SocketAddr) -> Result<(TcpListener, SocketAddr), String> {
    let _entered = runtime.enter();
    let bound = || -> io::Result<_> {
        let listener = TcpListener::from_std(socket::bind(address)?)?;
        listener.local_addr().map(|local| (listener, local))
    };
    bound().map_err(|error| format!("cannot listen on {address}: {error}"))
}

async fn housekeeping(gateway: Arc<GatewayState>, certificate: Option<Arc<Certificate>>) {
    loop {
        tokio::time::sleep(HOUSEKEEPING).await;
        certificate.iter().for_each(|certificate| certificate.reload());
        let issuers: HashSet<_> =
            gateway.table.load().iter().flat_map(|it| it.issuers.values()).map(|it| it.serial).collect();
        gateway.tokens.sweep(|serial| issuers.contains(&serial));
        gateway.caches.sweep();
        gateway.budget.sweep();
    }
}

/// A task of its own, because a slow store must not hold up the rest of the housekeeping.
async fn maintain_store(gateway: Arc<GatewayState>) {
    let Some(store) = &gateway.store else { return };
    loop {
        tokio::time::sleep(HOUSEKEEPING).await;
        let is_used = gateway.table.load().iter().flat_map(|it| it.issuers.values()).any(|it| it.login.is_some());
        if is_used && let Err(error) = store.maintain().await {
            tracing::warn!(%error, "cannot save the store's key for the current session key");
        }
    }
}
