//! `roles`: a claim's values name roles, and each role has its tools. This part never denies.

use std::{collections::BTreeMap, sync::Arc};

use super::{Entry, Facts, Language, Needs, Stance, Vote};
use crate::{
    Caller, Finding, Kind, Reason,
    caller::with_other_slash,
    config::{self, Effect},
    diagnostic::Flaw,
    pattern::Patterns,
};

/// From a claim's values to the names of roles.
pub(super) struct Mapping {
    claim: String,
    roles: BTreeMap<String, String>,
    /// The same, with each value's leading slash added or removed.
    respelt: BTreeMap<String, String>,
}

impl Mapping {
    pub fn new(roles: &config::Roles) -> Self {
        let respelt = roles.mapping.iter().map(|(value, role)| (with_other_slash(value), role.clone())).collect();
        Self { claim: roles.claim.clone(), roles: roles.mapping.clone(), respelt }
    }

    /// Whether the caller may hold more roles than [`held_by`](Self::held_by) gives.
    pub fn may_miss_some(&self, caller: &Caller) -> bool {
        caller.has_unread_values(&self.claim)
    }

    /// Nothing when the caller's roles cannot be determined. For a deny, a value's leading slash is ignored.
    pub fn held_by(&self, caller: &Caller, effect: Effect) -> Option<Vec<&str>> {
        let mut values = caller.values_of(&self.claim)?;
        // The entries of an array may hold spaces. A lone string counts both whole and word by word.
        if let Some(text) = caller.claim(&self.claim).and_then(|claim| claim.as_str()) {
            values.extend(text.split_ascii_whitespace());
        }
        let respelt = values.iter().filter(|_| effect == Effect::Deny).filter_map(|value| self.respelt.get(*value));
        Some(values.iter().filter_map(|value| self.roles.get(*value)).chain(respelt).map(String::as_str).collect())
    }
}

pub(super) struct Roles {
    mapping: Mapping,
    roles: Vec<Role>,
}

struct Role {
    name: String,
    /// `role:<name>`.
    label: Arc<str>,
    allow: Option<Patterns>,
    deny: Patterns,
}

impl Roles {
    pub fn new(roles: &config::Roles) -> Result<Self, Flaw> {
        let role = |role: &config::Role| {
            Ok::<_, String>(Role {
                name: role.name.clone(),
                label: format!("role:{}", role.name).into(),
                allow: role.allow_tools.as_ref().map(|texts| Patterns::new(Kind::Tool, texts)).transpose()?,
                deny: Patterns::generous(Kind::Tool, &role.deny_tools)?,
            })
        };
        Ok(Self { mapping: Mapping::new(roles), roles: roles.definitions.iter().map(role).collect::<Result<_, _>>()? })
    }
}

impl Role {
    /// The field that keeps the item out of this role, if one does.
    fn obstacle(&self, facts: &Facts<'_>) -> Option<&'static str> {
        if facts.kind != Kind::Tool || self.allow.as_ref().is_some_and(|allow| !allow.matches(facts.names.seen())) {
            Some("allowTools")
        } else {
            self.deny.matches_generously(facts.names.all()).then_some("denyTools")
        }
    }
}

impl Language for Roles {
    fn vote(&self, facts: &Facts<'_>) -> Option<Vote<'_>> {
        if facts.kind != Kind::Tool {
            return None;
        }
        let Some(held) = self.mapping.held_by(facts.context.caller, Effect::Allow) else {
            return Some(Vote {
                stance: Stance::Undecided,
                reason: Reason::GroupsUndetermined,
                rule: None,
                scopes: &[],
            });
        };
        let roles = self.roles.iter().filter(|role| held.contains(&role.name.as_str()));
        let votes = roles.map(|role| match role.obstacle(facts) {
            None => Vote::new(Stance::Allow, Reason::Allowed, &role.label),
            Some(_) => Vote::new(Stance::Miss, Reason::NoAllow, &role.label),
        });
        votes.reduce(Vote::stronger)
    }

    fn explain(&self, facts: &Facts<'_>) -> Vec<Entry> {
        let held = self.mapping.held_by(facts.context.caller, Effect::Allow);
        let entry = |(index, role): (usize, &Role)| {
            let finding = match &held {
                None => Finding::Failed("claim", Reason::GroupsUndetermined.describe().into()),
                Some(held) if !held.contains(&role.name.as_str()) => Finding::Missed("mapping"),
                Some(_) => role.obstacle(facts).map_or(Finding::Matched, Finding::Missed),
            };
            let field = format!("roles.definitions[{index}]");
            Entry { field, rule: Arc::clone(&role.label), effect: Effect::Allow, finding }
        };
        self.roles.iter().enumerate().map(entry).collect()
    }

    fn needs(&self) -> Needs {
        let patterns = self.roles.iter().flat_map(|role| role.allow.iter().chain([&role.deny]));
        Needs {
            memo: true,
            name_work: patterns.map(Patterns::work).sum(),
            claim_work: self.roles.len(),
            ..Needs::default()
        }
    }
}
