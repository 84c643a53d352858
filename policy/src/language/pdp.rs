//! `pdp`: the PORC document (principal, operation, resource, context) that a decision point is asked.

use serde::Serialize;
use serde_json::{Map, Value, json, value::RawValue};

use super::{Facts, Stance, Vote, arguments::GivenArguments, formula::Fault};
use crate::{
    Caller, Reason,
    caller::Facet,
    config::{ClaimMapping, Pdp},
};

/// The most bytes of arguments that are copied into the questions about a tool's other names.
const MAX_REPEATED_BYTES: usize = 16 << 20;

#[derive(Serialize)]
struct Porc<'a> {
    principal: &'a Map<String, Value>,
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

/// The bodies of the requests, or a refusal where an answer could rest on something that is not so.
///
/// The first asks about the item's name, and the others about the names behind its hashes.
pub(crate) fn questions(pdp: &Pdp, facts: &Facts<'_>) -> Result<Vec<Vec<u8>>, Vote<'static>> {
    let refusal = |stance, reason| Vote { stance, reason, rule: None, scopes: &[] };
    let principal = principal(facts.context.caller, pdp.claim_mapping);
    let principal = principal.ok_or(refusal(Stance::Deny, Reason::GroupsUndetermined))?;
    let text = pdp.include_args.then(|| facts.arguments_text()).flatten();
    let (size, behind) = (text.map_or(0, str::len), facts.names.behind_hashes());
    if size.saturating_mul(behind.len()) > MAX_REPEATED_BYTES {
        return Err(refusal(Stance::Deny, Reason::TooCostly));
    }
    match text.map(|text| GivenArguments::parse(text).map(|arguments| arguments.has_case_variants())) {
        None | Some(Ok(false)) => {}
        Some(Err(Fault::Costly)) => return Err(refusal(Stance::Deny, Reason::TooCostly)),
        Some(_) => return Err(refusal(Stance::AmbiguousDeny, Reason::AmbiguousArguments)),
    }
    let failed = |_| refusal(Stance::Deny, Reason::EvaluationError);
    let args: Option<&RawValue> = text.map(serde_json::from_str).transpose().map_err(failed)?;
    let (feature, verb) = (facts.kind.as_str(), facts.kind.operation());
    let body = |name: &str| {
        let operation =
            pdp.include_operation.then(|| json!({"feature": feature, "operation": verb, "resource_id": name}));
        let porc = Porc {
            principal: &principal,
            operation: format!("mcp:{feature}:{verb}"),
            resource: format!("mrn:mcp:{}:{feature}:{name}", facts.context.route.name),
            context: Context { mcp: (operation.is_some() || args.is_some()).then_some(Mcp { operation, args }) },
        };
        // Growing the buffer after large arguments would copy them once more.
        let mut body = Vec::with_capacity(size + facts.context.caller.size + 2 * name.len() + 1024);
        serde_json::to_writer(&mut body, &porc).map(|()| body).map_err(failed)
    };
    [facts.names.seen()].into_iter().chain(behind.iter().map(String::as_str)).map(body).collect()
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
