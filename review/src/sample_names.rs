//! Made-up item names, for when there is no catalogue: one for each pattern in the policies, and one for each overlap
//! of two patterns.
//!
//! A `*` in such a name is a plain character. It stands for any text that no other pattern spells out.

use std::collections::BTreeSet;

use mcpgate_policy::{
    Kind,
    config::{Effect, Expose},
};
use regex::Regex;

use crate::{
    JsonObject,
    item::{Item, Mode},
    route::{Route, enforced},
};

/// How many names are made from pairs of patterns.
const MAX_OVERLAPS: usize = 2_000;

/// The quoted strings in CEL or Cedar that stand between two regular expressions.
pub(crate) fn quoted_strings(texts: &[&String], before: &str, after: &str) -> impl Iterator<Item = String> + use<> {
    let regex = (!texts.is_empty())
        .then(|| Regex::new(&format!(r#"{before}(?:"([^"\\]*)"|'([^'\\]*)'){after}"#)).ok())
        .flatten();
    let found = regex.iter().flat_map(|regex| texts.iter().flat_map(|text| regex.captures_iter(text)));
    found.map(|found| found.extract::<1>().1.concat()).collect::<Vec<_>>().into_iter()
}

/// The patterns that can give access, and those that can take it away.
#[derive(Default)]
struct Patterns {
    granting: BTreeSet<String>,
    withholding: BTreeSet<String>,
}

/// An item for each pattern. `with_overlaps` adds names that a granting and a withholding pattern both match.
pub(crate) fn named_by(routes: &[&Route], with_overlaps: bool) -> Vec<Item> {
    let reads_modes = routes.iter().any(|route| route.engine.reads_annotations());
    let prefixes: BTreeSet<&str> =
        routes.iter().flat_map(|route| &route.config.backends).map(|b| b.prefix.as_str()).collect();
    let mut items = Vec::new();
    for kind in Kind::ALL {
        let Patterns { granting, withholding } = patterns(routes, kind);
        let separator = if kind == Kind::Resource { '/' } else { '.' };
        let mut names: BTreeSet<String> =
            granting.union(&withholding).flat_map(|p| matching_names(p, separator, with_overlaps)).collect();
        if with_overlaps {
            let wild = |patterns: &BTreeSet<String>| -> Vec<String> {
                patterns
                    .iter()
                    .filter(|pattern| pattern.contains('*'))
                    .flat_map(|p| matching_names(p, separator, true))
                    .collect()
            };
            let (grants, holds) = (wild(&granting), wild(&withholding));
            let pairs = grants.iter().flat_map(|grant| holds.iter().map(move |hold| (grant, hold)));
            names.extend(pairs.filter_map(|(grant, hold)| intersect(grant, hold, separator)).take(MAX_OVERLAPS));
        }
        if kind != Kind::Resource {
            // Names need a backend's prefix. A deny or a CEL rule may leave it out, and a wildcard may cover it.
            let with_prefixes = |name: &String| -> Vec<String> {
                if prefixes.iter().any(|prefix| !prefix.is_empty() && name.starts_with(prefix)) {
                    return vec![name.clone()];
                }
                let meets = |prefix: &&str| intersect(&format!("{prefix}*"), name, separator);
                prefixes
                    .iter()
                    .flat_map(|prefix| meets(prefix).into_iter().chain([format!("{prefix}{name}")]))
                    .collect()
            };
            names = names.iter().flat_map(with_prefixes).collect();
        }
        let modes: &[_] =
            if kind == Kind::Tool && reads_modes { &[Some(Mode::Read), Some(Mode::Write)] } else { &[None] };
        for name in names {
            items.extend(modes.iter().map(|mode| Item::new(kind, &name).annotated(JsonObject::new(), *mode)));
        }
    }
    items
}

fn patterns(routes: &[&Route], kind: Kind) -> Patterns {
    let mut found = Patterns::default();
    found.granting.extend((kind == Kind::Tool).then(|| "*".to_owned()));
    for backend in routes.iter().flat_map(|route| &route.config.backends) {
        let Expose { tools, except_tools, prompts, except_prompts, resources, except_resources, .. } = &backend.expose;
        let (prefix, only, except) = match kind {
            Kind::Tool => (
                backend.prefix.as_str(),
                tools,
                [except_tools.as_slice(), &backend.modes.read, &backend.modes.write].concat(),
            ),
            Kind::Prompt => (backend.prefix.as_str(), prompts, except_prompts.clone()),
            Kind::Resource => ("", resources, except_resources.clone()),
        };
        found.withholding.extend(only.iter().flatten().chain(&except).map(|pattern| format!("{prefix}{pattern}")));
    }
    for policy in routes.iter().flat_map(|route| enforced(Some(route))) {
        for rule in &policy.rules {
            let listed = match kind {
                Kind::Tool => &rule.tools,
                Kind::Prompt => &rule.prompts,
                Kind::Resource => &rule.resources,
            };
            let side = if rule.effect == Effect::Allow { &mut found.granting } else { &mut found.withholding };
            side.extend(listed.iter().cloned());
        }
        for role in policy.roles.iter().flat_map(|roles| &roles.definitions).filter(|_| kind == Kind::Tool) {
            found.granting.extend(role.allow_tools.iter().flatten().cloned());
            found.withholding.extend(role.deny_tools.iter().cloned());
        }
        let cel: Vec<&String> = policy.rules.iter().filter_map(|rule| rule.when.as_ref()).collect();
        found.granting.extend(quoted_strings(&cel, &format!(r"mcp\.{}\.name\s*==\s*", kind.as_str()), ""));
        let cedar: Vec<&String> = policy.cedar.iter().flat_map(|cedar| &cedar.policies).collect();
        found.granting.extend(quoted_strings(&cedar, &format!(r"\b(?i:{})::", kind.as_str()), ""));
    }
    found
}

/// Names that the pattern matches. With `deep`, also one with a separator where a wildcard may cross it.
fn matching_names(pattern: &str, separator: char, deep: bool) -> Vec<String> {
    let pattern = if pattern == "*" { "**" } else { pattern };
    let across = (deep && pattern.contains("**")).then(|| pattern.replace("**", &format!("*{separator}*")));
    [pattern.replace("**", "*")].into_iter().chain(across).collect()
}

/// A name that both patterns match, segment by segment.
fn intersect(one: &str, other: &str, separator: char) -> Option<String> {
    let (ones, others): (Vec<&str>, Vec<&str>) = (one.split(separator).collect(), other.split(separator).collect());
    let segments =
        (ones.len() == others.len()).then(|| ones.iter().zip(&others).map(|(a, b)| intersect_segments(a, b)))?;
    Some(segments.collect::<Option<Vec<_>>>()?.join(&separator.to_string()))
}

/// Text that two patterns without separators both match.
pub(crate) fn intersect_segments(one: &str, other: &str) -> Option<String> {
    fn ends(segment: &str) -> Option<(&str, &str, &str)> {
        let (front, rest) = segment.split_once('*')?;
        let (middle, back) = rest.rsplit_once('*').unwrap_or(("", rest));
        Some((front, middle, back))
    }
    match (ends(one), ends(other)) {
        (None, None) => (one == other).then(|| one.to_owned()),
        (None, Some((front, _, back))) => (one.starts_with(front) && one.ends_with(back)).then(|| one.to_owned()),
        (Some(_), None) => intersect_segments(other, one),
        (Some(a), Some(b)) => {
            let front = [(a.0, b.0), (b.0, a.0)].into_iter().find(|(long, short)| long.starts_with(short))?.0;
            let back = [(a.2, b.2), (b.2, a.2)].into_iter().find(|(long, short)| long.ends_with(short))?.0;
            let middles: String =
                [a.1, b.1].iter().filter(|middle| !middle.is_empty()).map(|middle| format!("{middle}*")).collect();
            Some(format!("{front}*{middles}{back}"))
        }
    }
}
