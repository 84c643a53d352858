//! What a caller is told about a denial.

use http::StatusCode;
use mcpgate_policy::{Decision, Outcome};

use crate::{
    base::{
        Reason, clip,
        refusal::{Refusal, code},
    },
    context::RequestContext,
    mcp::{Message, NamedItem},
    routing::challenge,
};

pub fn refuse(context: &RequestContext, named: &NamedItem<'_>, judged: Option<(usize, Decision)>) -> Refusal {
    let (backend, decision) = judged.unzip();
    let name = clip(&named.name.value);
    let kind = named.kind.as_str();
    let message = format!("Access denied: you may not use the {kind} {name:?}");
    let mut refusal = match decision.as_ref().map(|decision| (decision, &decision.outcome)) {
        None => denial(context, Reason::NoSuchBackend, message),
        Some((_, Outcome::StepUp(scopes))) => {
            challenge::insufficient_scope(&context.route, &context.identity.caller, scopes)
        }
        Some((_, Outcome::Ambiguous)) => Refusal::invalid("arguments: a key is repeated or written in another case"),
        Some((_, Outcome::Failed)) => {
            denial(context, Reason::Denied, format!("{message}, because the decision point failed"))
        }
        Some((decision, _)) => {
            let limit = decision.reason.limit().map(|limit| format!(", because {limit}")).unwrap_or_default();
            denial(context, Reason::Denied, explained(context, decision, message + &limit))
        }
    };
    let details = &mut refusal.0;
    (details.name, details.backend, details.decision) = (Some(name.into()), backend, decision);
    details.arguments = named.arguments_text().filter(|_| context.gateway().options.audit_arguments).map(String::from);
    refusal
}

/// A denial with its own audit reason. The client sees an ordinary denial, which does not reveal what the backends
/// list.
pub fn refuse_because(
    context: &RequestContext,
    named: &NamedItem<'_>,
    backend: Option<usize>,
    reason: Reason,
) -> Refusal {
    let mut refusal = refuse(context, named, None);
    (refusal.0.reason, refusal.0.backend) = (Some(reason), backend);
    if context.route.config.denial.explain {
        refusal.0.message = format!("{}: {}", refusal.0.message, reason.as_str()).into();
    }
    refusal
}

/// The refusal for an item whose decision needs a backend's list, when that list cannot be fetched.
pub fn undecided(named: &NamedItem<'_>, mut refusal: Refusal) -> Refusal {
    refusal.0.name = Some(clip(&named.name.value).into());
    refusal.0.reason.get_or_insert(Reason::CatalogueUnavailable);
    refusal
}

pub fn denial(context: &RequestContext, reason: Reason, message: String) -> Refusal {
    let forbidden = context.route.config.denial.http_status == StatusCode::FORBIDDEN;
    Refusal::new(if forbidden { StatusCode::FORBIDDEN } else { StatusCode::OK }, code::INVALID_PARAMS, reason, message)
}

pub fn explained(context: &RequestContext, decision: &Decision, mut message: String) -> String {
    if context.route.config.denial.explain {
        message += &format!(": {}", decision.reason.as_str());
        message.extend(decision.policy.iter().map(|policy| format!(", policy {policy}")));
        message.extend(decision.rule.iter().map(|rule| format!(", rule {rule}")));
    }
    message
}

pub fn unknown_method(context: &RequestContext, message: &Message<'_>) -> Refusal {
    // 2026-07-28 asks for 404, which an earlier client would take for the end of its session.
    let status = match message.id {
        _ if context.is_stateless() => StatusCode::NOT_FOUND,
        Some(_) => StatusCode::OK,
        None => StatusCode::BAD_REQUEST,
    };
    Refusal::new(status, code::METHOD_NOT_FOUND, Reason::UnknownMethod, "Method not found")
}
