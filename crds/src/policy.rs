//! `McpAuthPolicy`: who may do what.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{ObjectRef, SecretRef, Status};

/// The most definitions, and entries of a mapping, that `roles` may have.
pub const MAX_ROLES: usize = 1000;

/// Who may use which tools, prompts and resources. One deny wins; otherwise one allow is enough.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[kube(group = "mcpgate.dev", version = "v1alpha1", kind = "McpAuthPolicy", namespaced, status = "Status")]
#[kube(shortname = "mcppol", category = "mcpgate")]
#[kube(doc = "Who may use which tools, prompts and resources.")]
#[kube(printcolumn(name = "Routes", type_ = "integer", json_path = ".status.routes"))]
#[kube(printcolumn(name = "Enforcement", type_ = "string", json_path = ".spec.enforcement"))]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!(has(self.targetRefs) && has(self.selector))", "message": "give targetRefs or selector, not both"},
]))]
pub struct McpAuthPolicySpec {
    /// The routes that the policy applies to. With neither this nor selector: every route in scope.
    #[schemars(length(min = 1))]
    pub target_refs: Option<Vec<ObjectRef>>,
    pub selector: Option<Selector>,
    pub scope: Option<Scope>,
    /// Narrows a Cluster policy to the routes of these namespaces.
    #[schemars(length(min = 1))]
    pub namespaces: Option<Vec<String>>,
    pub enforcement: Option<Enforcement>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 50_000))]
    pub rules: Vec<Rule>,
    pub roles: Option<Roles>,
    pub cedar: Option<Cedar>,
    pub pdp: Option<Pdp>,
    pub http: Option<Http>,
}

/// Selects routes by their labels.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("minProperties" = 1))]
pub struct Selector {
    #[schemars(extend("minProperties" = 1))]
    pub match_labels: Option<BTreeMap<String, String>>,
    #[schemars(length(min = 1))]
    pub match_expressions: Option<Vec<Requirement>>,
}

/// A condition on one label.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Requirement {
    pub key: String,
    pub operator: Operator,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

/// Namespace, the default, or Cluster: routes of every namespace. Cluster works in the install namespace only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Scope {
    #[default]
    Namespace,
    Cluster,
}

/// Enforce, the default, or DryRun: no answer changes, and audit and metrics show what would.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Enforcement {
    #[default]
    Enforce,
    DryRun,
}

/// A rule matches when all of its fields do; within a list, one entry is enough.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.tools) || has(self.prompts) || has(self.resources) || has(self.when)",
    "message": "give tools, prompts, resources or when",
}]))]
pub struct Rule {
    /// Shown in audit records and by explain.
    #[schemars(length(min = 1, max = 253))]
    pub name: Option<String>,
    pub effect: Effect,
    /// "*", or user:, group:, role: or client: followed by a pattern.
    #[schemars(length(min = 1))]
    pub subjects: Vec<String>,
    /// Patterns of tool names as the client sees them. * stops at a dot, ** at nothing; a lone * matches all.
    #[schemars(length(min = 1))]
    pub tools: Option<Vec<String>>,
    /// Patterns of prompt names, as for tools.
    #[schemars(length(min = 1))]
    pub prompts: Option<Vec<String>>,
    /// Patterns of URIs. * stops at a slash, ** at nothing; a lone * matches all.
    #[schemars(length(min = 1))]
    pub resources: Option<Vec<String>>,
    /// Names of the route's backends.
    #[schemars(length(min = 1))]
    pub backends: Option<Vec<String>>,
    #[schemars(length(min = 1))]
    pub modes: Option<Vec<Mode>>,
    /// The token must hold all of them.
    #[schemars(length(min = 1))]
    pub scopes: Option<Vec<String>>,
    /// A caller who lacks only the scopes sees the item, and a call gets 403 insufficient_scope.
    pub step_up: Option<bool>,
    /// A CEL expression.
    pub when: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Read,
    Write,
}

/// Roles, taken from a claim, and the tools that each may call.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Roles {
    /// A literal claim name first, else a dotted path. It holds a string, a space-separated string or an array.
    #[schemars(length(min = 1))]
    pub claim: String,
    /// Claim value to role name.
    #[schemars(extend("maxProperties" = MAX_ROLES))]
    pub mapping: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ROLES))]
    pub definitions: Vec<Role>,
}

/// The tools of one role.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Role {
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// Left out: every tool.
    #[schemars(length(min = 1))]
    pub allow_tools: Option<Vec<String>>,
    /// Taken out of this role's tools. Another role or rule may still allow them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("nullable" = true))]
    pub deny_tools: Vec<String>,
}

/// Policies in the Cedar language.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Cedar {
    /// Each holds one or more statements.
    pub policies: Vec<String>,
    /// Static entities, as JSON text.
    pub entities: Option<String>,
}

/// An external decision point, asked by POST to URL/decision.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Pdp {
    pub url: String,
    /// Default: 30.
    #[schemars(range(min = 1, max = 300))]
    pub timeout_seconds: Option<u32>,
    pub claim_mapping: Option<ClaimMapping>,
    /// Sends the call's arguments as context.mcp.args.
    pub include_args: Option<bool>,
    /// Sends feature, operation and resource_id in context.mcp.
    pub include_operation: Option<bool>,
    /// How long an answer is reused. Default: 0.
    #[schemars(range(max = 86_400))]
    pub cache_seconds: Option<u32>,
    pub tls: Option<PdpTls>,
    /// False: it can only veto. Default: true, but false in a Cluster policy.
    pub grants: Option<bool>,
}

/// The names of the principal's fields: standard, the default, or mpe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ClaimMapping {
    #[default]
    Standard,
    Mpe,
}

/// How to verify the decision point's certificate.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PdpTls {
    /// PEM certificates that replace the system's roots.
    pub ca_secret_ref: Option<SecretRef>,
    /// Accepts any certificate. For development only.
    pub insecure_skip_verify: Option<bool>,
}

/// Conditions on the HTTP request.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Http {
    /// CEL expressions. One must be true, or the answer is 403.
    #[schemars(length(min = 1))]
    pub rules: Vec<String>,
}
