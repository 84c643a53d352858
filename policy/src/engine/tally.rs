//! Combines votes: one deny wins, otherwise one allow is enough, otherwise the answer is deny.

use std::sync::Arc;

use super::{
    CompiledPolicy,
    pending::{Awaited, Draft},
};
use crate::{
    Decision, Outcome, Question, Reason,
    language::{Facts, Stance, Vote, pdp},
};

/// The strongest vote so far. Of equal votes the first is kept. That affects only which rule is named.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally<'a>(Option<(&'a CompiledPolicy, Vote<'a>)>);

impl<'a> Tally<'a> {
    pub fn count(mut self, policies: &'a [Arc<CompiledPolicy>], facts: &Facts<'_>) -> Self {
        for policy in policies {
            if self.stance() == Some(Stance::Deny) {
                break;
            }
            if let Some(vote) = policy.vote(facts).filter(|vote| self.0.is_none_or(|(_, best)| vote.beats(&best))) {
                self.0 = Some((policy, vote));
            }
        }
        self
    }

    fn stance(&self) -> Option<Stance> {
        self.0.map(|(_, vote)| vote.stance)
    }

    pub fn decision(&self) -> Decision {
        let Some((policy, vote)) = self.0 else { return Decision::deny(Reason::NoAllow) };
        let outcome = match vote.stance {
            Stance::Allow => Outcome::Allow,
            Stance::StepUp => Outcome::StepUp(vote.scopes.to_vec()),
            Stance::AmbiguousAllow | Stance::AmbiguousDeny => Outcome::Ambiguous,
            Stance::Miss | Stance::Undecided | Stance::Deny => Outcome::Deny,
        };
        Decision {
            policy: Some(Arc::clone(&policy.key)),
            rule: vote.rule.cloned(),
            ..Decision::new(outcome, vote.reason)
        }
    }

    /// The local decision, and those decision points of `policies` that could change it. Their questions are added
    /// to `questions`, where an earlier draft may have put them already.
    pub fn draft(
        &self,
        policies: &[Arc<CompiledPolicy>],
        facts: &Facts<'_>,
        questions: &mut Vec<Question>,
        dry_run: bool,
    ) -> Draft {
        let points = || policies.iter().filter_map(|policy| Some((policy, policy.source.pdp.as_ref()?)));
        let open = match self.stance() {
            Some(Stance::Deny | Stance::AmbiguousDeny) => false,
            Some(Stance::Allow | Stance::StepUp) => true,
            _ => points().any(|(_, point)| point.grants),
        };
        let mut awaits = Vec::new();
        for (policy, point) in points().filter(|_| open) {
            if !questions.iter().any(|asked| asked.pdp == *point) {
                let bodies = match pdp::questions(point, facts) {
                    Ok(bodies) => bodies,
                    Err(vote) => return Draft { local: Tally(Some((policy, vote))).decision(), awaits: Vec::new() },
                };
                questions.extend(bodies.into_iter().map(|body| Question { pdp: Arc::clone(point), body, dry_run }));
            }
            // Only the first question is about the name that was called. The others can refuse but not grant.
            let own = questions.iter().enumerate().filter(|(_, asked)| asked.pdp == *point);
            awaits.extend(own.enumerate().map(|(nth, (question, _))| Awaited {
                question,
                policy: Arc::clone(&policy.key),
                grants: point.grants && nth == 0,
            }));
        }
        Draft { local: self.decision(), awaits }
    }
}
