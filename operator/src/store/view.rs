//! Which sources are current, and what follows for each namespace.
//!
//! A partial view could lack a deny, so a source that is behind has one of these effects:
//!
//! - Our kinds or Secrets, across the cluster or in the install namespace: nothing is published.
//! - The same in a tenant's namespace, which the tenant can cause at will: only that namespace is affected. It is
//!   *frozen*, which means served as it was last seen whole, or it is *left out*.
//! - Pods, Services or endpoints: changes are published, but no route gains an address.

use std::collections::BTreeSet;

use crate::watch::{Kind, Scope, Source};

#[derive(Default)]
pub struct View {
    /// The sources that may be missing changes. Optional ones are never here.
    behind: BTreeSet<Source>,
    /// Those that have been neither listed nor given up in this term. Gateways may be serving their routes.
    awaited: BTreeSet<Source>,
    /// The shared sources of pods, Services and endpoints that have not been listed in this term.
    never_listed: BTreeSet<Source>,
    install_namespace: Option<String>,
    tenants: BTreeSet<String>,
    left_out: BTreeSet<String>,
}

impl View {
    pub fn new(sources: Vec<Source>) -> Self {
        let tenants: BTreeSet<_> = sources.iter().filter_map(Source::tenant).map(str::to_owned).collect();
        let gateway_pods = sources.iter().find(|source| source.kind == Kind::GatewayPod);
        let network = sources.iter().filter(|source| source.scope == Scope::Shared && source.kind.is_network());
        Self {
            never_listed: network.cloned().collect(),
            install_namespace: gateway_pods.and_then(|source| source.namespace.clone()),
            awaited: sources.iter().cloned().collect(),
            behind: sources.into_iter().collect(),
            left_out: tenants.clone(),
            tenants,
        }
    }

    pub fn can_publish(&self) -> bool {
        self.awaited.is_empty() && !self.behind.iter().any(Source::is_essential)
    }

    /// Makes the first config of the term wait for one more source.
    pub fn wait_for(&mut self, source: Source) {
        self.awaited.insert(source);
    }

    /// Whether pods, Services and endpoints have each been listed at some time in this term.
    pub fn has_listed_network(&self) -> bool {
        self.never_listed.is_empty()
    }

    /// Whether the operator knows where the namespace's Services lead, and whose those addresses are.
    pub fn is_network_current(&self, namespace: &str) -> bool {
        !self.behind.iter().any(|source| match source.kind {
            Kind::Service | Kind::EndpointSlice => source.covers_namespace(namespace),
            // The install namespace may point at any pod.
            Kind::Pod => self.install_namespace.as_deref() != Some(namespace),
            _ => false,
        })
    }

    pub fn knows_gateway_pods(&self) -> bool {
        !self.behind.iter().any(|source| source.kind == Kind::GatewayPod)
    }

    pub fn is_served(&self, namespace: &str) -> bool {
        !self.left_out.contains(namespace)
    }

    /// Whether a tenant is served as it was last seen whole, so that its changes must wait.
    pub fn is_frozen(&self, namespace: &str) -> bool {
        self.is_served(namespace) && tenants_without_rules(&self.behind).any(|tenant| tenant == namespace)
    }

    /// Whether the namespace is a tenant's that has watches of its own, because `--watch-namespaces` names it.
    pub fn is_tenant(&self, namespace: &str) -> bool {
        self.tenants.contains(namespace)
    }

    fn is_behind(&self, namespace: &str) -> bool {
        self.behind.iter().any(|source| source.tenant() == Some(namespace))
    }

    /// Says whether that calls for a compile: a namespace is served again, or addresses can be checked again.
    pub fn listed(&mut self, source: &Source) -> bool {
        self.awaited.remove(source);
        self.never_listed.remove(source);
        let network_is_back = self.behind.remove(source) && source.kind.is_network();
        source.tenant().is_some_and(|namespace| !self.is_behind(namespace) && self.left_out.remove(namespace))
            || network_is_back
    }

    pub fn lost(&mut self, source: Source) {
        if source.scope != Scope::Optional {
            self.behind.insert(source);
        }
    }

    /// Says whether a namespace is newly left out.
    pub fn give_up(&mut self, source: Source) -> bool {
        let was_awaited = self.awaited.remove(&source);
        let is_news = source.tenant().is_some_and(|namespace| self.left_out.insert(namespace.into()));
        if source.scope == Scope::Tenant && (was_awaited || is_news) {
            tracing::error!(namespace = source.namespace, "cannot list this namespace; leaving it out");
        } else if source.scope == Scope::Shared && was_awaited {
            tracing::error!(kind = source.kind.name(), "cannot list this kind; no longer waiting for it");
        }
        self.lost(source);
        is_news
    }

    /// Says whether a namespace is newly left out.
    pub fn leave_out_frozen(&mut self) -> bool {
        let before = self.left_out.len();
        for namespace in tenants_without_rules(&self.behind) {
            if self.left_out.insert(namespace.into()) {
                tracing::warn!(namespace, "cannot see this namespace while the install's rules change; leaving it out");
            }
        }
        self.left_out.len() > before
    }
}

/// The tenants whose resources or Secrets are behind.
fn tenants_without_rules(behind: &BTreeSet<Source>) -> impl Iterator<Item = &str> {
    behind.iter().filter(|source| !source.kind.is_network()).filter_map(Source::tenant)
}
