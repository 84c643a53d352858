//! The status that all three kinds share.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::Protocol;

/// The types of a status's conditions.
pub mod condition {
    /// The resource is valid in itself and conflicts with no other.
    pub const ACCEPTED: &str = "Accepted";
    /// Everything that the resource names exists and may be used.
    pub const RESOLVED_REFS: &str = "ResolvedRefs";
    /// Every ready gateway pod acknowledged this generation.
    pub const ENFORCED: &str = "Enforced";
    /// All of the above.
    pub const READY: &str = "Ready";
}

/// What the operator last saw.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation that the conditions describe; -1 until an operator has seen the resource.
    pub observed_generation: i64,
    /// Accepted, ResolvedRefs, Enforced and Ready.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Of a route: the address that it holds against routes created or edited later.
    pub held: Option<Held>,
    /// Of a policy: how many routes it applies to.
    pub routes: Option<i64>,
}

/// The requests that a route answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Held {
    pub path: String,
    /// Left out: any host.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hostnames: Vec<String>,
    /// An Http route also holds everything under its path.
    pub protocol: Protocol,
}
