//! What a route answers: the decision on a request, its explanation, and a caller's access to an item.

use mcpgate_policy::{Finding, Outcome, Reason, Step, config::Effect};
use serde::{Deserialize, Serialize};

/// What happens to a request. The variants go from the least access to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Decision {
    Deny,
    /// A decision point would have to be asked.
    Pdp,
    /// It would be allowed if the token had more scopes.
    StepUp,
    Allow,
}

impl Decision {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deny => "deny",
            Self::Pdp => "pdp",
            Self::StepUp => "stepUp",
            Self::Allow => "allow",
        }
    }
}

/// A decision, with its reason and the rule that made it.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    pub decision: Decision,
    /// The reason's code, as in the audit log.
    pub reason: &'static str,
    /// The reason in words.
    pub message: String,
    pub policy: Option<String>,
    pub rule: Option<String>,
    /// The answer if DryRun policies were enforced, where that differs.
    pub dry_run: Option<Box<Answer>>,
}

impl Answer {
    /// A denial that comes from no policy.
    pub(crate) fn refusal(reason: &'static str, message: impl Into<String>) -> Self {
        Self { decision: Decision::Deny, reason, message: message.into(), policy: None, rule: None, dry_run: None }
    }

    pub(crate) fn because(reason: Reason) -> Self {
        Self::refusal(reason.as_str(), reason.describe())
    }

    /// The message, followed by the rule and the policy that decided.
    pub fn why(&self) -> String {
        match (&self.policy, &self.rule) {
            (Some(policy), Some(rule)) => format!("{} ({rule} in {policy})", self.message),
            (Some(policy), None) => format!("{} ({policy})", self.message),
            _ => self.message.clone(),
        }
    }
}

impl From<mcpgate_policy::Decision> for Answer {
    fn from(decided: mcpgate_policy::Decision) -> Self {
        let denial = Self {
            policy: decided.policy.as_deref().map(str::to_owned),
            rule: decided.rule.as_deref().map(str::to_owned),
            dry_run: decided.dry_run.map(|other| Box::new(Self::from(*other))),
            ..Self::because(decided.reason)
        };
        match decided.outcome {
            Outcome::Allow => Self { decision: Decision::Allow, ..denial },
            Outcome::StepUp(scopes) => {
                let message = format!("the token needs the scopes {}", scopes.join(" "));
                Self { decision: Decision::StepUp, message, ..denial }
            }
            // A review asks no decision point, and the engine counts a missing answer as a failure.
            Outcome::Failed => Self {
                decision: Decision::Pdp,
                reason: "pdp_required",
                message: "a decision point would have to be asked".into(),
                ..denial
            },
            Outcome::Deny | Outcome::Ambiguous => denial,
        }
    }
}

/// An answer, and what each rule made of the request.
#[derive(Clone, Debug, Serialize)]
pub struct Explanation {
    #[serde(flatten)]
    pub answer: Answer,
    /// Whether a list would show the item. Absent without an item, or if a decision point would have to be asked.
    pub listed: Option<bool>,
    pub rules: Vec<RuleTrace>,
}

impl Explanation {
    /// The same request with a token that failed verification. No rule sees such a request.
    pub fn with_rejected_token(self, why: &str) -> Self {
        let answer = Answer::refusal("invalid_token", format!("the token is not accepted: {why}"));
        Self { answer, rules: Vec::new(), ..self }
    }
}

/// What one rule, role or Cedar statement made of a request.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RuleTrace {
    /// The policy, as `namespace/name`.
    pub policy: String,
    /// The rule's place in the policy, such as `rules[2]`.
    pub field: String,
    /// The rule's name, or else its place.
    pub rule: String,
    pub effect: Effect,
    pub dry_run: bool,
    pub result: RuleResult,
    /// The first field of the rule that did not match, or that failed to evaluate.
    pub failed_field: Option<&'static str>,
    pub error: Option<String>,
}

/// Whether a rule matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum RuleResult {
    Match,
    NoMatch,
    /// It failed to evaluate. A deny then holds, and an allow does not.
    Error,
    /// It matches for some arguments only.
    Depends,
    /// Only a decision point can tell.
    Pdp,
}

impl From<Step> for RuleTrace {
    fn from(step: Step) -> Self {
        let (result, failed_field, error) = match step.finding {
            Finding::Matched => (RuleResult::Match, None, None),
            Finding::Missed(field) => (RuleResult::NoMatch, Some(field), None),
            Finding::Failed(field, why) => (RuleResult::Error, Some(field), Some(why)),
            Finding::Depends => (RuleResult::Depends, None, None),
            Finding::Remote => (RuleResult::Pdp, None, None),
        };
        let (policy, rule) = (step.policy.to_string(), step.rule.to_string());
        Self {
            policy,
            field: step.field,
            rule,
            effect: step.effect,
            dry_run: step.dry_run,
            result,
            failed_field,
            error,
        }
    }
}

/// How far a caller can use an item, over all arguments. The variants go from the least access to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Access {
    Deny,
    Pdp,
    StepUp,
    /// Allowed for some arguments.
    Conditional,
    Allow,
}

impl Access {
    pub const ALL: [Self; 5] = [Self::Allow, Self::Conditional, Self::StepUp, Self::Pdp, Self::Deny];

    /// Its short name in a table.
    pub fn word(self) -> &'static str {
        match self {
            Self::Deny => "no",
            Self::Pdp => "pdp",
            Self::StepUp => "scope",
            Self::Conditional => "args",
            Self::Allow => "yes",
        }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Deny => "denied",
            Self::Pdp => "up to a decision point",
            Self::StepUp => "allowed with more scopes",
            Self::Conditional => "allowed for some arguments",
            Self::Allow => "allowed",
        }
    }
}

/// One caller's access to one item, and why.
#[derive(Clone, Debug, Serialize)]
pub struct Cell {
    pub access: Access,
    pub reason: String,
}
