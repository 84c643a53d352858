//! What a leader knows of the cluster, and which of it the compiler needs.

mod checked;
mod network;
mod resource;
mod secrets;
#[cfg(test)]
mod tests;
mod tracking;
mod view;

use std::collections::{BTreeMap, BTreeSet};

use mcpgate_policy::{Compiled, Environment, Object, Revision, compile};

pub use resource::Resource;

use crate::{
    context::Context,
    watch::{Change, GatewayPod, Item, Key, Kind, Scope, Source},
};
use checked::Checked;
use network::Network;
use secrets::Secrets;
use view::View;

#[derive(Default)]
pub struct Store {
    resources: BTreeMap<Key, Resource>,
    secrets: Secrets,
    network: Network,
    gateway_pods: BTreeMap<Key, GatewayPod>,
    view: View,
    checked: Checked,
    /// Changes to objects of frozen namespaces, which wait until the namespace is current.
    deferred: BTreeMap<Key, Option<Item>>,
    /// The policies that have changed since the last compile, each with its previous content.
    revised: BTreeMap<Key, Option<Object>>,
    /// Whether any other input of the compiler has changed.
    dirty: bool,
    /// Whether the changes include a policy or an issuer that may bear on other namespaces.
    shared_changed: bool,
    /// Whether a watch has shown a change to one of our resources in this term.
    saw_change: bool,
    has_compiled: bool,
}

impl Store {
    pub fn new(sources: Vec<Source>) -> Self {
        Self { view: View::new(sources), dirty: true, ..Self::default() }
    }

    /// Whether enough is known to publish a config. [`View`] says which failing watches prevent that.
    pub fn can_publish(&self) -> bool {
        self.view.can_publish() && (self.has_compiled || self.view.has_listed_network() || self.has_change_waiting())
    }

    /// A leader that has never seen pods, Services or endpoints must close every route that depends on them. It leaves
    /// gateways with the last leader's config for as long as that holds back no change.
    fn has_change_waiting(&self) -> bool {
        let mut served = self.resources.iter().filter(|(key, _)| self.view.is_served(&key.namespace));
        self.saw_change || served.any(|(_, resource)| resource.status.observed_generation != resource.generation)
    }

    /// What to watch under `--minimal-rbac`: pods where a tenant has a resource, and Secrets where one names a Secret.
    pub fn optional_sources(&self, install_namespace: &str) -> BTreeSet<Source> {
        let mut wanted = BTreeSet::new();
        for (key, resource) in self.resources.iter().filter(|(key, _)| key.namespace != install_namespace) {
            wanted.insert((Kind::Pod, &key.namespace));
            wanted.extend(resource.object.secrets().next().map(|_| (Kind::Secret, &key.namespace)));
        }
        let source =
            |(kind, name): (Kind, &String)| Source { kind, namespace: Some(name.clone()), scope: Scope::Optional };
        wanted.into_iter().map(source).collect()
    }

    /// Notes a new optional source. The term's first config waits for it, because its pods guard against other tenants.
    pub fn expect_source(&mut self, source: Source) {
        if !self.has_compiled && source.kind == Kind::Pod {
            self.view.wait_for(source);
        }
    }

    pub fn knows_gateway_pods(&self) -> bool {
        self.view.knows_gateway_pods()
    }

    pub fn has_secrets_due(&self) -> bool {
        self.secrets.is_due()
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty || !self.revised.is_empty()
    }

    pub fn gateway_pods(&self) -> Vec<GatewayPod> {
        self.gateway_pods.values().cloned().collect()
    }

    pub fn resources_mut(&mut self) -> impl Iterator<Item = (&Key, &mut Resource)> {
        self.resources.iter_mut().filter(|(key, _)| self.view.is_served(&key.namespace))
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Changed(key, item) => {
                let is_ours = Kind::OURS.contains(&key.kind);
                self.saw_change |= self.set(key, item) && is_ours;
                return;
            }
            Change::Listed(source, items) => {
                self.replace(&source, items);
                self.dirty |= self.view.listed(&source);
            }
            Change::Lost(source) => self.view.lost(source),
            Change::GivenUp(source) => {
                match (source.scope, source.kind) {
                    (Scope::Optional, Kind::Secret) => self.secrets.poll(&source),
                    (Scope::Optional, _) => self.replace(&source, Vec::new()),
                    _ => {}
                }
                self.dirty |= self.view.give_up(source);
            }
        }
        for (key, item) in std::mem::take(&mut self.deferred) {
            self.set(key, item);
        }
    }

    /// Makes `items` all that is known of the source.
    fn replace(&mut self, source: &Source, items: Vec<(Key, Option<Item>)>) {
        let known = (self.resources.keys().chain(self.secrets.keys()))
            .chain(self.network.keys().chain(self.gateway_pods.keys()))
            .chain(self.deferred.keys());
        let mut all: BTreeMap<_, _> = known.filter(|key| source.covers(key)).map(|key| (key.clone(), None)).collect();
        all.extend(items);
        for (key, item) in all {
            let is_deletion = item.is_none() && Kind::OURS.contains(&key.kind);
            self.saw_change |= self.set(key, item) && is_deletion;
        }
    }

    /// Says whether the compiler would see a difference.
    fn set(&mut self, key: Key, item: Option<Item>) -> bool {
        // Services and pods are never deferred, because other namespaces' checks depend on who owns an address.
        if !matches!(key.kind, Kind::Service | Kind::Pod) && self.view.is_frozen(&key.namespace) {
            self.deferred.insert(key, item);
            return false;
        }
        self.deferred.remove(&key);
        let is_shared = matches!(key.kind, Kind::JwtAuth | Kind::Policy) && !self.view.is_tenant(&key.namespace);
        let is_served_policy = key.kind == Kind::Policy && self.view.is_served(&key.namespace);
        let revision = is_served_policy.then(|| (key.clone(), self.object(&key).cloned()));
        let changed = match (key.kind, item) {
            (kind, Some(Item::Resource(document))) => match self.resources.get_mut(&key) {
                Some(known) => known.update(kind, &document),
                None => Resource::new(kind, &document).map(|new| self.resources.insert(key, new)).is_some(),
            },
            (Kind::JwtAuth | Kind::Route | Kind::Policy, None) => self.resources.remove(&key).is_some(),
            (_, Some(Item::Secret(version))) => self.secrets.changed(&key, version),
            (Kind::Secret, None) => self.secrets.changed(&key, None),
            (_, Some(Item::Network(peer))) => self.network.set(key, Some(peer)),
            (Kind::Service | Kind::EndpointSlice | Kind::Pod, None) => self.network.set(key, None),
            (_, Some(Item::GatewayPod(pod))) => {
                self.gateway_pods.insert(key, pod);
                false
            }
            (Kind::GatewayPod, None) => {
                self.gateway_pods.remove(&key);
                false
            }
        };
        match revision.filter(|_| changed) {
            Some((key, before)) => drop(self.revised.entry(key).or_insert(before)),
            None => self.dirty |= changed,
        }
        self.shared_changed |= changed && is_shared;
        changed
    }

    fn object(&self, key: &Key) -> Option<&Object> {
        self.resources.get(key).map(|resource| &resource.object)
    }

    /// Fetches the Secrets that resources name, and drops the rest. False while it is not known whether one exists.
    pub async fn fetch_secrets(&mut self, context: &Context) -> bool {
        let served = self.resources.iter().filter(|(key, _)| self.view.is_served(&key.namespace));
        let named = served.flat_map(|(key, resource)| {
            resource.object.secrets().map(|name| Key::new(Kind::Secret, &key.namespace, name))
        });
        let named = named.collect();
        self.dirty |= self.secrets.fetch(&context.client, named).await;
        context.metrics.secrets.set(self.secrets.held() as i64);
        self.secrets.is_complete()
    }

    /// Leaves frozen namespaces out after a change that bears on them: it could allow what they have since denied.
    fn leave_out_frozen_if_affected(&mut self) {
        self.dirty |= std::mem::take(&mut self.shared_changed) && self.view.leave_out_frozen();
    }

    /// Brings the last compile up to date if only policies have changed. False if it takes a whole compile.
    pub fn amend(&mut self, compiled: &mut Compiled, environment: &Environment) -> bool {
        self.leave_out_frozen_if_affected();
        if self.dirty {
            return false;
        }
        let revisions =
            self.revised.iter().map(|(key, before)| Revision { before: before.as_ref(), after: self.object(key) });
        let routes =
            self.resources.range(Key::new(Kind::Route, "", "")..).take_while(|(key, _)| key.kind == Kind::Route);
        let routes: Vec<_> = routes.map(|(_, route)| &route.object).collect();
        let amended = compiled.amend(&revisions.collect::<Vec<_>>(), &routes, environment);
        self.revised.clear();
        self.dirty = !amended;
        amended
    }

    pub fn compile(&mut self, environment: &Environment) -> Compiled {
        self.leave_out_frozen_if_affected();
        self.revised.clear();
        // The routes of a namespace that is left out are compiled too, but only so that they keep their paths.
        let read =
            self.resources.iter().filter(|(key, _)| key.kind == Kind::Route || self.view.is_served(&key.namespace));
        let read = read.map(|(key, resource)| (key, &resource.object));
        self.network.select(read.clone());
        self.checked.record_services(&self.view, self.network.used_services());
        let read = read.map(|(_, object)| object);
        let network: Vec<_> = self.network.selected().collect();
        let named = read.clone().flat_map(|it| it.services().map(|name| (it.id().namespace.as_str(), name)));
        let selected = network.iter().map(|object| object.id()).filter(|id| id.kind == Kind::Service.name());
        let services: BTreeSet<_> = named.chain(selected.map(|id| (id.namespace.as_str(), id.name.as_str()))).collect();
        let refused: Vec<_> = services
            .iter()
            .filter_map(|(namespace, name)| self.checked.refuse_service(&self.view, namespace, name))
            .collect();
        let mut compiled = compile(read.chain(self.secrets.objects()).chain(network).chain(&refused), environment);
        self.checked.limit_endpoints(&self.view, &mut compiled);
        self.has_compiled = true;
        compiled.config.routes.retain(|_, route| self.view.is_served(&route.namespace));

        // A route may be waiting for a path that another route has just released, so that needs one more compile.
        let mut released = false;
        for (_, route) in self.resources.iter_mut().filter(|(key, _)| key.kind == Kind::Route) {
            let held = compiled.held.get(&route.config_key);
            if held != route.object.held() {
                released |= route.object.held().is_some();
                route.object = route.object.with_held(held.cloned());
            }
        }
        self.dirty = released;
        compiled
    }
}
