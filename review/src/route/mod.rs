//! One route with its issuers and policies, ready to decide.

mod decide;
mod owners;

use std::{collections::BTreeMap, sync::Arc};

use mcpgate_policy::{
    Caller, CompiledPolicy, Engine,
    config::{self, Auth, Config, Issuer, Policy, Protocol},
    did_you_mean,
};
use serde_json::Value;

pub(crate) use owners::Lists;

use crate::{JsonObject, error::Error};

/// A route of a [`Review`](crate::Review).
pub struct Route {
    /// `namespace/name`.
    pub key: String,
    pub config: Arc<config::Route>,
    pub issuers: Vec<Arc<Issuer>>,
    pub policies: Vec<Arc<Policy>>,
    pub(crate) engine: Engine,
    pub(crate) lists: Lists,
}

impl Route {
    /// Every route of a configuration, by its key.
    pub(crate) fn all(config: &Config) -> BTreeMap<String, Self> {
        let compiled: BTreeMap<_, _> =
            config.policies.iter().map(|(key, policy)| (key, Arc::new(CompiledPolicy::new(policy)))).collect();
        let route = |(key, route): (&String, &Arc<config::Route>)| {
            let issuers = if let Auth::Issuers(keys) = &route.auth { keys.as_slice() } else { &[] };
            let route = Self {
                key: key.clone(),
                config: Arc::clone(route),
                issuers: issuers.iter().filter_map(|key| config.issuers.get(key)).cloned().collect(),
                policies: route.policies.iter().filter_map(|key| config.policies.get(key)).cloned().collect(),
                engine: Engine::new(
                    route,
                    route.policies.iter().filter_map(|key| compiled.get(key)).cloned().collect(),
                ),
                lists: Lists::new(),
            };
            (key.clone(), route)
        };
        config.routes.iter().map(route).collect()
    }

    pub fn is_http(&self) -> bool {
        self.config.protocol == Protocol::Http
    }

    /// Fails if a name is given and the route has no backend of that name. A broken route has none, and takes any.
    pub fn check_backend(&self, name: Option<&str>) -> Result<(), Error> {
        let names = || self.config.backends.iter().map(|backend| backend.name.as_str());
        match name.filter(|name| self.config.unavailable.is_none() && names().all(|known| known != *name)) {
            Some(name) => Err(Error::NoSuchBackend {
                route: self.key.clone(),
                name: name.into(),
                hint: did_you_mean(name, names()),
            }),
            None => Ok(()),
        }
    }

    /// The holder of a token with these claims. Without `iss`, the token is from the route's first issuer.
    pub fn caller(&self, mut claims: JsonObject) -> Caller {
        if let Some(name) = self.issuers.first().and_then(|issuer| issuer.issuer.as_deref()) {
            claims.entry("iss").or_insert(name.into());
        }
        match self.issuer_of(&claims) {
            Some(issuer) => Caller::of_issuer(claims, issuer),
            None => Caller::new(claims, &[]),
        }
    }

    /// The issuer that the claims name, or else the route's first.
    pub(crate) fn issuer_of(&self, claims: &JsonObject) -> Option<&Issuer> {
        let named =
            self.issuers.iter().find(|issuer| issuer.issuer.as_deref() == claims.get("iss").and_then(Value::as_str));
        named.or(self.issuers.first()).map(|issuer| &**issuer)
    }

    /// The claim in which the issuer of these claims first looks for the subject.
    pub(crate) fn subject_claim(&self, claims: &JsonObject) -> String {
        self.issuer_of(claims).and_then(|issuer| issuer.subject_claims.first().cloned()).unwrap_or_else(|| "sub".into())
    }
}

/// A route's policies, without those in DryRun. A route that does not exist has none.
pub(crate) fn enforced(route: Option<&Route>) -> impl Iterator<Item = &Policy> + Clone {
    route.into_iter().flat_map(|route| &route.policies).map(|policy| &**policy).filter(|policy| !policy.dry_run)
}
