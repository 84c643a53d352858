//! What the engine answers, and why.

use std::sync::Arc;

use crate::config::Effect;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub outcome: Outcome,
    pub reason: Reason,
    /// The deciding policy, as `namespace/name`.
    pub policy: Option<Arc<str>>,
    /// The deciding rule's name, `role:<name>`, a Cedar statement's `@id`, or else its field.
    pub rule: Option<Arc<str>>,
    /// What the decision would be if DryRun policies were enforced, when its outcome differs.
    pub dry_run: Option<Box<Decision>>,
}

impl Decision {
    pub(crate) fn new(outcome: Outcome, reason: Reason) -> Self {
        Self { outcome, reason, policy: None, rule: None, dry_run: None }
    }

    pub(crate) fn deny(reason: Reason) -> Self {
        Self::new(Outcome::Deny, reason)
    }

    /// Whether the request is refused by a deny or an error, rather than only because nothing allows it.
    pub fn objects(&self) -> bool {
        self.outcome != Outcome::Allow
            && !matches!(self.reason, Reason::NoAllow | Reason::NotExposed | Reason::InsufficientScope)
    }

    pub(crate) fn with_dry_run(self, dry_run: Option<Self>) -> Self {
        Self { dry_run: dry_run.filter(|other| other.outcome != self.outcome).map(Box::new), ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Allow,
    Deny,
    /// The item is listed, and a call needs these scopes.
    StepUp(Vec<String>),
    /// A decision point failed: the caller gets an error.
    Failed,
    /// An argument that a rule reads is present in another case, so the backend might read a different value.
    Ambiguous,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    Allowed,
    Denied,
    NoAllow,
    NotExposed,
    InsufficientScope,
    GroupsUndetermined,
    EvaluationError,
    TooCostly,
    BrokenPolicy,
    RouteUnavailable,
    UnsafeUri,
    NameTooLong,
    AmbiguousArguments,
    PdpDenied,
    PdpFailed,
    NoHttpRule,
}

impl Reason {
    /// The word in audit records and metrics.
    pub fn as_str(&self) -> &'static str {
        self.texts().0
    }

    /// The same, for people.
    pub fn describe(&self) -> &'static str {
        self.texts().1
    }

    /// The limit that the request ran into, if that is the reason. A caller may be told this.
    pub fn limit(&self) -> Option<&'static str> {
        match self {
            Self::TooCostly => Some(
                "deciding would exceed an evaluation limit, such as 50,000 arguments, 100,000 values in them, or 1,000,000 steps",
            ),
            Self::NameTooLong => Some("the name is longer than the limit of 16 KiB"),
            _ => None,
        }
    }

    fn texts(self) -> (&'static str, &'static str) {
        match self {
            Self::Allowed => ("allowed", "an allow matches and no deny does"),
            Self::Denied => ("denied", "a deny matches"),
            Self::NoAllow => ("no_allow", "nothing allows it"),
            Self::NotExposed => ("not_exposed", "the route does not expose it"),
            Self::InsufficientScope => ("insufficient_scope", "the token lacks a scope"),
            Self::GroupsUndetermined => ("groups_undetermined", "the caller's groups or roles cannot be determined"),
            Self::EvaluationError => ("evaluation_error", "a deny fails to evaluate"),
            Self::TooCostly => ("too_costly", "deciding would run past the evaluation limit"),
            Self::BrokenPolicy => ("broken_policy", "a policy that could deny is broken"),
            Self::RouteUnavailable => ("route_unavailable", "the route is broken"),
            Self::UnsafeUri => ("unsafe_uri", "the URI holds `..` or control characters"),
            Self::NameTooLong => ("name_too_long", "the name is longer than 16 KiB"),
            Self::AmbiguousArguments => ("ambiguous_arguments", "an argument that a rule reads is in another case"),
            Self::PdpDenied => ("pdp_denied", "the decision point refuses"),
            Self::PdpFailed => ("pdp_failed", "the decision point gave no usable answer"),
            Self::NoHttpRule => ("no_http_rule", "no http rule admits the request"),
        }
    }
}

/// How one rule, role or statement fared with a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// `namespace/name`.
    pub policy: Arc<str>,
    pub dry_run: bool,
    /// Its place under the policy's `spec`, such as `rules[2]`.
    pub field: String,
    /// As in [`Decision::rule`].
    pub rule: Arc<str>,
    pub effect: Effect,
    pub finding: Finding,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Matched,
    /// The first field that does not match.
    Missed(&'static str),
    /// The field that could not be judged, and why. A deny then holds, and an allow does not.
    Failed(&'static str, String),
    /// It matches for some arguments and not for others.
    Depends,
    /// Only a decision point can tell.
    Remote,
}
