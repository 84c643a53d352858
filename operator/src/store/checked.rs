//! The Services and addresses that each namespace used when the operator could last check them.
//!
//! Whether a tenant may dial an address depends on whose pod has it. While a watch of pods, Services or endpoints is
//! failing, that cannot be checked. Policies still change, but routes keep to what was checked before.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
};

use mcpgate_policy::{Class, Compiled, Diagnostic, Field, Object, ObjectId, Severity, config::Route};

use super::view::View;
use crate::watch::Kind;

const UNCHECKED: &str = "cannot be checked until the operator can watch pods, Services and endpoints again";

/// Both are by namespace.
#[derive(Default)]
pub struct Checked {
    services: HashMap<String, HashSet<String>>,
    addresses: HashMap<String, HashSet<IpAddr>>,
}

impl Checked {
    /// Records the Services that are in use where the network is current. `used` gives their namespaces and names.
    pub fn record_services<'a>(&mut self, view: &View, used: impl Iterator<Item = (&'a str, &'a str)>) {
        self.services.retain(|namespace, _| !view.is_network_current(namespace));
        for (namespace, name) in used.filter(|(namespace, _)| view.is_network_current(namespace)) {
            self.services.entry(namespace.into()).or_default().insert(name.into());
        }
    }

    /// An object that makes references to the Service fail, if it was not in use and cannot be checked now.
    pub fn refuse_service(&self, view: &View, namespace: &str, name: &str) -> Option<Object> {
        let was_checked = || self.services.get(namespace).is_some_and(|names| names.contains(name));
        (!view.is_network_current(namespace) && !was_checked())
            .then(|| Object::unreadable("Service", namespace, name, UNCHECKED))
    }

    /// Records the routes' endpoints where the network is current. Elsewhere, removes those that were not recorded.
    pub fn limit_endpoints(&mut self, view: &View, compiled: &mut Compiled) {
        self.addresses.retain(|namespace, _| !view.is_network_current(namespace));
        for route in compiled.config.routes.values_mut() {
            let checked = self.addresses.entry(route.namespace.clone()).or_default();
            if view.is_network_current(&route.namespace) {
                checked.extend(addresses(route));
            } else if addresses(route).any(|address| !checked.contains(&address)) {
                for backend in &mut Arc::make_mut(route).backends {
                    let Some(endpoints) = &mut backend.endpoints else { continue };
                    endpoints.retain(|endpoint| checked.contains(&endpoint.address.ip()));
                    // It would lead to the unchecked endpoints too.
                    backend.cluster_address = None;
                }
                compiled.diagnostics.push(unchecked_endpoint(route));
            }
        }
        compiled.diagnostics.sort_by(|a, b| a.object.cmp(&b.object));
    }
}

fn addresses(route: &Route) -> impl Iterator<Item = IpAddr> {
    route.backends.iter().flat_map(|backend| backend.endpoints.iter().flatten()).map(|endpoint| endpoint.address.ip())
}

fn unchecked_endpoint(route: &Route) -> Diagnostic {
    Diagnostic {
        object: ObjectId {
            kind: Kind::Route.name().into(),
            namespace: route.namespace.clone(),
            name: route.name.clone(),
        },
        field: Field::spec().key("backends"),
        severity: Severity::Error,
        class: Class::Unresolved,
        message: format!("a new endpoint {UNCHECKED}"),
        position: None,
    }
}
