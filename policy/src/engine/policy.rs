//! One policy, ready to vote.

use std::sync::Arc;

use crate::{
    Finding, Reason, Step,
    config::{self, Effect},
    language::{self, Entry, Facts, Language, Needs, Stance, Vote, http::HttpRules},
};

pub struct CompiledPolicy {
    /// `namespace/name`.
    pub(super) key: Arc<str>,
    pub(super) source: Arc<config::Policy>,
    pub(super) closed: bool,
    pub(super) http: Option<HttpRules>,
    pub(super) needs: Needs,
    parts: Vec<Box<dyn Language>>,
}

impl CompiledPolicy {
    /// A policy that this build cannot compile denies every item.
    pub fn new(policy: &Arc<config::Policy>) -> Self {
        let parts = language::compile(policy).ok().filter(|_| !policy.closed);
        Self {
            key: format!("{}/{}", policy.namespace, policy.name).into(),
            source: Arc::clone(policy),
            closed: parts.is_none(),
            http: policy.http.as_deref().map(HttpRules::new),
            needs: parts.iter().flatten().map(|part| part.needs()).fold(Needs::default(), Needs::and),
            parts: parts.unwrap_or_default(),
        }
    }

    /// The scopes that a step-up by this policy can ask a client for.
    pub fn step_up_scopes(&self) -> impl Iterator<Item = &String> {
        self.source.rules.iter().filter(|rule| rule.step_up && !self.source.dry_run).flat_map(|rule| &rule.scopes)
    }

    pub(super) fn vote(&self, facts: &Facts<'_>) -> Option<Vote<'_>> {
        if self.closed {
            return Some(Vote { stance: Stance::Deny, reason: Reason::BrokenPolicy, rule: None, scopes: &[] });
        }
        self.parts.iter().filter_map(|part| part.vote(facts)).reduce(Vote::stronger)
    }

    pub(super) fn explain(&self, facts: &Facts<'_>) -> Vec<Step> {
        let mut entries: Vec<Entry> = self.parts.iter().flat_map(|part| part.explain(facts)).collect();
        if self.closed {
            let finding = Finding::Failed("spec", Reason::BrokenPolicy.describe().into());
            entries.push(Entry { field: "spec".into(), rule: "spec".into(), effect: Effect::Deny, finding });
        }
        if let Some(pdp) = &self.source.pdp {
            let effect = if pdp.grants { Effect::Allow } else { Effect::Deny };
            entries.push(Entry { field: "pdp".into(), rule: "pdp".into(), effect, finding: Finding::Remote });
        }
        self.steps(entries)
    }

    pub(super) fn steps(&self, entries: Vec<Entry>) -> Vec<Step> {
        let step = |Entry { field, rule, effect, finding }| Step {
            policy: Arc::clone(&self.key),
            dry_run: self.source.dry_run,
            field,
            rule,
            effect,
            finding,
        };
        entries.into_iter().map(step).collect()
    }
}
