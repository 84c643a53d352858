//! A resolved `McpAuthPolicy`.
//!
//! Whatever was broken in the resource has already been replaced by its fail-closed meaning. Expressions stay text,
//! and each gateway compiles them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Tls;

pub use mcpgate_crds::{Cedar, ClaimMapping, Effect, Mode, Role, Roles};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Policy {
    pub namespace: String,
    pub name: String,
    /// `scope: Cluster`.
    pub cluster: bool,
    pub dry_run: bool,
    /// A part that could deny is broken, so the policy denies every item.
    pub closed: bool,
    pub rules: Vec<Rule>,
    /// Absent also when the part is broken: then no caller's roles can be determined.
    pub roles: Option<Roles>,
    pub cedar: Option<Cedar>,
    pub pdp: Option<Arc<Pdp>>,
    /// CEL expressions of which one must be true. Empty when the part is broken.
    pub http: Option<Vec<String>>,
}

/// An empty list is a field that was left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rule {
    /// The place in the resource's `rules`.
    pub index: usize,
    pub name: Option<String>,
    pub effect: Effect,
    pub subjects: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tools: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub prompts: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub resources: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub backends: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub modes: Vec<Mode>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    pub step_up: bool,
    /// A deny rule keeps an expression that does not compile, which then fails to evaluate.
    pub when: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Pdp {
    /// The whole URL, which ends in `/decision`.
    pub url: String,
    pub timeout_seconds: u64,
    pub cache_seconds: u64,
    pub tls: Tls,
    pub claim_mapping: ClaimMapping,
    pub include_args: bool,
    pub include_operation: bool,
    pub grants: bool,
}
