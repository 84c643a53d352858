//! What `explain`, `test`, `matrix` and `diff` share: the gateway's engine, run on files.

pub mod catalogue;
pub mod changes;
pub mod grid;
mod lists;
pub mod page;
pub mod personas;
pub mod query;
pub mod replay;
pub mod samples;
pub mod suite;
pub mod unsampled;
mod untried;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use anyhow::{bail, ensure};
use mcpgate_policy::{
    Class, CompiledPolicy, Diagnostic, Engine, Environment,
    config::{self, Auth, Config},
    did_you_mean,
};

use crate::{files::Files, output};

/// One version of the resources, ready to decide.
pub struct Review {
    pub files: Files,
    /// Some resource is broken, and has its fail-closed meaning here as it would in a cluster.
    pub has_errors: bool,
    /// By `namespace/name`.
    pub routes: BTreeMap<String, Route>,
    pub config: Config,
    /// The policies that apply to none of the routes.
    strays: BTreeMap<String, Arc<config::Policy>>,
}

pub struct Route {
    pub key: String,
    pub config: Arc<config::Route>,
    pub issuers: Vec<Arc<config::Issuer>>,
    pub policies: Vec<Arc<config::Policy>>,
    engine: Engine,
    lists: lists::Lists,
}

impl Review {
    /// Errors in the resources go to standard error. Secrets need not be among the files.
    pub fn load(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let files = Files::load(paths)?;
        let (compiled, problems) = files.compile(&Environment::FilesWithoutSecrets);
        problems.iter().filter(|problem| problem.is_error()).for_each(output::tell);
        // What a file holds that cannot be read is unknown, so no decision would be sound.
        ensure!(!files.is_partial(), "the resources cannot be read");
        ensure!(
            !compiled.diagnostics.iter().any(drops_a_resource),
            "a resource would be left out, so nothing can be decided"
        );
        let mut strays = compiled.config.policies.clone();
        strays.retain(|key, _| compiled.targets.get(key) == Some(&0));
        let (has_errors, config) = (compiled.has_errors(), compiled.config);
        Ok(Self { files, has_errors, routes: routes(&config), config, strays })
    }

    /// Lets decisions depend on what the backends list, as the gateway's do.
    pub fn learn(&mut self, catalogue: Option<&catalogue::Catalogue>) {
        for route in self.routes.values_mut() {
            route.lists = catalogue.map(|catalogue| catalogue.lists(route)).unwrap_or_default();
        }
    }

    /// The route of this name, with or without its namespace. Without a name, the only route.
    pub fn route(&self, name: Option<&str>) -> anyhow::Result<&Route> {
        let named = |route: &&Route| name.is_none_or(|name| route.key == name || route.config.name == name);
        let keys = || self.routes.keys().map(String::as_str);
        let list = || keys().take(20).collect::<Vec<_>>().join(", ");
        match (self.routes.values().filter(named).collect::<Vec<_>>().as_slice(), name) {
            ([route], _) => Ok(route),
            _ if self.routes.is_empty() => bail!("the resources hold no usable McpRoute"),
            ([], Some(name)) => bail!("there is no route {name} (there is {}){}", list(), did_you_mean(name, keys())),
            _ => bail!("name one route as NAMESPACE/NAME: {}", list()),
        }
    }
}

/// A misspelt kind or a second definition. A cluster can hold neither, so they have no fail-closed meaning.
fn drops_a_resource(diagnostic: &Diagnostic) -> bool {
    let field = diagnostic.field.to_string();
    diagnostic.is_error() && (field == "kind" || (field == "metadata.name" && diagnostic.class == Class::Conflict))
}

fn routes(config: &Config) -> BTreeMap<String, Route> {
    let compiled: BTreeMap<_, _> =
        config.policies.iter().map(|(key, p)| (key, Arc::new(CompiledPolicy::new(p)))).collect();
    let route = |(key, route): (&String, &Arc<config::Route>)| {
        let issuers = if let Auth::Issuers(keys) = &route.auth { keys.as_slice() } else { &[] };
        let route = Route {
            key: key.clone(),
            lists: <_>::default(),
            config: Arc::clone(route),
            issuers: issuers.iter().filter_map(|key| config.issuers.get(key)).cloned().collect(),
            policies: route.policies.iter().filter_map(|key| config.policies.get(key)).cloned().collect(),
            engine: Engine::new(route, route.policies.iter().filter_map(|key| compiled.get(key)).cloned().collect()),
        };
        (key.clone(), route)
    };
    config.routes.iter().map(route).collect()
}
