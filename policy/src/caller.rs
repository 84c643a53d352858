//! Who is asking: a token's claims, read once.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering},
};

use serde_json::{Map, Value};

use crate::{config::Issuer, hash, name_set::NameSet};

/// A claim with more entries than this is worth sorting.
pub(crate) const SHORT_LIST: usize = 16;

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

/// A group's name with and without a leading slash. It covers every name that a deny takes for this one.
pub(crate) fn slash_spellings(group: &str) -> [String; 3] {
    [group.to_owned(), format!("/{group}"), without_slash(group).to_owned()]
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
    /// The caller's entries in an index of subjects, sorted.
    pub(crate) keys: Vec<u64>,
    /// The subject, the clients and the groups again, for searching.
    name_sets: [NameSet; 3],
    /// The claims that are long lists of strings, each with its path.
    long_lists: OnceLock<Vec<(Vec<String>, NameSet)>>,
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
            caller.index_names();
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
            name_sets: Default::default(),
            long_lists: OnceLock::new(),
        };
        let groups: Option<Vec<_>> = group_claims.iter().map(|name| caller.values_of(name)).collect();
        caller.groups = groups.map(|lists| lists.into_iter().flatten().map(str::to_owned).collect());
        caller.has_unread_groups = group_claims.iter().any(|name| caller.has_unread_values(name));
        caller.has_slashed_groups = caller.groups.iter().flatten().any(|group| group.starts_with('/'));
        caller.group_claims = group_claims.iter().filter(|name| caller.claim(name).is_some()).cloned().collect();
        caller.index_names();
        caller
    }

    fn index_names(&mut self) {
        let facets = [Facet::User, Facet::Client, Facet::Group];
        let names = |facet| self.names(facet).into_iter().flatten();
        let keys = facets.iter().flat_map(|facet| names(*facet).map(|name| facet.index_key(name.as_bytes())));
        let mut keys: Vec<u64> = keys.collect();
        keys.sort_unstable();
        keys.dedup();
        self.name_sets = facets.map(|facet| names(facet).map(|name| name.as_str().into()).collect());
        self.keys = keys;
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

    /// The OAuth client: `client_id`, or else `azp`.
    pub fn client(&self) -> Option<&str> {
        self.clients.first().map(String::as_str)
    }

    /// Absent when they cannot be determined.
    pub fn groups(&self) -> Option<&[String]> {
        self.groups.as_deref()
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

    /// The same as [`names`](Self::names), for searching.
    pub(crate) fn name_set(&self, facet: Facet) -> Option<&NameSet> {
        let [user, clients, groups] = &self.name_sets;
        match facet {
            Facet::User => Some(user),
            Facet::Client => Some(clients),
            Facet::Group => self.groups.as_ref().map(|_| groups),
            Facet::Role => None,
        }
    }

    /// The claim at a path of keys.
    pub(crate) fn claim_at(&self, path: &[String]) -> Option<&Value> {
        let (first, rest) = path.split_first()?;
        rest.iter().try_fold(self.claims.get(first)?, |value, key| value.get(key))
    }

    /// The entries of one of this caller's claims, if it is a long list of nothing but strings.
    pub(crate) fn long_list(&self, claim: &Value) -> Option<&NameSet> {
        claim.as_array().filter(|entries| entries.len() > SHORT_LIST)?;
        let lists = self.long_lists.get_or_init(|| long_lists(&self.claims));
        let is_claim = |path| self.claim_at(path).is_some_and(|value| std::ptr::eq(value, claim));
        lists.iter().find(|(path, _)| is_claim(path)).map(|(_, entries)| entries)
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

fn long_lists(claims: &Map<String, Value>) -> Vec<(Vec<String>, NameSet)> {
    let mut lists = Vec::new();
    for (name, value) in claims {
        match value {
            Value::Array(items) if items.len() > SHORT_LIST => {
                let entries: Option<NameSet> = items.iter().map(|item| item.as_str().map(Box::from)).collect();
                lists.extend(entries.map(|entries| (vec![name.clone()], entries)));
            }
            Value::Object(fields) => {
                let inner = long_lists(fields).into_iter();
                lists.extend(inner.map(|(path, entries)| ([vec![name.clone()], path].concat(), entries)));
            }
            _ => {}
        }
    }
    lists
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
