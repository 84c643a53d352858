//! The callers of a matrix or a diff: from a file, or made up from the subjects that policies name.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use mcpgate_policy::{
    Caller,
    config::{Auth, Policy, Rule},
};
use serde::Deserialize;
use serde_json::Value;

use super::{
    Route,
    samples::{cross_segment, quoted},
};
use crate::{files::Source, flags::Object};

/// The subject of a caller whose name does not matter.
const SOMEONE: &str = "(someone)";

#[derive(Clone, Debug, Default)]
pub struct Persona {
    pub name: String,
    pub claims: Object,
    /// They go into whichever claim the route's issuer reads groups from.
    groups: Vec<String>,
    /// The claims are a real token's. Those of a made-up caller have the subject in `sub`, whatever the issuer reads.
    from_file: bool,
}

#[derive(clap::Args)]
pub struct CallersArgs {
    /// A file with `callers`, such as a file of tests [default: the subjects that the policies name]
    #[arg(long, value_name = "FILE")]
    callers: Option<PathBuf>,
}

impl CallersArgs {
    pub fn load(&self) -> anyhow::Result<Option<Vec<Persona>>> {
        self.callers.as_deref().map(read).transpose()
    }
}

fn read(path: &Path) -> anyhow::Result<Vec<Persona>> {
    #[derive(Deserialize)]
    struct File {
        callers: Object,
    }
    let file: File = Source::read(path)?.only_document()?.read()?;
    ensure!(!file.callers.is_empty(), "{} has no callers", path.display());
    let persona = |(name, claims): (String, Value)| {
        let claims =
            serde_json::from_value(claims).with_context(|| format!("{}: the claims of {name}", path.display()))?;
        Ok(Persona { name, claims, groups: Vec::new(), from_file: true })
    };
    file.callers.into_iter().map(persona).collect()
}

/// One caller for each subject that the routes' policies name, after one who is none of them.
pub fn named_by(routes: &[&Route]) -> Vec<Persona> {
    if routes.iter().all(|route| route.config.auth == Auth::Unauthenticated) {
        return vec![Persona { name: "anonymous".into(), ..Persona::default() }];
    }
    let mut personas = vec![Persona::anyone()];
    for policy in routes.iter().flat_map(|route| &route.policies) {
        personas.extend(policy.rules.iter().flat_map(|rule| of_rule(rule, policy)));
        let roles = policy.roles.iter().flat_map(|roles| roles.mapping.values()).map(|role| format!("role:{role}"));
        let cel = policy.rules.iter().filter_map(|rule| rule.when.as_ref()).chain(policy.http.iter().flatten());
        let texts: Vec<&String> = cel.chain(policy.cedar.iter().flat_map(|cedar| &cedar.policies)).collect();
        let users =
            quoted(&texts, r"(?:jwt\.sub\s*==|claim_sub\s*==|Client::)\s*", "").map(|name| format!("user:{name}"));
        let groups = quoted(&texts, r"\bGroup::", "").chain(quoted(&texts, "", r"\s+in\s+jwt\.groups\b"));
        let subjects = roles.chain(users).chain(groups.map(|name| format!("group:{name}")));
        personas.extend(subjects.flat_map(|subject| of_subject(&subject, policy)));
    }
    let mut seen = BTreeSet::new();
    personas.retain(|persona| seen.insert(persona.name.clone()));
    personas
}

/// Each subject of a rule, without its scopes and with them.
pub fn of_rule(rule: &Rule, policy: &Policy) -> Vec<Persona> {
    let bare: Vec<Persona> = rule.subjects.iter().flat_map(|subject| of_subject(subject, policy)).collect();
    let scope = rule.scopes.join(" ");
    let holder = Persona {
        name: format!("scope:{scope}"),
        claims: Object::from_iter([("scope".into(), scope.into())]),
        ..Persona::default()
    };
    let scoped: Vec<Persona> = bare.iter().filter(|_| !rule.scopes.is_empty()).filter_map(|p| p.and(&holder)).collect();
    [bare, scoped].concat()
}

/// A wildcard stays in the name, where it matches itself.
fn of_subject(subject: &str, policy: &Policy) -> Vec<Persona> {
    let with = |claim: &str, value: Value| Persona {
        name: subject.into(),
        claims: Object::from_iter([(claim.into(), value)]),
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
            // A deny ignores case.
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
    pub fn anyone() -> Self {
        Self { name: "anyone".into(), ..Self::default() }
    }

    /// A caller who is both, if there can be one.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let mut claims = self.claims.clone();
        for (name, value) in &other.claims {
            let merged = match claims.get(name) {
                Some(own) if own == value => continue,
                Some(own) if name == "sub" || name == "client_id" => {
                    cross_segment(own.as_str()?, value.as_str()?)?.into()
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
            from_file: false,
        })
    }

    pub fn on(&self, route: &Route) -> Caller {
        let mut claims = self.claims.clone();
        if !self.from_file {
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
