//! Compares two versions of a route by trying sample callers against sample items.

use std::collections::{BTreeSet, HashSet};

use mcpgate_policy::{Kind, config::Effect};
use serde::Serialize;

use super::{caveats::Caveat, rules::rules_only_in};
use crate::{
    answer::{Access, Cell},
    item::Item,
    matrix::{MAX_CELLS, Samples},
    personas::{self, Persona},
    route::Route,
    sample_names,
};

/// One caller's access to one item, where the versions differ.
#[derive(Clone, Debug, Serialize)]
pub struct Change {
    pub route: String,
    pub caller: String,
    pub kind: &'static str,
    pub name: String,
    /// The name to show, with the kind, the mode or the backend where that is needed.
    pub label: String,
    pub before: Access,
    pub after: Access,
    /// The reason for the new access.
    pub reason: String,
}

/// The changes on the route with this key, and a caveat if there were too many samples to try them all.
pub fn compare(
    key: &str,
    old: Option<&Route>,
    new: Option<&Route>,
    samples: Samples<'_>,
) -> (Vec<Change>, Option<Caveat>) {
    let (old, new) = (old.filter(|route| !route.is_http()), new.filter(|route| !route.is_http()));
    let routes: Vec<&Route> = old.into_iter().chain(new).collect();
    let items = sample_items(&routes, samples);
    let singles = samples.personas.map_or_else(|| personas::named_by(&routes), <[_]>::to_vec);
    // A changed deny matters to a caller who is allowed as another subject, so its subjects are paired with the others.
    let changed = [rules_only_in(old, new), rules_only_in(new, old)].concat();
    let denies = changed.iter().filter(|(_, rule)| rule.effect == Effect::Deny && samples.personas.is_none());
    let denied: Vec<Persona> = denies.flat_map(|(policy, rule)| personas::of_rule(rule, policy)).collect();
    let anyone = Persona::anyone().name;
    let pairs = denied.iter().filter(|one| one.name != anyone).flat_map(|one| {
        let others = singles.iter().filter(|other| other.name != one.name && other.name != anyone);
        others.filter_map(move |other| Some((other.and(one)?, vec![one.name.clone(), other.name.clone()])))
    });

    let (mut changes, mut reported, mut tried) = (Vec::new(), HashSet::new(), HashSet::new());
    // `parts` names the two personas that a pair was made of.
    for (persona, parts) in singles.iter().map(|persona| (persona.clone(), Vec::new())).chain(pairs) {
        if (tried.len() + 1) * items.len() > MAX_CELLS {
            let message = format!("only the first {} callers were tried", tried.len());
            return (changes, Some(Caveat { is_over_limit: true, ..Caveat::new(key, message, true) }));
        }
        let names: BTreeSet<_> = parts.iter().cloned().chain(parts.is_empty().then(|| persona.name.clone())).collect();
        if !tried.insert(names) {
            continue;
        }
        let [old, new] = [old, new].map(|route| route.map(|route| (route, persona.caller_on(route))));
        for (index, item) in items.iter().enumerate() {
            let [before, after] = [&old, &new].map(|side| match side {
                Some((route, caller)) => route.access(caller, item),
                None => Cell { access: Access::Deny, reason: "there is no such route".into() },
            });
            let change = |name: &String| (name.clone(), index, before.access, after.access);
            // A made-up caller does not repeat a change that was reported for `anyone`, or for one half of a pair.
            let mut simpler = parts.iter().chain(samples.personas.is_none().then_some(&anyone));
            if before.access == after.access || simpler.any(|name| reported.contains(&change(name))) {
                continue;
            }
            reported.insert(change(&persona.name));
            let backend = item.backend.as_ref().filter(|_| has_several_backends(&routes));
            let on_backend = backend.map(|name| format!(" on {name}")).unwrap_or_default();
            changes.push(Change {
                route: key.into(),
                caller: persona.name.clone(),
                kind: item.kind.as_str(),
                name: item.name.clone(),
                label: item.label(samples.catalogue.is_none()) + &on_backend,
                before: before.access,
                after: after.access,
                reason: after.reason,
            });
        }
    }
    (changes, None)
}

fn has_several_backends(routes: &[&Route]) -> bool {
    routes.iter().any(|route| route.config.backends.len() > 1)
}

/// The items to try. A URI or an unprefixed name is tried on each backend, because rules may tell backends apart.
fn sample_items(routes: &[&Route], samples: Samples<'_>) -> Vec<Item> {
    let items: Vec<Item> = match samples.catalogue {
        Some(catalogue) => {
            routes.iter().flat_map(|route| catalogue.items_on(route)).collect::<BTreeSet<_>>().into_iter().collect()
        }
        None => sample_names::named_by(routes, true),
    };
    let backends: BTreeSet<&String> = routes.iter().flat_map(|route| &route.config.backends).map(|b| &b.name).collect();
    let several = has_several_backends(routes);
    let is_shared = |item: &Item| {
        item.kind == Kind::Resource || routes.iter().any(|route| route.config.candidates(&item.name).count() > 1)
    };
    let spread = |item: Item| match several && is_shared(&item) && item.backend.is_none() {
        true => backends.iter().map(|name| Item { backend: Some((*name).clone()), ..item.clone() }).collect(),
        false => vec![item],
    };
    items.into_iter().flat_map(spread).collect()
}
