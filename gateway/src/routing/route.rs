//! A route, ready to serve. It never changes: a new configuration makes a new one.

use std::sync::Arc;

use http::StatusCode;
use mcpgate_policy::{CompiledPolicy, Engine, config};
use tokio_util::sync::CancellationToken;

use super::Backend;
use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
    },
    identity::{Issuer, Login},
    telemetry::metrics::RouteMetrics,
};

pub struct Route {
    /// `namespace/name`.
    pub key: String,
    /// Tells this route's cached answers from those of its predecessors.
    pub serial: u64,
    /// The version of the configuration that brought it.
    pub version: Arc<str>,
    pub config: Arc<config::Route>,
    pub public_url: String,
    /// Absent when callers are anonymous.
    pub issuers: Option<Vec<Arc<Issuer>>>,
    /// Present when the gateway is the route's authorization server.
    pub login: Option<Login>,
    pub policies: Vec<Arc<CompiledPolicy>>,
    pub engine: Engine,
    pub backends: Vec<Backend>,
    /// What to tell callers when the route cannot serve.
    pub unavailable: Option<&'static str>,
    pub metrics: Arc<RouteMetrics>,
    /// Cancelled once the table holds another route under this key, or none.
    pub replaced: CancellationToken,
}

impl Route {
    pub fn check_available(&self) -> Result<(), Refusal> {
        let refuse =
            |why| Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, code::INTERNAL, Reason::RouteUnavailable, why));
        self.unavailable.map_or(Ok(()), refuse)
    }

    /// Whether the gateway keeps the client's session itself, and joins backends to it. A single backend with `oauth`
    /// needs that too, because it joins only once the caller has connected.
    pub fn is_merged(&self) -> bool {
        self.backends.len() > 1 || self.backends.iter().any(|backend| backend.provider.is_some())
    }

    pub fn backend(&self, index: usize) -> Result<&Backend, Refusal> {
        self.backends
            .get(index)
            .ok_or_else(|| Refusal::failed(StatusCode::BAD_GATEWAY, "The route has no such backend"))
    }

    pub fn backend_named(&self, name: &str) -> Option<&Backend> {
        self.backends.iter().find(|backend| backend.config.name == name)
    }

    /// Whether the two accept the same tokens.
    pub fn has_issuers_of(&self, other: &Self) -> bool {
        let same = |(ours, theirs): (&Vec<_>, &Vec<_>)| same_items(ours, theirs);
        self.issuers.is_some() == other.issuers.is_some()
            && self.issuers.as_ref().zip(other.issuers.as_ref()).is_none_or(same)
            && self.public_url == other.public_url
    }

    /// Whether a backend's index means the same server in both.
    pub fn has_backends_of(&self, other: &Self) -> bool {
        let servers = |route: &'_ Self| -> Vec<_> {
            route.backends.iter().map(|backend| (backend.config.name.clone(), backend.config.url.clone())).collect()
        };
        servers(self) == servers(other)
    }

    /// Whether every caller gets the same lists from both.
    pub fn has_lists_of(&self, other: &Self) -> bool {
        let same_view = |(a, b): (&config::Backend, &config::Backend)| {
            (&a.prefix, &a.expose, &a.modes, &a.headers, &a.forward_query)
                == (&b.prefix, &b.expose, &b.modes, &b.headers, &b.forward_query)
        };
        same_items(&self.policies, &other.policies)
            && self.has_backends_of(other)
            && self.config.backends.iter().zip(&other.config.backends).all(same_view)
    }
}

pub fn same_items<T>(a: &[Arc<T>], b: &[Arc<T>]) -> bool {
    a.iter().map(Arc::as_ptr).eq(b.iter().map(Arc::as_ptr))
}
