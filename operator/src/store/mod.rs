//! What a leader knows of the cluster, and which of it the compiler needs.

mod network;
mod resource;
mod secrets;
#[cfg(test)]
mod tests;
mod tracking;
mod view;

use std::collections::BTreeMap;

use mcpgate_policy::{Compiled, Environment, Object, Revision, compile};

pub use resource::Resource;

use crate::{
    context::Context,
    watch::{Change, GatewayPod, Item, Key, Kind, Source},
};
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
    /// The latest word on objects of frozen namespaces.
    deferred: BTreeMap<Key, Option<Item>>,
    /// The policies that have changed since the compiler last ran, as it saw them.
    revised: BTreeMap<Key, Option<Object>>,
    /// Whether anything else that it reads has changed.
    dirty: bool,
    /// Whether the changes include a policy or an issuer that may bear on other namespaces.
    shared_changed: bool,
}

impl Store {
    pub fn new(sources: Vec<Source>) -> Self {
        Self { view: View::new(sources), dirty: true, ..Self::default() }
    }

    /// False while the view may be partial, and so may lack a deny, in more than some tenants' own namespaces.
    pub fn can_publish(&self) -> bool {
        self.view.can_publish()
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty || !self.revised.is_empty() || self.secrets.is_due()
    }

    pub fn gateway_pods(&self) -> Vec<GatewayPod> {
        self.gateway_pods.values().cloned().collect()
    }

    pub fn resources_mut(&mut self) -> impl Iterator<Item = (&Key, &mut Resource)> {
        self.resources.iter_mut().filter(|(key, _)| self.view.is_served(&key.namespace))
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Changed(key, item) => return self.set(key, item),
            Change::Listed(source, items) => {
                let known = (self.resources.keys().chain(self.secrets.keys()))
                    .chain(self.network.keys().chain(self.gateway_pods.keys()))
                    .chain(self.deferred.keys());
                let mut all: BTreeMap<_, _> =
                    known.filter(|key| source.covers(key)).map(|key| (key.clone(), None)).collect();
                all.extend(items);
                all.into_iter().for_each(|(key, item)| self.set(key, item));
                self.dirty |= self.view.listed(&source);
            }
            Change::Lost(source) => self.view.lost(source),
            Change::Forbidden(source) => self.dirty |= self.view.forbidden(source),
        }
        std::mem::take(&mut self.deferred).into_iter().for_each(|(key, item)| self.set(key, item));
    }

    fn set(&mut self, key: Key, item: Option<Item>) {
        // These two are watched across the cluster, and say whose an address is.
        if !matches!(key.kind, Kind::Service | Kind::Pod) && self.view.is_frozen(&key.namespace) {
            self.deferred.insert(key, item);
            return;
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
        let complete = self.secrets.fetch(&context.client, named).await;
        context.metrics.secrets.set(self.secrets.objects().count() as i64);
        self.dirty = true;
        complete
    }

    /// A change that bears on other namespaces could open what a frozen one has denied meanwhile.
    fn guard_frozen(&mut self) {
        self.dirty |= std::mem::take(&mut self.shared_changed) && self.view.leave_out_frozen();
    }

    /// Brings the last compile up to date if only policies have changed. False if it takes a whole compile.
    pub fn amend(&mut self, compiled: &mut Compiled, environment: &Environment) -> bool {
        self.guard_frozen();
        if self.dirty || self.secrets.is_due() {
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
        self.guard_frozen();
        self.revised.clear();
        // The routes of a namespace that is left out take part only to keep their addresses.
        let read =
            self.resources.iter().filter(|(key, _)| key.kind == Kind::Route || self.view.is_served(&key.namespace));
        let read = read.map(|(key, resource)| (key, &resource.object));
        let peers = self.network.select(read.clone());
        let mut compiled =
            compile(read.map(|(_, object)| object).chain(self.secrets.objects()).chain(peers), environment);
        compiled.config.routes.retain(|_, route| self.view.is_served(&route.namespace));

        // A route may be waiting for an address that another has just let go.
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
