//! Which sources are current, and what follows for each namespace.
//!
//! A view that is partial could lack a deny. If a source that all depend on is behind, nothing is published. A tenant
//! can put its own sources behind at will, so that affects only its namespace: it stays as it was last seen whole, or
//! is left out.

use std::collections::BTreeSet;

use crate::watch::Source;

#[derive(Default)]
pub struct View {
    /// The sources that may be missing changes.
    behind: BTreeSet<Source>,
    /// Those that have been neither listed nor given up in this term. Gateways may be serving their routes.
    awaited: BTreeSet<Source>,
    tenants: BTreeSet<String>,
    left_out: BTreeSet<String>,
}

impl View {
    pub fn new(sources: Vec<Source>) -> Self {
        let tenants: BTreeSet<_> = sources.iter().filter_map(Source::tenant).map(str::to_owned).collect();
        let behind: BTreeSet<_> = sources.into_iter().collect();
        Self { awaited: behind.clone(), behind, left_out: tenants.clone(), tenants }
    }

    pub fn can_publish(&self) -> bool {
        self.awaited.is_empty() && self.behind.iter().all(|source| source.is_tenant)
    }

    pub fn is_served(&self, namespace: &str) -> bool {
        !self.left_out.contains(namespace)
    }

    /// Whether a tenant is served as it was last seen whole, so that its changes must wait.
    pub fn is_frozen(&self, namespace: &str) -> bool {
        self.is_served(namespace) && self.is_behind(namespace)
    }

    /// Whether the namespace is watched by itself, as a tenant's.
    pub fn is_tenant(&self, namespace: &str) -> bool {
        self.tenants.contains(namespace)
    }

    fn is_behind(&self, namespace: &str) -> bool {
        self.behind.iter().any(|source| source.tenant() == Some(namespace))
    }

    /// Says whether a namespace is served again.
    pub fn listed(&mut self, source: &Source) -> bool {
        self.awaited.remove(source);
        self.behind.remove(source);
        source.tenant().is_some_and(|namespace| !self.is_behind(namespace) && self.left_out.remove(namespace))
    }

    pub fn lost(&mut self, source: Source) {
        self.behind.insert(source);
    }

    /// Says whether a namespace is newly left out.
    pub fn forbidden(&mut self, source: Source) -> bool {
        let was_awaited = self.awaited.remove(&source);
        let is_news = source.tenant().is_some_and(|namespace| self.left_out.insert(namespace.into()));
        if was_awaited || is_news {
            tracing::error!(namespace = source.namespace, "cannot list this namespace; leaving it out");
        }
        self.lost(source);
        is_news
    }

    /// Says whether a namespace is newly left out.
    pub fn leave_out_frozen(&mut self) -> bool {
        let before = self.left_out.len();
        for namespace in self.behind.iter().filter_map(Source::tenant) {
            if self.left_out.insert(namespace.into()) {
                tracing::warn!(namespace, "cannot see this namespace while the install's rules change; leaving it out");
            }
        }
        self.left_out.len() > before
    }
}
