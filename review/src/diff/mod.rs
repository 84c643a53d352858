//! Who gains and who loses what between two versions of the resources.

mod caveats;
mod loosened;
mod replay;
mod rules;
mod sampling;

use std::{
    collections::BTreeSet,
    io::{self, BufRead},
};

use serde::Serialize;

pub use caveats::Caveat;
pub use replay::{ChangedCall, Replay, SkipReason};
pub use sampling::Change;

use crate::{answer::Decision, error::Error, matrix::Samples, review::Review, route::Route};

/// The differences in access between two versions of the resources.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Diff<'a> {
    pub gains: Vec<Change>,
    pub losses: Vec<Change>,
    pub not_compared: Vec<Caveat>,
    /// Present once an audit log has been [replayed](Self::replay_log).
    pub replay: Option<Replay>,
    #[serde(skip)]
    scope: Scope<'a>,
}

/// What is compared.
#[derive(Clone, Copy)]
struct Scope<'a> {
    old: &'a Review,
    new: &'a Review,
    /// The key of the only route to compare.
    only: Option<&'a str>,
    samples: Samples<'a>,
}

impl<'a> Diff<'a> {
    /// Compares all routes, or only the one that `route` names.
    pub fn new(old: &'a Review, new: &'a Review, route: Option<&str>, samples: Samples<'a>) -> Result<Self, Error> {
        if old.routes.is_empty() && new.routes.is_empty() {
            return Err(Error::NothingToCompare);
        }
        let only = route.map(|name| new.route(Some(name)).or_else(|_| old.route(Some(name)))).transpose()?;
        let only = only.map(|route| route.key.as_str());
        if let Some(catalogue) = samples.catalogue {
            catalogue.check_backends(old.routes.values().chain(new.routes.values()))?;
        }
        let scope = Scope { old, new, only, samples };
        let mut diff = Self { gains: Vec::new(), losses: Vec::new(), not_compared: Vec::new(), replay: None, scope };
        let keys: BTreeSet<&String> = old.routes.keys().chain(new.routes.keys()).collect();
        for key in keys.into_iter().filter(|key| only.is_none_or(|only| only == *key)) {
            diff.compare_route(key, old.routes.get(key), new.routes.get(key));
        }
        if only.is_none() {
            diff.compare_unattached_policies();
        }
        Ok(diff)
    }

    /// Also decides the calls in an audit log under both versions. It fails only if the log cannot be read.
    pub fn replay_log(&mut self, log: impl BufRead) -> io::Result<()> {
        self.replay = Some(Replay::run(log, self.scope)?);
        Ok(())
    }

    /// Whether someone was found to gain access.
    pub fn widens(&self) -> bool {
        let mut replayed = self.replay.iter().flat_map(|replay| replay.changed.keys());
        !self.gains.is_empty() || replayed.any(|call| call.after == Decision::Allow)
    }

    /// Whether someone gains access, or could through a change that was not compared.
    pub fn may_widen(&self) -> bool {
        self.widens() || self.not_compared.iter().any(|caveat| caveat.may_widen)
    }

    fn compare_route(&mut self, key: &str, old: Option<&Route>, new: Option<&Route>) {
        let same =
            |(a, b): (&Route, &Route)| (&a.config, &a.issuers, &a.policies) == (&b.config, &b.issuers, &b.policies);
        if old.zip(new).is_some_and(same) {
            return;
        }
        self.not_compared.extend(caveats::find(key, old, new));
        let (changes, over_limit) = sampling::compare(key, old, new, self.scope.samples);
        self.not_compared.extend(over_limit);
        let (gains, losses): (Vec<_>, Vec<_>) = changes.into_iter().partition(|change| change.after > change.before);
        if let Some(new) = new.filter(|_| gains.is_empty()) {
            self.not_compared.extend(old.into_iter().flat_map(|old| loosened::removed_restrictions(key, old, new)));
            self.not_compared.extend(loosened::new_grants(key, old, new));
        }
        self.gains.extend(gains);
        self.losses.extend(losses);
    }

    /// A policy that targets none of the routes may target one that is defined elsewhere.
    fn compare_unattached_policies(&mut self) {
        let (old, new) = (&self.scope.old.unattached_policies, &self.scope.new.unattached_policies);
        let keys: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
        for key in keys.into_iter().filter(|key| old.get(*key) != new.get(*key)) {
            let message = format!("policy {key} has changed, and in one version it targets none of these routes");
            self.not_compared.push(Caveat::new("(not in the files)", message, true));
        }
    }
}
