//! Which routes a policy applies to. If its targets are broken, it applies to every route that it could have meant.

use std::collections::{BTreeMap, BTreeSet};

use mcpgate_crds::{ObjectRef, Operator, Selector};

use super::{Object, resolver::Resolver};
use crate::{Class, Field, Severity, diagnostic::did_you_mean};

#[derive(Debug)]
pub(super) struct Targeting {
    pub cluster: bool,
    pub namespaces: Option<Vec<String>>,
    pub choice: Choice,
}

#[derive(Debug)]
pub(super) enum Choice {
    All,
    Named(Vec<ObjectRef>),
    Labelled(Selector),
}

pub(super) struct Targets<'a> {
    routes: &'a [&'a Object],
    /// Namespace, then name, to a place in `routes`.
    places: BTreeMap<&'a str, BTreeMap<&'a str, usize>>,
    /// The keys of each route's policies.
    policies: Vec<Vec<String>>,
}

impl<'a> Targets<'a> {
    pub fn new(routes: &'a [&'a Object]) -> Self {
        let mut places: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for (place, id) in routes.iter().map(|route| route.id()).enumerate() {
            places.entry(id.namespace.as_str()).or_default().insert(id.name.as_str(), place);
        }
        Self { routes, places, policies: vec![Vec::new(); routes.len()] }
    }

    /// Adds the policy that is being resolved to its routes, and returns how many there are.
    pub fn attach(&mut self, targeting: &Targeting, resolver: &mut Resolver<'_>) -> usize {
        let chosen = self.choose(targeting, resolver);
        if chosen.is_empty() && !matches!(targeting.choice, Choice::Named(_)) {
            let at = match targeting.choice {
                Choice::Labelled(_) => Field::spec().key("selector"),
                _ => Field::spec(),
            };
            resolver.report.add(Severity::Warning, Class::Unresolved, &at, "the policy targets no route");
        }
        let key = resolver.id.key();
        for place in &chosen {
            self.policies.get_mut(*place).into_iter().for_each(|policies| policies.push(key.clone()));
        }
        chosen.len()
    }

    fn choose(&self, targeting: &Targeting, resolver: &mut Resolver<'_>) -> BTreeSet<usize> {
        let own = resolver.id.namespace.as_str();
        let wide = targeting.cluster && resolver.tenant_install().is_none();
        let in_scope = |namespace: &str| match &targeting.namespaces {
            Some(listed) if wide => listed.iter().any(|entry| entry == namespace),
            _ => wide || namespace == own,
        };
        let namespaces = || self.places.iter().filter(|(namespace, _)| in_scope(namespace)).map(|(_, routes)| routes);
        let candidates = namespaces().flat_map(|routes| routes.values().copied());
        match &targeting.choice {
            Choice::All => candidates.collect(),
            Choice::Labelled(selector) => {
                let labels = |place: &usize| Some(self.routes.get(*place)?.labels());
                candidates.filter(|place| labels(place).is_some_and(|labels| selects(selector, labels))).collect()
            }
            Choice::Named(references) => {
                let find = |(index, ObjectRef { name, namespace }): (usize, &ObjectRef)| {
                    if wide && namespace.is_none() {
                        // The policy is broken, and could have meant this name in any namespace.
                        return namespaces().filter_map(|routes| routes.get(name.as_str()).copied()).collect();
                    }
                    let namespace = namespace.as_deref().unwrap_or(own);
                    let routes = self.places.get(namespace).filter(|_| in_scope(namespace));
                    let place = routes.and_then(|routes| routes.get(name.as_str())).copied();
                    if place.is_none() {
                        let hint = did_you_mean(name, routes.into_iter().flat_map(BTreeMap::keys).copied());
                        let message = format!(
                            "the policy targets no route here: there is no McpRoute {namespace}/{name} in its scope{hint}"
                        );
                        let at = Field::spec().key("targetRefs").index(index);
                        resolver.report.add(Severity::Warning, Class::Unresolved, &at, message);
                    }
                    Vec::from_iter(place)
                };
                references.iter().enumerate().flat_map(find).collect()
            }
        }
    }

    /// The sorted keys of each route's policies.
    pub fn finish(mut self) -> Vec<Vec<String>> {
        self.policies.iter_mut().for_each(|keys| keys.sort());
        self.policies
    }
}

fn selects(selector: &Selector, labels: &BTreeMap<String, String>) -> bool {
    selector.match_labels.iter().flatten().all(|(key, value)| labels.get(key) == Some(value))
        && selector.match_expressions.iter().flatten().all(|requirement| {
            let value = labels.get(&requirement.key);
            let listed = value.is_some_and(|value| requirement.values.contains(value));
            match requirement.operator {
                Operator::In => listed,
                Operator::NotIn => !listed,
                Operator::Exists => value.is_some(),
                Operator::DoesNotExist => value.is_none(),
            }
        })
}
