//! Services, EndpointSlices and pods. A cluster has many that change all the time, and few of them concern a route.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::IpAddr,
};

use mcpgate_policy::Object;

use crate::watch::{Key, Kind, NetworkObject};

#[derive(Default)]
pub struct Network {
    peers: BTreeMap<Key, NetworkObject>,
    interest: Interest,
}

/// What the last compile depended on.
#[derive(Default)]
struct Interest {
    /// By namespace, the Services that resources name.
    services: HashMap<String, HashSet<String>>,
    /// A discovery document may name any Service of its McpJwtAuth's namespace.
    whole_namespaces: HashSet<String>,
    /// Where those Services point. Whoever owns such an address decides whether a tenant may use it.
    addresses: HashSet<IpAddr>,
}

impl Interest {
    fn names(&self, key: &Key, peer: &NetworkObject) -> bool {
        peer.service.as_ref().is_some_and(|service| {
            self.whole_namespaces.contains(&key.namespace)
                || self.services.get(&key.namespace).is_some_and(|named| named.contains(service))
        })
    }

    fn covers(&self, key: &Key, peer: &NetworkObject) -> bool {
        self.names(key, peer)
            || key.kind != Kind::EndpointSlice && peer.addresses.iter().any(|address| self.addresses.contains(address))
    }
}

impl Network {
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.peers.keys()
    }

    /// Says whether the change could alter what was last compiled.
    pub fn set(&mut self, key: Key, peer: Option<NetworkObject>) -> bool {
        let old = self.peers.remove(&key);
        let same_pod =
            key.kind == Kind::Pod && old.as_ref().map(|old| &old.addresses) == peer.as_ref().map(|new| &new.addresses);
        let matters = !same_pod && old.iter().chain(&peer).any(|peer| self.interest.covers(&key, peer));
        self.peers.extend(peer.map(|peer| (key, peer)));
        matters
    }

    /// All that compiling these resources can depend on.
    pub fn select<'r>(&mut self, resources: impl Iterator<Item = (&'r Key, &'r Object)>) -> Vec<&Object> {
        let mut interest = Interest::default();
        for (key, object) in resources {
            if key.kind == Kind::JwtAuth {
                interest.whole_namespaces.insert(key.namespace.clone());
            }
            for name in object.services() {
                interest.services.entry(key.namespace.clone()).or_default().insert(name.into());
            }
        }
        let slices =
            self.peers.iter().filter(|(key, peer)| key.kind == Kind::EndpointSlice && interest.names(key, peer));
        interest.addresses = slices.flat_map(|(_, slice)| slice.addresses.iter().copied()).collect();
        self.interest = interest;
        self.peers.iter().filter(|(key, peer)| self.interest.covers(key, peer)).map(|(_, peer)| &peer.object).collect()
    }
}
