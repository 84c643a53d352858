//! Building a table from a configuration. Whatever has not changed is carried over with its caches, and a fault in
//! one route closes that route alone.

use std::sync::Arc;

use foldhash::HashMap;
use mcpgate_policy::{
    CompiledPolicy, Engine,
    config::{self, Auth, Config},
};

use super::{Backend, Route, Table, challenge::split_url, index::Index, route::same_items};
use crate::{
    base::seal::Keyring,
    identity::{Issuer, Login},
    telemetry::metrics::Metrics,
};

const BROKEN: &str = "This route is not available: its status, or the gateway's log, says why";
const NEEDS_FLAG: &str =
    "This route has allowUnauthenticated, but the gateway was not started with --allow-unauthenticated";
const NEEDS_STORE: &str = "This route has a login, but the gateway was not started with --store-url";

/// What routes are built with, besides the configuration.
pub struct Environment<'a> {
    pub public_url: &'a str,
    pub allow_unauthenticated: bool,
    pub has_store: bool,
    pub metrics: &'a Arc<Metrics>,
}

impl Table {
    pub fn build(
        environment: &Environment<'_>,
        version: &str,
        config: &Config,
        keyring: Keyring,
        old: Option<&Self>,
    ) -> Self {
        let issuers = config.issuers.iter().map(|(key, config)| {
            let kept = old.and_then(|old| old.issuers.get(key)).filter(|old| equal(&old.config, config)).cloned();
            (key.clone(), kept.unwrap_or_else(|| Arc::new(Issuer::new(key, config, environment.metrics.key_fetches()))))
        });
        let policies = config.policies.iter().map(|(key, config)| {
            let kept = old.and_then(|old| old.policies.get(key)).filter(|(old, _)| equal(old, config));
            let compiled = kept.map_or_else(|| Arc::new(CompiledPolicy::new(config)), |(_, compiled)| compiled.clone());
            (key.clone(), (config.clone(), compiled))
        });
        let mut table = Self {
            version: version.into(),
            keyring,
            routes: HashMap::default(),
            issuers: issuers.collect(),
            policies: policies.collect(),
            by_path: Index::default(),
            by_metadata_path: Index::default(),
            by_host: HashMap::default(),
            request_state: config.request_state,
        };
        for ((key, config), public_url) in
            config.routes.iter().zip(config.public_urls(environment.public_url).into_values())
        {
            let route = table.route(environment, key, config, public_url, old.and_then(|old| old.routes.get(key)));
            for host in config.hostnames.iter().cloned().chain(config.hostnames.is_empty().then(String::new)) {
                table.by_host.entry(host).and_modify(|only| *only = None).or_insert_with(|| Some(route.clone()));
            }
            table.by_path.insert(&config.path, &route);
            if route.issuers.is_some() {
                table.by_metadata_path.insert(if config.path == "/" { "" } else { &config.path }, &route);
            }
            table.routes.insert(key.clone(), route);
        }
        // A proxy in front may take a prefix off the public URL. A route's own path comes first.
        for route in config.routes.keys().filter_map(|key| table.routes.get(key)).filter(|it| it.issuers.is_some()) {
            let (_, public_path) = split_url(&route.public_url);
            if !table.by_metadata_path.is_taken(public_path, &route.config.hostnames) {
                table.by_metadata_path.insert(public_path, route);
            }
        }
        table
    }

    /// Marks the routes that `next` replaces or lacks, which wakes their open streams.
    pub fn retire(&self, next: &Self) {
        for (key, route) in &self.routes {
            let successor = next.routes.get(key);
            if successor.is_none_or(|successor| !Arc::ptr_eq(successor, route)) {
                route.replaced.cancel();
            }
            if successor.is_none() {
                route.metrics.retire();
            }
        }
    }

    fn route(
        &self,
        environment: &Environment<'_>,
        key: &str,
        config: &Arc<config::Route>,
        public_url: String,
        old: Option<&Arc<Route>>,
    ) -> Arc<Route> {
        let policies = config.policies.iter().filter_map(|key| Some(self.policies.get(key)?.1.clone()));
        let policies: Vec<_> = policies.collect();
        let (issuers, all_issuers) = match &config.auth {
            Auth::Unauthenticated => (None, true),
            Auth::Issuers(keys) => {
                let issuers: Vec<_> = keys.iter().filter_map(|key| self.issuers.get(key).cloned()).collect();
                let all = !keys.is_empty() && issuers.len() == keys.len();
                (Some(issuers), all)
            }
        };
        if let Some(old) = old
            && equal(&old.config, config)
            && old.public_url == public_url
            && same_items(&old.policies, &policies)
            && same_items(old.issuers.as_deref().unwrap_or_default(), issuers.as_deref().unwrap_or_default())
        {
            return old.clone();
        }

        let backends =
            config.backends.iter().enumerate().map(|(index, backend)| {
                Backend::new(index, backend, old.and_then(|old| old.backend_named(&backend.name)))
            });
        let backends = backends.collect::<Result<Vec<_>, _>>();
        let login = Login::new(key, config, &public_url, issuers.as_deref().unwrap_or_default(), &policies);
        let fault = match (&config.unavailable, &backends) {
            (Some(why), _) => Some((why.as_str(), BROKEN)),
            (_, Err(why)) => Some((*why, BROKEN)),
            _ if config.backends.is_empty() => Some(("it has no backend", BROKEN)),
            _ if !all_issuers || policies.len() != config.policies.len() => Some(("a reference is missing", BROKEN)),
            _ if issuers.is_none() && !environment.allow_unauthenticated => Some((NEEDS_FLAG, NEEDS_FLAG)),
            _ if login.is_some() && !environment.has_store => Some((NEEDS_STORE, NEEDS_STORE)),
            _ => None,
        };
        if let Some((why, _)) = fault {
            tracing::warn!(route = key, why, "the route answers 503");
        }
        Arc::new(Route {
            key: key.into(),
            serial: crate::base::serial(),
            version: self.version.clone(),
            config: config.clone(),
            public_url,
            issuers,
            login,
            engine: Engine::new(config, policies.clone()),
            policies,
            unavailable: fault.map(|(_, public)| public),
            backends: backends.unwrap_or_default(),
            metrics: old.map_or_else(|| Arc::new(environment.metrics.route(key)), |old| old.metrics.clone()),
            replaced: <_>::default(),
        })
    }
}

fn equal<T: PartialEq>(a: &Arc<T>, b: &Arc<T>) -> bool {
    Arc::ptr_eq(a, b) || a == b
}
