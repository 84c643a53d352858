//! Personas: the example callers of a matrix or a diff. The user describes them, or they are made up from the subjects
//! that policies name.

use std::collections::BTreeSet;

use mcpgate_policy::{
    Caller,
    config::{Auth, Policy, Rule},
};
use serde_json::Value;

use crate::{
    JsonObject,
    route::Route,
    sample_names::{intersect_segments, quoted_strings},
};

/// The subject of a caller whose name does not matter.
const SOMEONE: &str = "(someone)";

/// An example caller, with a name for reports.
#[derive(Clone, Debug, Default)]
pub struct Persona {
    pub name: String,
    pub claims: JsonObject,
    /// Groups to put into whichever claim the route's issuer reads them from.
    groups: Vec<String>,
    /// The claims are a real token's. Those of a made-up caller have the subject in `sub`, whatever the issuer reads.
    is_described: bool,
}

/// One caller for each subject that the routes' policies name, after `anyone`, who matches none of them.
pub(crate) fn named_by(routes: &[&Route]) -> Vec<Persona> {
    if routes.iter().all(|route| route.config.auth == Auth::Unauthenticated) {
        return vec![Persona { name: "anonymous".into(), ..Persona::default() }];
    }
    let mut personas = vec![Persona::anyone()];
    for policy in routes.iter().flat_map(|route| &route.policies) {
        personas.extend(policy.rules.iter().flat_map(|rule| of_rule(rule, policy)));
        let roles = policy.roles.iter().flat_map(|roles| roles.mapping.values()).map(|role| format!("role:{role}"));
        let cel = policy.rules.iter().filter_map(|rule| rule.when.as_ref()).chain(policy.http.iter().flatten());
        let texts: Vec<&String> = cel.chain(policy.cedar.iter().flat_map(|cedar| &cedar.policies)).collect();
        let users = quoted_strings(&texts, r"(?:jwt\.sub\s*==|claim_sub\s*==|Client::)\s*", "")
            .map(|name| format!("user:{name}"));
        let groups =
            quoted_strings(&texts, r"\bGroup::", "").chain(quoted_strings(&texts, "", r"\s+in\s+jwt\.groups\b"));
        let subjects = roles.chain(users).chain(groups.map(|name| format!("group:{name}")));
        personas.extend(subjects.flat_map(|subject| of_subject(&subject, policy)));
    }
    let mut seen = BTreeSet::new();
    personas.retain(|persona| seen.insert(persona.name.clone()));
    personas
}

/// A caller for each subject of a rule. If the rule needs scopes, there is one without them and one with them.
pub(crate) fn of_rule(rule: &Rule, policy: &Policy) -> Vec<Persona> {
    let bare: Vec<Persona> = rule.subjects.iter().flat_map(|subject| of_subject(subject, policy)).collect();
    let scope = rule.scopes.join(" ");
    let holder = Persona {
        name: format!("scope:{scope}"),
        claims: JsonObject::from_iter([("scope".into(), scope.into())]),
        ..Persona::default()
    };
    let scoped: Vec<Persona> = bare.iter().filter(|_| !rule.scopes.is_empty()).filter_map(|p| p.and(&holder)).collect();
    [bare, scoped].concat()
}

/// Callers who match a subject. A `*` is kept in the name as a plain character, which the wildcard matches.
fn of_subject(subject: &str, policy: &Policy) -> Vec<Persona> {
    let with = |claim: &str, value: Value| Persona {
        name: subject.into(),
        claims: JsonObject::from_iter([(claim.into(), value)]),
        ..Persona::default()
    };
    match subject.split_once(':') {
        Some(("user", name)) if name != "*" => vec![with("sub", name.into())],
        Some(("client", name)) => vec![with("client_id", name.into())],
        Some(("group", name)) => {
            vec![Persona { name: subject.into(), groups: vec![name.into()], ..Persona::default() }]
        }
        Some(("role", name)) => {
            let Some(roles) = &policy.roles else { return Vec::new() };
            // The subject may be that of a deny, which ignores case.
            let pattern = regex::escape(&name.to_ascii_lowercase()).replace(r"\*", ".*");
            let Ok(pattern) = regex::Regex::new(&format!("(?s)^{pattern}$")) else { return Vec::new() };
            let persona = |(value, role): (&String, &String)| Persona {
                name: format!("role:{role} ({}={value})", roles.claim),
                ..with(&roles.claim, vec![value.as_str()].into())
            };
            roles.mapping.iter().filter(|(_, role)| pattern.is_match(&role.to_ascii_lowercase())).map(persona).collect()
        }
        _ => vec![Persona::anyone()],
    }
}

impl Persona {
    /// The holder of a token with these claims.
    pub fn new(name: String, claims: JsonObject) -> Self {
        Self { name, claims, groups: Vec::new(), is_described: true }
    }

    pub(crate) fn anyone() -> Self {
        Self { name: "anyone".into(), ..Self::default() }
    }

    /// A caller who is both, if there can be one.
    pub(crate) fn and(&self, other: &Self) -> Option<Self> {
        let mut claims = self.claims.clone();
        for (name, value) in &other.claims {
            let merged = match claims.get(name) {
                Some(own) if own == value => continue,
                Some(own) if name == "sub" || name == "client_id" => {
                    intersect_segments(own.as_str()?, value.as_str()?)?.into()
                }
                Some(own) => [own, value].into_iter().flat_map(words).collect(),
                None => value.clone(),
            };
            claims.insert(name.clone(), merged);
        }
        Some(Self {
            name: format!("{} + {}", self.name, other.name),
            claims,
            groups: [&*self.groups, &other.groups].concat(),
            is_described: false,
        })
    }

    /// The caller that a route's issuer would make of this persona.
    pub fn caller_on(&self, route: &Route) -> Caller {
        let mut claims = self.claims.clone();
        if !self.is_described {
            let subject = claims.entry("sub").or_insert(SOMEONE.into()).clone();
            claims.entry(route.subject_claim(&claims)).or_insert(subject);
        } else if route.caller(claims.clone()).subject().is_none() {
            claims.entry(route.subject_claim(&claims)).or_insert(SOMEONE.into());
        }
        let group_claim = route.issuer_of(&claims).and_then(|issuer| issuer.group_claims.first());
        if let Some(claim) = group_claim.filter(|_| !self.groups.is_empty()) {
            let groups = claims.get(claim).into_iter().flat_map(words).chain(self.groups.iter().cloned()).collect();
            claims.insert(claim.clone(), groups);
        }
        route.caller(claims)
    }
}

fn words(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
        _ => value.as_str().into_iter().flat_map(str::split_ascii_whitespace).map(str::to_owned).collect(),
    }
}
