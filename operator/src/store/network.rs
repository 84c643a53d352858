//! Services, EndpointSlices and pods. A cluster has many that change all the time, and few of them concern a route.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::IpAddr,
};

use mcpgate_policy::Object;

use crate::watch::{Key, Kind, NetworkObject};

#[derive(Default)]
pub struct Network {
    objects: BTreeMap<Key, NetworkObject>,
    dependencies: Dependencies,
}

/// What the last compile depended on.
#[derive(Default)]
struct Dependencies {
    /// By namespace, the Services that resources name.
    services: HashMap<String, HashSet<String>>,
    /// A discovery document may name any Service of its McpJwtAuth's namespace.
    whole_namespaces: HashSet<String>,
    /// Where those Services point. Whoever owns such an address decides whether a tenant may use it.
    addresses: HashSet<IpAddr>,
}

impl Dependencies {
    fn names(&self, key: &Key, item: &NetworkObject) -> bool {
        item.service.as_ref().is_some_and(|service| {
            self.whole_namespaces.contains(&key.namespace)
                || self.services.get(&key.namespace).is_some_and(|named| named.contains(service))
        })
    }

    fn covers(&self, key: &Key, item: &NetworkObject) -> bool {
        self.names(key, item)
            || key.kind != Kind::EndpointSlice && item.addresses.iter().any(|address| self.addresses.contains(address))
    }
}

impl Network {
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.objects.keys()
    }

    /// Says whether the change could alter what was last compiled.
    pub fn set(&mut self, key: Key, item: Option<NetworkObject>) -> bool {
        let old = self.objects.remove(&key);
        let same_pod =
            key.kind == Kind::Pod && old.as_ref().map(|old| &old.addresses) == item.as_ref().map(|new| &new.addresses);
        let matters = !same_pod && old.iter().chain(&item).any(|item| self.dependencies.covers(&key, item));
        self.objects.extend(item.map(|item| (key, item)));
        matters
    }

    /// Works out what compiling these resources can depend on.
    pub fn select<'r>(&mut self, resources: impl Iterator<Item = (&'r Key, &'r Object)>) {
        let mut dependencies = Dependencies::default();
        for (key, object) in resources {
            if key.kind == Kind::JwtAuth {
                dependencies.whole_namespaces.insert(key.namespace.clone());
            }
            for name in object.services() {
                dependencies.services.entry(key.namespace.clone()).or_default().insert(name.into());
            }
        }
        let slices =
            self.objects.iter().filter(|(key, item)| key.kind == Kind::EndpointSlice && dependencies.names(key, item));
        dependencies.addresses = slices.flat_map(|(_, slice)| slice.addresses.iter().copied()).collect();
        self.dependencies = dependencies;
    }

    /// The objects that the last `select` chose.
    pub fn selected(&self) -> impl Iterator<Item = &Object> {
        self.objects.iter().filter(|(key, item)| self.dependencies.covers(key, item)).map(|(_, item)| &item.object)
    }

    /// The namespace and name of each selected Service that a resource names, or that a discovery document could.
    pub fn used_services(&self) -> impl Iterator<Item = (&str, &str)> {
        let used =
            self.objects.iter().filter(|(key, item)| key.kind == Kind::Service && self.dependencies.names(key, item));
        used.map(|(key, _)| (key.namespace.as_str(), key.name.as_str()))
    }
}
