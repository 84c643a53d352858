//! `pdp`: the PORC document (principal, operation, resource, context) that a decision point is asked.

use serde::Serialize;
use serde_json::{Map, Value, json, value::RawValue};

use super::{Facts, Stance, Vote, arguments::GivenArguments};
use crate::{
    Caller, Reason,
    caller::Facet,
    config::{ClaimMapping, Pdp},
};

#[derive(Serialize)]
struct Porc<'a> {
    principal: Map<String, Value>,
    operation: String,
    resource: String,
    context: Context<'a>,
}

#[derive(Serialize)]
struct Context<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    mcp: Option<Mcp<'a>>,
}

#[derive(Serialize)]
struct Mcp<'a> {
    #[serde(flatten)]
    operation: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    args: Option<&'a RawValue>,
}

/// The request's body, or a refusal where the answer could rest on something that is not so.
pub(crate) fn question(pdp: &Pdp, facts: &Facts<'_>) -> Result<Vec<u8>, Vote<'static>> {
    let refusal = |stance, reason| Vote { stance, reason, rule: None, scopes: &[] };
    let principal = principal(facts.context.caller, pdp.claim_mapping);
    let principal = principal.ok_or(refusal(Stance::Deny, Reason::GroupsUndetermined))?;
    let text = pdp.include_args.then(|| facts.arguments_text()).flatten();
    if text.is_some_and(|text| GivenArguments::parse(text).is_none_or(|arguments| arguments.has_case_variants())) {
        return Err(refusal(Stance::AmbiguousDeny, Reason::AmbiguousArguments));
    }
    let failed = |_| refusal(Stance::Deny, Reason::EvaluationError);
    let args = text.map(serde_json::from_str).transpose().map_err(failed)?;
    let (feature, verb, name) = (facts.kind.as_str(), facts.kind.operation(), facts.names.seen());
    let operation = pdp.include_operation.then(|| json!({"feature": feature, "operation": verb, "resource_id": name}));
    let porc = Porc {
        principal,
        operation: format!("mcp:{feature}:{verb}"),
        resource: format!("mrn:mcp:{}:{feature}:{name}", facts.context.route.name),
        context: Context { mcp: (operation.is_some() || args.is_some()).then_some(Mcp { operation, args }) },
    };
    serde_json::to_vec(&porc).map_err(failed)
}

/// Nothing if the token only points to a claim that would be sent.
fn principal(caller: &Caller, mapping: ClaimMapping) -> Option<Map<String, Value>> {
    let (groups, fields): (_, &[(&str, &[&str])]) = match mapping {
        ClaimMapping::Standard => {
            ("groups", &[("roles", &["roles"]), ("groups", &["groups"]), ("scopes", &["scopes"])])
        }
        ClaimMapping::Mpe => (
            "mgroups",
            &[
                ("mroles", &["mroles", "roles"]),
                ("mgroups", &["mgroups", "groups"]),
                ("scopes", &["scopes"]),
                ("mclearance", &["mclearance", "clearance"]),
                ("mannotations", &["mannotations", "annotations"]),
            ],
        ),
    };
    let mut principal = Map::new();
    match caller.subject() {
        None if caller.withheld().iter().any(|claim| claim == "sub") => return None,
        subject => principal.extend(subject.map(|subject| ("sub".into(), subject.into()))),
    }
    for (field, claims) in fields {
        if caller.withheld().iter().any(|withheld| claims.contains(&withheld.as_str())) {
            return None;
        }
        if let Some(value) = claims.iter().find_map(|claim| caller.claims().get(*claim)) {
            principal.insert((*field).into(), value.clone());
        }
    }
    let member_of = caller.names(Facet::Group)?;
    if !member_of.is_empty() {
        principal.entry(groups).or_insert_with(|| member_of.into());
    }
    if !caller.scopes().is_empty() {
        principal.insert("scopes".into(), caller.scopes().into());
    } else if let Some(Value::String(text)) = principal.get("scopes") {
        principal.insert("scopes".into(), text.split_ascii_whitespace().collect());
    }
    if mapping == ClaimMapping::Mpe {
        principal.entry("mannotations").or_insert_with(|| json!({}));
    }
    Some(principal)
}
