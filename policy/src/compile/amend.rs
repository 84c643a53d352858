//! Follows changes to policies without resolving every other object again.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{Compiled, Environment, Object, object::Body, resolver::Store, targets::Targets};

/// One object as it was last compiled, and as it is now. Nothing where it does not exist.
#[derive(Clone, Copy, Debug)]
pub struct Revision<'a> {
    pub before: Option<&'a Object>,
    pub after: Option<&'a Object>,
}

impl Revision<'_> {
    fn objects(&self) -> impl Iterator<Item = &Object> {
        self.before.into_iter().chain(self.after)
    }

    /// Whether the revision affects only the policy itself and the routes' lists of policies.
    fn is_local(&self, routes: &[&Object]) -> bool {
        // A namespace's first or last object changes which default paths are reserved.
        let keeps_namespaces = |object: &Object| {
            self.objects().count() == 2 || routes.iter().any(|route| route.id().namespace == object.id().namespace)
        };
        // A decision point refers to other objects, and counts toward its namespace's limit on Secret bytes.
        let is_plain = |object: &Object| matches!(object.body(), Body::Policy(policy) if !policy.has_pdp());
        self.objects().all(|object| is_plain(object) && !object.has_references() && keeps_namespaces(object))
    }
}

impl Compiled {
    /// Becomes what [`compile`](super::compile) would give after these revisions, each of a different object. `routes`
    /// are all those that were compiled.
    ///
    /// Returns false, with nothing changed, if a revision needs a whole compile. Editing a policy without a `pdp` never
    /// does, nor does adding or removing one in a namespace that has a route.
    #[must_use]
    pub fn amend(&mut self, revisions: &[Revision<'_>], routes: &[&Object], environment: &Environment) -> bool {
        if !revisions.iter().all(|revision| revision.is_local(routes)) {
            return false;
        }
        let stale: BTreeMap<_, _> =
            revisions.iter().filter_map(|revision| revision.before).map(|old| (old.id().key(), old.id())).collect();
        for key in stale.keys() {
            self.config.policies.remove(key);
            self.targets.remove(key);
        }
        let ids: BTreeSet<_> = stale.values().copied().collect();
        self.diagnostics.retain(|found| !ids.contains(&found.object));

        let (store, mut targets) = (Store::new(&[], environment), Targets::new(routes));
        for object in revisions.iter().filter_map(|revision| revision.after) {
            self.diagnostics.extend_from_slice(object.diagnostics());
            self.add_policy(object, &store, &mut targets);
        }
        self.sort_diagnostics();

        let attached = routes.iter().zip(targets.finish()).filter(|(_, added)| !added.is_empty());
        let mut attached: BTreeMap<_, _> = attached.map(|(route, added)| (route.id().key(), added)).collect();
        for (key, route) in &mut self.config.routes {
            let mut policies = attached.remove(key).unwrap_or_default();
            if policies.is_empty() && !route.policies.iter().any(|policy| stale.contains_key(policy)) {
                continue;
            }
            policies.extend(route.policies.iter().filter(|policy| !stale.contains_key(*policy)).cloned());
            policies.sort();
            if policies != route.policies {
                Arc::make_mut(route).policies = policies;
            }
        }
        true
    }
}
