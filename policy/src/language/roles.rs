//! `roles`: a claim's values name roles, and each role has its tools. This part never denies.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{Entry, Facts, Language, Needs, Stance, Vote};
use crate::{
    Caller, Finding, Kind, Reason,
    caller::with_other_slash,
    config::{self, Effect},
    diagnostic::Flaw,
    name_set::NameSet,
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

    /// Nothing when the caller's roles cannot be determined. For a deny, a value's leading slash is ignored.
    fn held_by(&self, caller: &Caller, effect: Effect) -> Option<NameSet<&str>> {
        if let Some(values) = self.long_list(caller).filter(|values| values.len() > self.roles.len()) {
            let mapped = self.roles.iter().chain(self.respelt.iter().take_while(|_| effect == Effect::Deny));
            return Some(mapped.filter(|(value, _)| values.contains(value)).map(|(_, role)| role.as_str()).collect());
        }
        let mut values = caller.values_of(&self.claim)?;
        // The entries of an array may hold spaces. A lone string counts both whole and word by word.
        if let Some(text) = caller.claim(&self.claim).and_then(|claim| claim.as_str()) {
            values.extend(text.split_ascii_whitespace());
        }
        let respelt = values.iter().filter(|_| effect == Effect::Deny).filter_map(|value| self.respelt.get(*value));
        Some(values.iter().filter_map(|value| self.roles.get(*value)).chain(respelt).map(String::as_str).collect())
    }

    fn long_list<'c>(&self, caller: &'c Caller) -> Option<&'c NameSet> {
        caller.long_list(caller.claim(&self.claim)?)
    }
}

/// A caller's roles in one policy, worked out once for all of its rules.
pub(super) struct HeldRoles<'a> {
    /// Absent when the policy's roles are broken.
    mapping: Option<&'a Mapping>,
    caller: &'a Caller,
    for_allows: OnceCell<Option<NameSet<&'a str>>>,
    for_denies: OnceCell<Option<NameSet<&'a str>>>,
    is_partial: OnceCell<bool>,
}

impl<'a> HeldRoles<'a> {
    pub fn new(mapping: Option<&'a Mapping>, caller: &'a Caller) -> Self {
        Self { mapping, caller, for_allows: OnceCell::new(), for_denies: OnceCell::new(), is_partial: OnceCell::new() }
    }

    /// Nothing when the roles cannot be determined.
    pub fn get(&self, effect: Effect) -> Option<&NameSet<&'a str>> {
        let held = if effect == Effect::Deny { &self.for_denies } else { &self.for_allows };
        held.get_or_init(|| self.mapping?.held_by(self.caller, effect)).as_ref()
    }

    /// Whether the caller may hold more roles than [`get`](Self::get) gives.
    pub fn may_miss_some(&self) -> bool {
        let is_partial = |it: &Mapping| it.long_list(self.caller).is_none() && self.caller.has_unread_values(&it.claim);
        *self.is_partial.get_or_init(|| self.mapping.is_some_and(is_partial))
    }
}

pub(super) struct Roles {
    mapping: Mapping,
    roles: Vec<Role>,
    /// The places in `roles` of each name.
    places: BTreeMap<String, Vec<usize>>,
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
        let mut places = BTreeMap::<_, Vec<_>>::new();
        for (place, role) in roles.definitions.iter().enumerate() {
            places.entry(role.name.clone()).or_default().push(place);
        }
        let mapping = Mapping::new(roles);
        Ok(Self { mapping, roles: roles.definitions.iter().map(role).collect::<Result<_, _>>()?, places })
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
        let places: BTreeSet<usize> = held.iter().filter_map(|name| self.places.get(name)).flatten().copied().collect();
        let roles = places.into_iter().filter_map(|place| self.roles.get(place));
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
                Some(held) if !held.contains(&role.name) => Finding::Missed("mapping"),
                Some(_) => role.obstacle(facts).map_or(Finding::Matched, Finding::Missed),
            };
            let field = format!("roles.definitions[{index}]");
            Entry { field, rule: Arc::clone(&role.label), effect: Effect::Allow, finding }
        };
        self.roles.iter().enumerate().map(entry).collect()
    }

    fn needs(&self) -> Needs {
        let patterns = self.roles.iter().flat_map(|role| role.allow.iter().chain([&role.deny]));
        Needs { memo: true, name_work: patterns.map(Patterns::work).sum(), ..Needs::default() }
    }
}
