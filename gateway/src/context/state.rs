//! The state of one gateway process, which all its requests share.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::AtomicBool},
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{caches::Caches, staleness::Staleness};
use crate::{
    base::{CacheSizes, Options, budget::Budget},
    identity::TokenCache,
    net::client::PublicClient,
    routing::Table,
    telemetry::{audit_log::AuditLog, metrics::Metrics, trace::Tracer},
};

/// What all requests share.
pub struct GatewayState {
    pub options: Options,
    /// The URL at which clients reach the gateway, without a final slash.
    pub public_url: String,
    /// Empty until the first configuration.
    pub table: ArcSwapOption<Table>,
    pub staleness: Staleness,
    pub tokens: TokenCache,
    pub caches: Caches,
    pub budget: Budget,
    pub store: Option<Arc<mcpgate_store::Store>>,
    /// Present if there is a store.
    pub login: Option<mcpgate_login::Server>,
    pub audit: Option<AuditLog>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Tracer>,
    /// Readiness fails, but requests are still taken.
    pub stopping: AtomicBool,
    /// No more requests are taken, and idle streams close.
    pub draining: CancellationToken,
    /// The key that seals ids when the configuration has none. Its lock also makes configurations apply one at a time.
    pub own_key: Mutex<[u8; 32]>,
}

impl GatewayState {
    pub fn new(options: Options, address: SocketAddr, workers: usize, control: &Handle) -> Result<Self, String> {
        let scheme = if options.tls_cert.is_some() { "https" } else { "http" };
        let public_url = options.public_url.clone().filter(|url| !url.is_empty());
        let public_url = public_url.unwrap_or_else(|| format!("{scheme}://{address}")).trim_end_matches('/').to_owned();
        let plain = |url: url::Url| ["http", "https"].contains(&url.scheme()) && url.username().is_empty();
        if !public_url.parse().is_ok_and(plain) || public_url.contains(['?', '#', ' ']) || !public_url.is_ascii() {
            return Err("--public-url must be an http or https URL with no user, query or fragment".into());
        }
        let metrics = Arc::new(Metrics::default());
        if options.audit_required && options.audit_log == "off" {
            return Err("--audit-required needs an audit log, but --audit-log is off".into());
        }
        let audit =
            AuditLog::open(&options.audit_log, workers, options.audit_required, metrics.audit_records_lost.clone())
                .map_err(|error| format!("--audit-log {}: {error}", options.audit_log))?;
        let endpoint = options.otlp_endpoint.as_deref().filter(|url| !url.is_empty());
        let tracer = endpoint.map(|url| Tracer::new(url, options.trace_ratio, control.clone())).transpose()?;
        let store = super::store::open(&options.store, &metrics, control)?;
        let login = store.clone().map(|store| mcpgate_login::Server::new(&public_url, store, Arc::new(PublicClient)));
        let mut own_key = [0; 32];
        aws_lc_rs::rand::fill(&mut own_key).map_err(|_| "the system gives no random numbers")?;
        Ok(Self {
            tokens: TokenCache::new(CacheSizes::within(&options.limits).tokens),
            budget: Budget::new(options.limits.max_buffered_bytes),
            options,
            public_url,
            table: ArcSwapOption::empty(),
            staleness: Staleness::default(),
            caches: Caches::default(),
            store,
            login,
            audit,
            metrics,
            tracer,
            stopping: false.into(),
            draining: CancellationToken::new(),
            own_key: own_key.into(),
        })
    }
}
