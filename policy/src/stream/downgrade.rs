//! The config as an older gateway gets it. Only the routes that need a feature it lacks are closed.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use super::{
    Changes, Update,
    features::{Fallback, Features},
};
use crate::config::{Auth, Config, Denial, Route};

/// The features that each entry of a config uses, by the entry's key. Entries that use none are left out.
#[derive(Clone, Debug, Default)]
pub struct Requirements {
    issuers: BTreeMap<String, Features>,
    routes: BTreeMap<String, Features>,
    policies: BTreeMap<String, Features>,
}

impl Requirements {
    /// The requirements of the config that an update leads to. Only the changed entries are examined.
    #[must_use]
    pub fn after(&self, update: &Update) -> Self {
        let mut next = if update.snapshot { Self::default() } else { self.clone() };
        revise(
            &mut next.issuers,
            &update.issuers,
            |it, issuer| matches!(it, Fallback::CloseIssuer(uses) | Fallback::Store(uses) if uses(issuer)),
        );
        revise(&mut next.routes, &update.routes, |it, route| matches!(it, Fallback::CloseRoute(uses) if uses(route)));
        revise(
            &mut next.policies,
            &update.policies,
            |it, policy| matches!(it, Fallback::ClosePolicy(uses) if uses(policy)),
        );
        next
    }

    /// What a gateway must know to enforce an issuer.
    pub fn of_issuer(&self, key: &str) -> Features {
        self.issuers.get(key).copied().unwrap_or_default()
    }

    /// What a gateway must know to enforce a policy. A dry run enforces nothing.
    pub fn of_policy(&self, config: &Config, key: &str) -> Features {
        let is_enforced = |_: &Features| config.policies.get(key).is_none_or(|policy| !policy.dry_run);
        self.policies.get(key).copied().filter(is_enforced).unwrap_or_default()
    }

    /// What a gateway must know to serve a route, which includes what its issuers and policies need.
    pub fn of_route(&self, config: &Config, key: &str) -> Features {
        let Some(route) = config.routes.get(key).filter(|_| !self.is_empty()) else { return Features::default() };
        let issuers = match &route.auth {
            Auth::Issuers(keys) => keys.as_slice(),
            Auth::Unauthenticated => &[],
        };
        let issuers = issuers.iter().map(|key| self.of_issuer(key));
        let policies = route.policies.iter().map(|key| self.of_policy(config, key));
        issuers.chain(policies).fold(self.routes.get(key).copied().unwrap_or_default(), |all, more| all | more)
    }

    fn is_empty(&self) -> bool {
        self.issuers.is_empty() && self.routes.is_empty() && self.policies.is_empty()
    }

    /// The config for a gateway that knows only these features. It is borrowed if nothing had to change.
    pub fn downgrade<'a>(&self, config: &'a Config, known: Features) -> Cow<'a, Config> {
        let (mut downgraded, known) = (Cow::Borrowed(config), known | Features::store());
        let (issuers, policies) = (unknown(&self.issuers, known), unknown(&self.policies, known));
        if !issuers.is_empty() || !policies.is_empty() || !unknown(&self.routes, known).is_empty() {
            let downgraded = downgraded.to_mut();
            downgraded.issuers.retain(|key, _| issuers.binary_search(&key).is_err());
            downgraded.policies.retain(|key, _| policies.binary_search(&key).is_err());
            for (key, route) in &mut downgraded.routes {
                let missing = self.of_route(config, key).without(known);
                let is_unsent = |policy: &String| policies.binary_search(&policy).is_ok();
                if !missing.is_empty() {
                    *route = Arc::new(closed(route, missing));
                } else if route.policies.iter().any(is_unsent) {
                    // These are dry runs: any other unsent policy has closed the route.
                    Arc::make_mut(route).policies.retain(|policy| !is_unsent(policy));
                }
            }
        }
        for feature in Features::ALL.without(known).iter() {
            if let Fallback::Omit(omit) = feature.fallback {
                omit(&mut downgraded);
            }
        }
        downgraded
    }
}

fn revise<T>(required: &mut BTreeMap<String, Features>, changes: &Changes<T>, uses: fn(&Fallback, &T) -> bool) {
    for (key, entry) in changes {
        let features = entry.as_ref().map(|entry| Features::matching(|feature| uses(&feature.fallback, entry)));
        match features.filter(|features| !features.is_empty()) {
            Some(features) => required.insert(key.clone(), features),
            None => required.remove(key),
        };
    }
}

/// The sorted keys of the entries that use more than `known`.
fn unknown(required: &BTreeMap<String, Features>, known: Features) -> Vec<&String> {
    required.iter().filter(|(_, features)| !features.without(known).is_empty()).map(|(key, _)| key).collect()
}

/// A route that answers 503. It keeps its address, so that its requests cannot fall through to another route.
fn closed(route: &Route, missing: Features) -> Route {
    Route {
        namespace: route.namespace.clone(),
        name: route.name.clone(),
        path: route.path.clone(),
        hostnames: route.hostnames.clone(),
        public_url: route.public_url.clone(),
        protocol: route.protocol,
        unavailable: Some(format!("this gateway is too old for {}", missing.names().join(", "))),
        auth: Auth::Issuers(Vec::new()),
        allowed_origins: route.allowed_origins.clone(),
        scopes_supported: Vec::new(),
        denial: Denial { http_status: 200, explain: false },
        extra_methods: Vec::new(),
        backends: Vec::new(),
        policies: Vec::new(),
    }
}
