//! `rules`: subjects, patterns, modes and scopes, with an optional CEL condition.

use std::sync::Arc;

use super::{
    Entry, Facts, Language, Needs, Stance, Vote,
    cel::{Expression, Place, RegexAllowance},
    finding,
    formula::{Errors, Truth},
    index::{Index, IndexKeys},
    roles::{HeldRoles, Mapping},
    subject::Subjects,
};
use crate::{
    Finding, Kind, Reason,
    config::{self, Effect, Mode},
    diagnostic::Flaw,
    pattern::Patterns,
    request::ByKind,
};

pub(super) struct Rules {
    rules: Vec<Rule>,
    index: Index,
    /// Absent when the policy's roles are broken.
    roles: Option<Mapping>,
}

struct Rule {
    place: usize,
    name: Arc<str>,
    effect: Effect,
    subjects: Subjects,
    patterns: ByKind<Patterns>,
    backends: Vec<String>,
    modes: Vec<Mode>,
    scopes: Vec<String>,
    step_up: bool,
    when: Option<Result<Expression, Flaw>>,
}

/// The result of matching a request against a rule's fields.
struct Fit {
    truth: Truth,
    /// The field that settled it.
    field: &'static str,
    /// It is a step-up rule, and everything matches except its scopes.
    lacks_scopes: bool,
}

impl Rules {
    pub fn new(rules: &[config::Rule], roles: Option<&config::Roles>) -> Result<Self, Flaw> {
        let regexes = RegexAllowance::default();
        let rules: Vec<Rule> = rules.iter().map(|rule| Rule::new(rule, &regexes)).collect::<Result<_, _>>()?;
        let index = Index::new(&rules.iter().map(Rule::index_keys).collect::<Vec<_>>());
        Ok(Self { rules, index, roles: roles.map(Mapping::new) })
    }
}

impl Language for Rules {
    fn vote(&self, facts: &Facts<'_>) -> Option<Vote<'_>> {
        let roles = HeldRoles::new(self.roles.as_ref(), facts.context.caller);
        let mut best: Option<(usize, Vote<'_>)> = None;
        self.index.candidates(facts, |position| {
            let Some(rule) = self.rules.get(position) else { return };
            // Of equal votes the first rule's stands, so a later rule is worth checking only if it could do better.
            let most = if rule.effect == Effect::Deny { Stance::Deny } else { Stance::Allow };
            if best.is_some_and(|(first, vote)| vote.stance > most || (vote.stance == most && first <= position)) {
                return;
            }
            if let Some(vote) = rule.vote(facts, &roles)
                && best.is_none_or(|(first, old)| vote.beats(&old) || (!old.beats(&vote) && position < first))
            {
                best = Some((position, vote));
            }
        });
        best.map(|(_, vote)| vote)
    }

    fn explain(&self, facts: &Facts<'_>) -> Vec<Entry> {
        let roles = HeldRoles::new(self.roles.as_ref(), facts.context.caller);
        let entry = |rule: &Rule| {
            let Fit { truth, field, lacks_scopes } = rule.fit(facts, &roles);
            let finding = match finding(rule.effect, truth, field, &facts.context) {
                _ if lacks_scopes => Finding::Missed("scopes"),
                finding => finding,
            };
            Entry {
                field: format!("rules[{}]", rule.place),
                rule: Arc::clone(&rule.name),
                effect: rule.effect,
                finding,
            }
        };
        self.rules.iter().map(entry).collect()
    }

    fn needs(&self) -> Needs {
        let needs = self.rules.iter().map(|rule| {
            let when = rule.when.iter().flatten().map(Expression::needs).next().unwrap_or_default();
            when.and(Needs {
                mode: !rule.modes.is_empty(),
                memo: self.roles.is_some(),
                name_work: Kind::ALL.into_iter().map(|kind| rule.patterns.get(kind).work()).sum(),
                claim_work: rule.scopes.len() + rule.subjects.work(),
                ..Needs::default()
            })
        });
        needs.fold(Needs::default(), Needs::and)
    }
}

impl Rule {
    fn new(rule: &config::Rule, regexes: &RegexAllowance) -> Result<Self, Flaw> {
        let when = rule.when.as_deref().map(|source| Expression::compile(source, Place::Rule, regexes));
        let lists_nothing = rule.tools.is_empty() && rule.prompts.is_empty() && rule.resources.is_empty();
        let implied = |kind| when.as_ref().is_some_and(|when| when.as_ref().map_or(true, |when| when.applies_to(kind)));
        let patterns = ByKind::try_new(|kind| {
            let listed = match kind {
                _ if lists_nothing && implied(kind) => &vec!["*".to_owned()],
                Kind::Tool => &rule.tools,
                Kind::Prompt => &rule.prompts,
                Kind::Resource => &rule.resources,
            };
            match rule.effect {
                Effect::Allow => Patterns::new(kind, listed),
                Effect::Deny => Patterns::generous(kind, listed),
            }
        })?;
        Ok(Self {
            place: rule.index,
            name: rule.name.clone().unwrap_or_else(|| format!("rules[{}]", rule.index)).into(),
            effect: rule.effect,
            subjects: Subjects::new(&rule.subjects, rule.effect)?,
            patterns,
            backends: rule.backends.clone(),
            modes: rule.modes.clone(),
            scopes: rule.scopes.clone(),
            step_up: rule.step_up && rule.effect == Effect::Allow,
            when,
        })
    }

    fn index_keys(&self) -> IndexKeys<'_> {
        let patterns = Kind::ALL.into_iter().flat_map(|kind| self.patterns.get(kind).iter().map(move |p| (kind, p)));
        IndexKeys { subjects: self.subjects.keys(), patterns: patterns.collect() }
    }

    fn vote(&self, facts: &Facts<'_>, roles: &HeldRoles<'_>) -> Option<Vote<'_>> {
        let Fit { truth, lacks_scopes, .. } = self.fit(facts, roles);
        let vote = Vote::of(self.effect, truth, &self.name)?;
        Some(match vote.stance {
            Stance::Allow if lacks_scopes => {
                Vote { stance: Stance::StepUp, reason: Reason::InsufficientScope, scopes: &self.scopes, ..vote }
            }
            _ => vote,
        })
    }

    fn fit(&self, facts: &Facts<'_>, roles: &HeldRoles<'_>) -> Fit {
        let missed = |field| Fit { truth: false.into(), field, lacks_scopes: false };
        let subject = self.subjects.include(facts.context.caller, roles);
        if subject.no {
            return missed("subjects");
        }
        let patterns = self.patterns.get(facts.kind);
        let named = match self.effect {
            Effect::Allow => patterns.matches(facts.names.seen()),
            Effect::Deny => patterns.matches_generously(facts.names.all()),
        };
        if !named {
            return missed(facts.kind.field());
        }
        if !self.backends.is_empty() && !self.backends.iter().any(|backend| backend == facts.target) {
            return missed("backends");
        }
        if !self.modes.is_empty() && !self.modes.contains(&facts.mode()) {
            return missed("modes");
        }
        let lacks_scopes = !self.scopes.iter().all(|scope| facts.context.caller.scopes().contains(scope));
        if lacks_scopes && !self.step_up {
            return missed("scopes");
        }
        let when = match &self.when {
            None => true.into(),
            Some(Ok(expression)) if self.effect == Effect::Deny => expression.evaluate_generously(facts),
            Some(Ok(expression)) => expression.evaluate(&facts.context, Some(facts)),
            Some(Err(flaw)) => facts.context.fail(|| flaw.message.clone()).into(),
        };
        let field = if subject.yes || !when.yes { "when" } else { "subjects" };
        Fit { truth: subject.and(Errors::Yield, || when), field, lacks_scopes }
    }
}
