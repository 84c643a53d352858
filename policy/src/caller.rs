//! Who is asking: a token's claims, read once.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Map, Value};

use crate::{config::Issuer, hash};

/// The kinds of name that a rule's subject can match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Facet {
    User,
    Group,
    Role,
    Client,
}

impl Facet {
    /// The key of a name in an index of subjects.
    pub fn index_key(self, name: &[u8]) -> u64 {
        hash::ignoring_case(self as u8, name)
    }
}

/// A group's name without its leading slash. Keycloak writes `developers` as `/developers` unless told otherwise.
pub(crate) fn without_slash(group: &str) -> &str {
    group.strip_prefix('/').unwrap_or(group)
}

/// A group's name with a leading slash added, or removed if it has one.
pub(crate) fn with_other_slash(group: &str) -> String {
    group.strip_prefix('/').map_or_else(|| format!("/{group}"), str::to_owned)
}

/// The sender of a request, as policies see them.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Identifies the caller in the decision cache. Zero is the anonymous caller.
    pub(crate) id: u64,
    claims: Map<String, Value>,
    subject: Option<String>,
    clients: Vec<String>,
    scopes: Vec<String>,
    /// Absent when they cannot be determined.
    groups: Option<Vec<String>>,
    /// A group claim has entries that are not strings, so the caller could be in any group.
    pub(crate) has_unread_groups: bool,
    /// Some group starts with a slash.
    pub(crate) has_slashed_groups: bool,
    /// Those of the issuer's group claims that the token has.
    pub(crate) group_claims: Vec<String>,
    /// Claims that the token refers to but does not contain.
    withheld: Vec<String>,
    /// The caller's entries in an index of subjects.
    pub(crate) keys: Vec<u64>,
    pub(crate) size: usize,
}

impl Caller {
    /// The caller on a route without authentication: no claims, and no subject but `*`.
    pub fn anonymous() -> Self {
        Self { id: 0, ..Self::new(Map::new(), &[]) }
    }

    /// The holder of a token that this issuer has verified. The subject is the first of the issuer's subject claims
    /// that the token has; if that one is not text, the caller has no subject.
    pub fn of_issuer(claims: Map<String, Value>, issuer: &Issuer) -> Self {
        let mut caller = Self::new(claims, &issuer.group_claims);
        if !issuer.subject_claims.is_empty() {
            let first = issuer.subject_claims.iter().find_map(|name| caller.claim(name).filter(|it| !it.is_null()));
            caller.subject = first.and_then(Value::as_str).map(str::to_owned);
            caller.keys = caller.index_keys();
        }
        caller
    }

    /// The holder of a verified token whose subject is `sub`.
    pub fn new(claims: Map<String, Value>, group_claims: &[String]) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let text = |name: &str| claims.get(name).and_then(Value::as_str).map(str::to_owned);
        let scopes = ["scope", "scp"].into_iter().filter_map(|name| strings(claims.get(name)?)).flatten();
        let mut caller = Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            subject: text("sub"),
            clients: ["client_id", "azp"].into_iter().filter_map(text).collect(),
            scopes: scopes.flat_map(str::split_ascii_whitespace).map(str::to_owned).collect(),
            withheld: withheld(&claims),
            size: claims.values().map(size).sum(),
            claims,
            groups: None,
            has_unread_groups: false,
            has_slashed_groups: false,
            group_claims: Vec::new(),
            keys: Vec::new(),
        };
        let groups: Option<Vec<_>> = group_claims.iter().map(|name| caller.values_of(name)).collect();
        caller.groups = groups.map(|lists| lists.into_iter().flatten().map(str::to_owned).collect());
        caller.has_unread_groups = group_claims.iter().any(|name| caller.has_unread_values(name));
        caller.has_slashed_groups = caller.groups.iter().flatten().any(|group| group.starts_with('/'));
        caller.group_claims = group_claims.iter().filter(|name| caller.claim(name).is_some()).cloned().collect();
        caller.keys = caller.index_keys();
        caller
    }

    fn index_keys(&self) -> Vec<u64> {
        let keys = [Facet::User, Facet::Client, Facet::Group].into_iter().flat_map(|facet| {
            self.names(facet).into_iter().flatten().map(move |name| facet.index_key(name.as_bytes()))
        });
        keys.collect()
    }

    pub fn subject(&self) -> Option<&str> {
        self.subject.as_deref()
    }

    pub fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }

    /// Roughly the bytes of the claims as text.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn scopes(&self) -> &[String] {
        &self.scopes
    }

    /// The claim of this name, else the one at this dotted path.
    pub fn claim(&self, name: &str) -> Option<&Value> {
        self.claims.get(name).or_else(|| {
            let (first, rest) = name.split_once('.')?;
            rest.split('.').try_fold(self.claims.get(first)?, |value, key| value.get(key))
        })
    }

    pub fn claims(&self) -> &Map<String, Value> {
        &self.claims
    }

    /// The caller's names of one sort, unless they cannot be determined. Roles belong to a policy, not to a caller.
    pub(crate) fn names(&self, facet: Facet) -> Option<&[String]> {
        match facet {
            Facet::User => Some(self.subject.as_slice()),
            Facet::Client => Some(&self.clients),
            Facet::Group => self.groups.as_deref(),
            Facet::Role => None,
        }
    }

    pub(crate) fn withheld(&self) -> &[String] {
        &self.withheld
    }

    /// Whether the claim is an array with entries that [`values_of`](Self::values_of) leaves out.
    pub(crate) fn has_unread_values(&self, name: &str) -> bool {
        self.claim(name).and_then(Value::as_array).is_some_and(|items| !items.iter().all(Value::is_string))
    }

    /// The strings of a claim that holds groups or roles, unless it is withheld or has a shape that holds none.
    pub(crate) fn values_of(&self, name: &str) -> Option<Vec<&str>> {
        let covers = |claim: &String| name.strip_prefix(claim).is_some_and(|r| r.is_empty() || r.starts_with('.'));
        match self.claim(name) {
            None | Some(Value::Null) => (!self.withheld.iter().any(covers)).then(Vec::new),
            Some(value) => strings(value),
        }
    }
}

fn size(value: &Value) -> usize {
    8 + match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(fields) => fields.values().map(size).sum(),
        _ => 0,
    }
}

fn strings(value: &Value) -> Option<Vec<&str>> {
    match value {
        Value::String(text) => Some(vec![text]),
        Value::Array(items) => Some(items.iter().filter_map(Value::as_str).collect()),
        _ => None,
    }
}

/// OpenID Connect's distributed claims (Core, 5.6.2), and `hasgroups`, which Entra sends when even a pointer is too long.
fn withheld(claims: &Map<String, Value>) -> Vec<String> {
    let pointed = claims.get("_claim_names").and_then(Value::as_object).into_iter().flat_map(Map::keys);
    let flagged = claims.get("hasgroups").is_some_and(|flag| flag == true || flag == "true").then_some("groups");
    let names = pointed.map(String::as_str).chain(flagged);
    names.filter(|name| claims.get(*name).is_none_or(Value::is_null)).map(str::to_owned).collect()
}
