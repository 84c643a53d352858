//! The policy languages, each behind [`Language`]. The engine sees only their votes.

mod arguments;
mod budget;
pub(crate) mod cedar;
pub(crate) mod cel;
mod coercion;
mod facts;
mod folding;
mod formula;
pub(crate) mod http;
mod index;
mod lazy_value;
pub(crate) mod pdp;
mod readings;
mod reads;
mod roles;
mod rules;
pub(crate) mod subject;

use std::{cmp::Reverse, sync::Arc};

pub(crate) use facts::{Facts, RequestContext};

use crate::{
    Finding, Reason,
    config::{Effect, Policy},
    diagnostic::Flaw,
};
use formula::{Fault, Truth};

/// One part of a policy.
pub(crate) trait Language: Send + Sync {
    /// The strongest vote of the part's rules on the item, if any of them votes.
    fn vote(&self, facts: &Facts<'_>) -> Option<Vote<'_>>;

    /// The result of each of its rules, for `explain`.
    fn explain(&self, facts: &Facts<'_>) -> Vec<Entry>;

    fn needs(&self) -> Needs;
}

/// The local parts of a policy.
pub(crate) fn compile(policy: &Policy) -> Result<Vec<Box<dyn Language>>, Flaw> {
    let mut parts: Vec<Box<dyn Language>> = Vec::new();
    if !policy.rules.is_empty() {
        parts.push(Box::new(rules::Rules::new(&policy.rules, policy.roles.as_ref())?));
    }
    if let Some(roles) = &policy.roles {
        parts.push(Box::new(roles::Roles::new(roles)?));
    }
    if let Some(cedar) = &policy.cedar {
        parts.push(Box::new(cedar::Cedar::new(cedar)?));
    }
    Ok(parts)
}

/// What a part asks of the engine.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// It reads tools' modes.
    pub mode: bool,
    /// It reads tools' annotations.
    pub annotations: bool,
    /// It reads arguments.
    pub arguments: bool,
    /// It is slow enough that its decisions are worth caching.
    pub memo: bool,
    /// The [`work`](crate::pattern::Pattern::work) of its patterns on an item's name.
    pub name_work: usize,
    /// The same on a caller's claims.
    pub claim_work: usize,
}

impl Needs {
    pub fn and(self, other: Self) -> Self {
        Self {
            mode: self.mode | other.mode,
            annotations: self.annotations | other.annotations,
            arguments: self.arguments | other.arguments,
            memo: self.memo | other.memo,
            name_work: self.name_work + other.name_work,
            claim_work: self.claim_work + other.claim_work,
        }
    }
}

/// From the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stance {
    /// Allows nothing, but names the role that came closest, for the audit record.
    Miss,
    /// An allow could not be judged.
    Undecided,
    AmbiguousAllow,
    StepUp,
    Allow,
    AmbiguousDeny,
    Deny,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Vote<'a> {
    pub stance: Stance,
    pub reason: Reason,
    pub rule: Option<&'a Arc<str>>,
    /// For a step-up, the scopes to ask for.
    pub scopes: &'a [String],
}

impl<'a> Vote<'a> {
    fn new(stance: Stance, reason: Reason, rule: &'a Arc<str>) -> Self {
        Self { stance, reason, rule: Some(rule), scopes: &[] }
    }

    /// The vote of a rule whose conditions came to `truth`. An allow needs them to be possibly true, and a deny holds
    /// unless they are possibly false.
    fn of(effect: Effect, truth: Truth, rule: &'a Arc<str>) -> Option<Self> {
        let (stance, reason) = match (effect, truth.fault) {
            (Effect::Allow, _) if truth.yes => (Stance::Allow, Reason::Allowed),
            (Effect::Allow, None | Some(Fault::Failed)) => return None,
            (Effect::Allow, Some(Fault::Ambiguous)) => (Stance::AmbiguousAllow, Reason::AmbiguousArguments),
            (Effect::Allow, Some(fault)) => (Stance::Undecided, fault.reason()),
            (Effect::Deny, _) if truth.no => return None,
            (Effect::Deny, Some(Fault::Ambiguous)) => (Stance::AmbiguousDeny, Reason::AmbiguousArguments),
            (Effect::Deny, Some(fault)) if !truth.yes => (Stance::Deny, fault.reason()),
            (Effect::Deny, _) => (Stance::Deny, Reason::Denied),
        };
        Some(Self::new(stance, reason, rule))
    }

    /// Whether this vote is the stronger. Of two step-ups, the one with fewer scopes wins, whatever their order.
    pub fn beats(&self, other: &Self) -> bool {
        let rank = |vote: &Self| (vote.stance, Reverse((vote.scopes.len(), vote.scopes)));
        rank(self) > rank(other)
    }

    pub fn stronger(self, other: Self) -> Self {
        if other.beats(&self) { other } else { self }
    }
}

/// A [`Step`](crate::Step) without its policy.
#[derive(Debug)]
pub(crate) struct Entry {
    pub field: String,
    pub rule: Arc<str>,
    pub effect: Effect,
    pub finding: Finding,
}

/// The same result as [`Vote::of`], in the form that `explain` shows for `field`.
fn finding(effect: Effect, truth: Truth, field: &'static str, context: &RequestContext<'_>) -> Finding {
    let note = context.take_note();
    match (effect, truth.fault) {
        _ if truth.yes && truth.no => Finding::Depends,
        _ if truth.yes => Finding::Matched,
        (_, Some(fault)) if !truth.no => Finding::Failed(
            field,
            match fault {
                Fault::Failed => note.unwrap_or_else(|| "it fails to evaluate".into()),
                _ => fault.reason().describe().into(),
            },
        ),
        _ => Finding::Missed(field),
    }
}
