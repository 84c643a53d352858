//! What a leader knows of the cluster, and which of it the compiler needs.

mod network;
mod resource;
mod secrets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use mcpgate_policy::{Compiled, Environment, compile};

pub use network::Peer;
pub use resource::Resource;

use crate::{
    Context,
    stream::GatewayPod,
    watch::{Change, Item, Key, Kind, Source},
};
use network::Network;
use secrets::Secrets;

#[derive(Default)]
pub struct Store {
    resources: BTreeMap<Key, Resource>,
    secrets: Secrets,
    network: Network,
    gateway_pods: BTreeMap<Key, GatewayPod>,
    /// The sources that may be missing changes.
    behind: BTreeSet<Source>,
    /// The sources whose namespaces are left out.
    forbidden: BTreeSet<Source>,
    /// Whether anything that the compiler reads has changed since it last ran.
    dirty: bool,
}

impl Store {
    pub fn new(sources: Vec<Source>) -> Self {
        Self { behind: sources.into_iter().collect(), dirty: true, ..Self::default() }
    }

    /// False while the view may be partial, and so may lack a deny.
    pub fn is_whole(&self) -> bool {
        self.behind.is_empty()
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty || self.secrets.is_due()
    }

    pub fn gateway_pods(&self) -> Vec<GatewayPod> {
        self.gateway_pods.values().cloned().collect()
    }

    pub fn resources_mut(&mut self) -> impl Iterator<Item = (&Key, &mut Resource)> {
        self.resources.iter_mut().filter(|(key, _)| is_served(&self.forbidden, key))
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Changed(key, item) => self.set(key, item),
            Change::Listed(source, items) => {
                let known = (self.resources.keys().chain(self.secrets.keys()))
                    .chain(self.network.keys().chain(self.gateway_pods.keys()));
                let mut all: BTreeMap<_, _> =
                    known.filter(|key| source.covers(key)).map(|key| (key.clone(), None)).collect();
                all.extend(items);
                all.into_iter().for_each(|(key, item)| self.set(key, item));
                self.behind.remove(&source);
                self.dirty |= self.forbidden.remove(&source);
            }
            Change::Lost(source) => {
                if !self.forbidden.contains(&source) {
                    self.behind.insert(source);
                }
            }
            Change::Forbidden(source) => {
                if self.behind.remove(&source) {
                    tracing::error!(namespace = source.namespace, "forbidden to list this namespace; leaving it out");
                }
                self.dirty |= self.forbidden.insert(source);
            }
        }
    }

    fn set(&mut self, key: Key, item: Option<Item>) {
        self.dirty |= match (key.kind, item) {
            (kind, Some(Item::Resource(document))) => match self.resources.get_mut(&key) {
                Some(known) => known.update(kind, &document),
                None => Resource::new(kind, &document).map(|new| self.resources.insert(key, new)).is_some(),
            },
            (Kind::JwtAuth | Kind::Route | Kind::Policy, None) => self.resources.remove(&key).is_some(),
            (_, Some(Item::Secret(version))) => self.secrets.changed(&key, version),
            (Kind::Secret, None) => self.secrets.changed(&key, None),
            (_, Some(Item::Peer(peer))) => self.network.set(key, Some(peer)),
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
    }

    /// Fetches the Secrets that resources name, and drops the rest. False while it is not known whether one exists.
    pub async fn fetch_secrets(&mut self, context: &Context) -> bool {
        let served = self.resources.iter().filter(|(key, _)| is_served(&self.forbidden, key));
        let named = served.flat_map(|(key, resource)| {
            resource.object.secrets().map(|name| Key::new(Kind::Secret, &key.namespace, name))
        });
        let named = named.collect();
        let complete = self.secrets.fetch(&context.client, named).await;
        context.metrics.secrets.set(self.secrets.objects().count() as i64);
        self.dirty = true;
        complete
    }

    pub fn compile(&mut self, environment: &Environment) -> Compiled {
        let served = self.resources.iter().filter(|(key, _)| is_served(&self.forbidden, key));
        let served = served.map(|(key, resource)| (key, &resource.object));
        let peers = self.network.select(served.clone());
        let compiled =
            compile(served.map(|(_, object)| object).chain(self.secrets.objects()).chain(peers), environment);

        // A route may be waiting for an address that another has just let go.
        let mut released = false;
        for (_, route) in self.resources_mut().filter(|(key, _)| key.kind == Kind::Route) {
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

fn is_served(forbidden: &BTreeSet<Source>, key: &Key) -> bool {
    forbidden.iter().all(|source| source.namespace.as_ref() != Some(&key.namespace))
}
