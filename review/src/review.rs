//! One version of the resources, compiled and ready to decide.

use std::{collections::BTreeMap, sync::Arc};

use mcpgate_policy::{
    Class, Compiled, Diagnostic,
    config::{Config, Policy},
    did_you_mean,
};

use crate::{catalogue::Catalogue, error::Error, route::Route};

/// How many routes an error names.
const MAX_ROUTES_NAMED: usize = 20;

/// One version of the resources.
pub struct Review {
    /// Whether some resource is broken. It then fails closed, as it would in a cluster.
    pub has_errors: bool,
    /// By `namespace/name`.
    pub routes: BTreeMap<String, Route>,
    config: Config,
    /// The policies that target none of the routes.
    pub(crate) unattached_policies: BTreeMap<String, Arc<Policy>>,
}

impl Review {
    /// Takes the result of [`mcpgate_policy::compile`]. The resources' Secrets need not have been among its input.
    pub fn new(compiled: Compiled) -> Result<Self, Error> {
        if compiled.diagnostics.iter().any(drops_a_resource) {
            return Err(Error::ResourceLeftOut);
        }
        let mut unattached_policies = compiled.config.policies.clone();
        unattached_policies.retain(|key, _| compiled.targets.get(key) == Some(&0));
        let (has_errors, config) = (compiled.has_errors(), compiled.config);
        Ok(Self { has_errors, routes: Route::all(&config), config, unattached_policies })
    }

    /// Says what the backends list, so that decisions can depend on it as the gateway's do.
    pub fn set_catalogue(&mut self, catalogue: Option<&Catalogue>) {
        for route in self.routes.values_mut() {
            route.lists = catalogue.map(|catalogue| catalogue.lists(route)).unwrap_or_default();
        }
    }

    /// The route of this name, with or without its namespace. Without a name, the only route.
    pub fn route(&self, name: Option<&str>) -> Result<&Route, Error> {
        let named = |route: &&Route| name.is_none_or(|name| route.key == name || route.config.name == name);
        let known = || self.routes.keys().take(MAX_ROUTES_NAMED).cloned().collect();
        match (self.routes.values().filter(named).collect::<Vec<_>>().as_slice(), name) {
            ([route], _) => Ok(route),
            _ if self.routes.is_empty() => Err(Error::NoRoutes),
            ([], Some(name)) => {
                let hint = did_you_mean(name, self.routes.keys().map(String::as_str));
                Err(Error::NoSuchRoute { name: name.into(), known: known(), hint })
            }
            _ => Err(Error::AmbiguousRoute { known: known() }),
        }
    }

    /// A route's public URL behind a gateway with this one. It is the default audience of the route's tokens.
    pub fn public_url(&self, route: &Route, gateway_url: &str) -> String {
        self.config.public_urls(gateway_url).remove(route.key.as_str()).unwrap_or_default()
    }
}

/// Whether the diagnostic is about a misspelt kind or a second definition. A cluster can hold neither, so there is no
/// closed form for such a resource to take.
fn drops_a_resource(diagnostic: &Diagnostic) -> bool {
    let field = diagnostic.field.to_string();
    diagnostic.is_error() && (field == "kind" || (field == "metadata.name" && diagnostic.class == Class::Conflict))
}
