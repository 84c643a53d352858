//! Who gains and who loses what between two versions of the resources.

use std::collections::{BTreeSet, HashSet};

use mcpgate_policy::{Kind, config::Effect};
use serde::Serialize;

use super::{
    Review, Route,
    catalogue::Catalogue,
    grid::{Access, Cell, MAX_CELLS, label},
    personas::{self, Persona},
    query::Thing,
    samples,
    unsampled::{self, Caveat},
};

#[derive(Debug, Serialize)]
pub struct Change {
    pub route: String,
    pub caller: String,
    pub kind: &'static str,
    pub name: String,
    pub label: String,
    pub before: Access,
    pub after: Access,
    /// Why it is as it is afterwards.
    pub reason: String,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Changes {
    pub gains: Vec<Change>,
    pub losses: Vec<Change>,
    pub not_compared: Vec<Caveat>,
}

/// What to try on each route. Where it is absent, it is made up from the policies of both versions.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    pub personas: Option<&'a [Persona]>,
    pub catalogue: Option<&'a Catalogue>,
}

impl Changes {
    pub fn between(old: &Review, new: &Review, only: Option<&str>, sample: Sample<'_>) -> Self {
        let mut changes = Self::default();
        let keys: BTreeSet<&String> = old.routes.keys().chain(new.routes.keys()).collect();
        for key in keys.into_iter().filter(|key| only.is_none_or(|only| only == *key)) {
            let (old, new) = (old.routes.get(key), new.routes.get(key));
            let same =
                |(a, b): (&Route, &Route)| (&a.config, &a.issuers, &a.policies) == (&b.config, &b.issuers, &b.policies);
            if !old.zip(new).is_some_and(same) {
                changes.not_compared.extend(unsampled::caveats(key, old, new));
                let gains = changes.gains.len();
                changes.compare(key, old, new, sample);
                if let Some(new) = new.filter(|_| changes.gains.len() == gains) {
                    changes.not_compared.extend(old.into_iter().flat_map(|old| super::untried::lifted(key, old, new)));
                    changes.not_compared.extend(super::untried::granted(key, old, new));
                }
            }
        }
        if only.is_none() {
            let keys: BTreeSet<&String> = old.strays.keys().chain(new.strays.keys()).collect();
            let changed = keys.into_iter().filter(|key| old.strays.get(*key) != new.strays.get(*key));
            changes.not_compared.extend(changed.map(|key| Caveat {
                route: "(not in the files)".into(),
                message: format!("policy {key} has changed, and in one version it targets none of these routes"),
                may_widen: true,
            }));
        }
        changes
    }

    fn compare(&mut self, key: &str, old: Option<&Route>, new: Option<&Route>, sample: Sample<'_>) {
        let (old, new) = (old.filter(|route| !route.is_http()), new.filter(|route| !route.is_http()));
        let routes: Vec<&Route> = old.into_iter().chain(new).collect();
        let things: Vec<Thing> = match sample.catalogue {
            Some(catalogue) => {
                routes.iter().flat_map(|route| catalogue.on(route)).collect::<BTreeSet<_>>().into_iter().collect()
            }
            None => samples::named_by(&routes, true),
        };
        let things = on_each_backend(things, &routes);
        let singles = sample.personas.map_or_else(|| personas::named_by(&routes), <[_]>::to_vec);
        // Someone whom a deny no longer hits, or now hits, may owe their access to another subject.
        let changed = [unsampled::rules_only_in(old, new), unsampled::rules_only_in(new, old)].concat();
        let denies = changed.iter().filter(|(_, rule)| rule.effect == Effect::Deny && sample.personas.is_none());
        let denied: Vec<Persona> = denies.flat_map(|(policy, rule)| personas::of_rule(rule, policy)).collect();
        let anyone = Persona::anyone().name;
        let pairs = denied.iter().filter(|one| one.name != anyone).flat_map(|one| {
            let others = singles.iter().filter(|other| other.name != one.name && other.name != anyone);
            others.filter_map(move |other| Some((other.and(one)?, vec![one.name.clone(), other.name.clone()])))
        });
        let tries = singles.iter().map(|persona| (persona.clone(), Vec::new())).chain(pairs);

        let (mut found, mut tried) = (HashSet::new(), HashSet::new());
        for (persona, parts) in tries {
            if (tried.len() + 1) * things.len() > MAX_CELLS {
                let message =
                    format!("only the first {} callers were tried; give --callers or --catalogue", tried.len());
                return self.not_compared.push(Caveat { route: key.into(), message, may_widen: true });
            }
            if !tried.insert(
                parts.iter().cloned().chain(parts.is_empty().then(|| persona.name.clone())).collect::<BTreeSet<_>>(),
            ) {
                continue;
            }
            let [old, new] = [old, new].map(|route| route.map(|route| (route, persona.on(route))));
            for (index, thing) in things.iter().enumerate() {
                let [before, after] = [&old, &new].map(|side| match side {
                    Some((route, caller)) => route.cell(caller, thing),
                    None => Cell { access: Access::Deny, reason: "there is no such route".into() },
                });
                let change = |name: &String| (name.clone(), index, before.access, after.access);
                // What a made-up caller shares with a simpler one has been said already.
                let mut simpler = parts.iter().chain(sample.personas.is_none().then_some(&anyone));
                if before.access == after.access || simpler.any(|name| found.contains(&change(name))) {
                    continue;
                }
                found.insert(change(&persona.name));
                let list = if after.access > before.access { &mut self.gains } else { &mut self.losses };
                list.push(Change {
                    route: key.into(),
                    caller: persona.name.clone(),
                    kind: thing.kind.as_str(),
                    name: thing.name.clone(),
                    label: label(thing, sample.catalogue.is_none())
                        + &thing
                            .backend
                            .as_ref()
                            .filter(|_| has_several_backends(&routes))
                            .map(|name| format!(" on {name}"))
                            .unwrap_or_default(),
                    before: before.access,
                    after: after.access,
                    reason: after.reason,
                });
            }
        }
    }
}

fn has_several_backends(routes: &[&Route]) -> bool {
    routes.iter().any(|route| route.config.backends.len() > 1)
}

/// Where rules may tell backends apart, a resource on one of them says nothing about the same URI on another.
/// Nor does a name that has no prefix.
fn on_each_backend(things: Vec<Thing>, routes: &[&Route]) -> Vec<Thing> {
    let backends: BTreeSet<&String> = routes.iter().flat_map(|route| &route.config.backends).map(|b| &b.name).collect();
    let several = has_several_backends(routes);
    let is_shared = |thing: &Thing| {
        thing.kind == Kind::Resource || routes.iter().any(|route| route.config.candidates(&thing.name).count() > 1)
    };
    let spread = |thing: Thing| match several && is_shared(&thing) && thing.backend.is_none() {
        true => backends.iter().map(|name| Thing { backend: Some((*name).clone()), ..thing.clone() }).collect(),
        false => vec![thing],
    };
    things.into_iter().flat_map(spread).collect()
}
