//! Resources to configuration and diagnostics.
//!
//! [`Object::parse`] does all that needs only one object. [`compile`] then resolves references, and gives whatever is
//! broken its fail-closed meaning: nothing vanishes, and no error widens access.

mod addresses;
mod amend;
mod backend;
mod headers;
mod issuer;
mod kubernetes;
mod lint;
mod login;
mod oauth;
mod object;
mod parts;
mod policy;
mod resolver;
mod route;
mod shape;
mod targets;
mod urls;

use std::{collections::BTreeMap, sync::Arc};

use mcpgate_crds::Held;

pub use amend::Revision;
pub use object::Object;

use crate::{Class, Diagnostic, Field, ObjectId, Severity, config::Config, diagnostic::Report};
use object::Body;
use resolver::{Resolver, Store};
use targets::Targets;

#[derive(Clone, Debug)]
pub enum Environment {
    /// Files with a single owner, so there are no tenants. A Service is dialled by its DNS name.
    Files,
    /// Files that are checked offline, where Secrets are seldom available. A missing Secret is assumed to exist.
    FilesWithoutSecrets,
    /// Namespaces are tenants, and a Service is dialled by its endpoints.
    Cluster(Install),
}

#[derive(Clone, Debug, Default)]
pub struct Install {
    /// The one namespace that is not a tenant.
    pub namespace: String,
    /// The hosts that tenants' URLs may name: `host` or `host:port`, where `*` matches any characters.
    pub allowed_hosts: Vec<String>,
    pub public_url: Option<String>,
}

impl Environment {
    /// The install, if the namespace is one of its tenants.
    fn install_of_tenant(&self, namespace: &str) -> Option<&Install> {
        match self {
            Self::Cluster(install) if install.namespace != namespace => Some(install),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Compiled {
    pub config: Config,
    /// Sorted by object.
    pub diagnostics: Vec<Diagnostic>,
    /// The address that each route holds, by `namespace/name`, for its status.
    pub held: BTreeMap<String, Held>,
    /// How many routes each policy applies to, by `namespace/name`.
    pub targets: BTreeMap<String, usize>,
}

impl Compiled {
    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(Diagnostic::is_error)
    }

    /// Warnings from reading each route's policies together. They take longer than compiling does.
    pub fn lint(&self) -> Vec<Diagnostic> {
        lint::lint(self)
    }

    fn resolve<T>(&mut self, object: &Object, store: &Store<'_>, step: impl FnOnce(&mut Resolver<'_>) -> T) -> T {
        let mut resolver = Resolver::new(store, object.id());
        let resolved = step(&mut resolver);
        self.diagnostics.extend(resolver.report.finish());
        resolved
    }

    /// Does nothing for an object of another kind.
    fn add_policy(&mut self, object: &Object, store: &Store<'_>, targets: &mut Targets<'_>) {
        let Body::Policy(parsed) = object.body() else { return };
        let (policy, count) = self
            .resolve(object, store, |resolver| (parsed.resolve(resolver), targets.attach(&parsed.targeting, resolver)));
        self.targets.insert(object.id().key(), count);
        self.config.policies.insert(object.id().key(), policy);
    }

    fn sort_diagnostics(&mut self) {
        self.diagnostics.sort_by(|a, b| a.object.cmp(&b.object));
    }
}

/// The order of the objects does not matter.
pub fn compile<'a>(objects: impl IntoIterator<Item = &'a Object>, environment: &Environment) -> Compiled {
    let mut compiled = Compiled::default();
    let mut objects: Vec<&Object> = objects.into_iter().collect();
    objects.sort_by_key(|object| object.id());
    compiled.diagnostics.extend(objects.iter().flat_map(|object| object.diagnostics()).cloned());
    objects.dedup_by(|repeat, first| {
        let repeated = repeat.id() == first.id();
        if repeated && repeat.is_read_from_files() {
            compiled.diagnostics.extend(defined_twice(repeat.id()));
        }
        repeated
    });
    let store = Store::new(&objects, environment);

    for object in &objects {
        if let Body::Issuer(Some(spec)) = object.body()
            && let Some(issuer) = compiled.resolve(object, &store, |resolver| issuer::resolve(spec, resolver))
        {
            compiled.config.issuers.insert(object.id().key(), Arc::new(issuer));
        }
    }

    let routes = addresses::allot(&objects, &store, &mut compiled.diagnostics);
    let route_objects: Vec<_> = routes.iter().map(|placed| placed.object).collect();
    let mut targets = Targets::new(&route_objects);
    for object in &objects {
        compiled.add_policy(object, &store, &mut targets);
    }

    let issuers = std::mem::take(&mut compiled.config.issuers);
    for (placed, policies) in routes.iter().zip(targets.finish()) {
        let resolved =
            compiled.resolve(placed.object, &store, |resolver| route::resolve(placed, policies, &issuers, resolver));
        if let Some((route, held)) = resolved.zip(placed.held.clone()) {
            compiled.held.insert(placed.object.id().key(), held);
            compiled.config.routes.insert(placed.object.id().key(), Arc::new(route));
        }
    }
    compiled.config.issuers = issuers;
    compiled.sort_diagnostics();
    compiled
}

fn defined_twice(id: &ObjectId) -> Vec<Diagnostic> {
    let mut report = Report::new(id);
    let name = Field::default().key("metadata").key("name");
    report.add(Severity::Error, Class::Conflict, &name, "this object is defined more than once; rename or remove one");
    report.finish()
}
