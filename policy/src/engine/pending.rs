//! A decision that waits for external decision points. The gateway does the asking.

use std::sync::Arc;

use crate::{Decision, Outcome, Reason, config::Pdp};

#[derive(Debug)]
pub enum Verdict {
    Decided(Decision),
    Ask(Pending),
}

#[derive(Clone, Debug)]
pub struct Question {
    pub pdp: Arc<Pdp>,
    /// The PORC document.
    pub body: Vec<u8>,
    /// Only the dry run waits for the answer, so the gateway may give up on it early.
    pub dry_run: bool,
}

#[derive(Debug)]
pub struct Pending {
    pub(super) questions: Vec<Question>,
    pub(super) enforced: Draft,
    pub(super) dry_run: Option<Draft>,
}

/// What the local parts decided, and the decision points that could still change it.
#[derive(Debug)]
pub(super) struct Draft {
    pub local: Decision,
    pub awaits: Vec<Awaited>,
}

#[derive(Debug)]
pub(super) struct Awaited {
    /// An index into the questions.
    pub question: usize,
    pub policy: Arc<str>,
    pub grants: bool,
}

impl Pending {
    pub fn questions(&self) -> &[Question] {
        &self.questions
    }

    /// Hands the questions over, so that their bodies can be sent without a copy.
    pub fn take_questions(&mut self) -> Vec<Question> {
        std::mem::take(&mut self.questions)
    }

    /// Takes one answer for each question: `None` where the decision point failed.
    pub fn resolve(self, answers: &[Option<bool>]) -> Decision {
        self.enforced.resolve(answers).with_dry_run(self.dry_run.map(|draft| draft.resolve(answers)))
    }
}

impl Draft {
    fn resolve(self, answers: &[Option<bool>]) -> Decision {
        let answered = |wanted: Option<bool>| {
            self.awaits.iter().filter(move |awaited| answers.get(awaited.question).copied().flatten() == wanted)
        };
        let by = |awaited: &Awaited, outcome, reason| Decision {
            policy: Some(Arc::clone(&awaited.policy)),
            rule: Some("pdp".into()),
            ..Decision::new(outcome, reason)
        };
        if let Some(refusing) = answered(Some(false)).next() {
            return by(refusing, Outcome::Deny, Reason::PdpDenied);
        }
        if let Some(failing) = answered(None).next() {
            return by(failing, Outcome::Failed, Reason::PdpFailed);
        }
        match answered(Some(true)).find(|awaited| awaited.grants) {
            Some(granting) if self.local.outcome != Outcome::Allow => by(granting, Outcome::Allow, Reason::Allowed),
            _ => self.local,
        }
    }
}
