//! A resolved `McpJwtAuth`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Secret, Tls};

pub use mcpgate_crds::Algorithm;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Issuer {
    /// Absent only when a discovery document supplies it.
    pub issuer: Option<String>,
    pub keys: Keys,
    /// Empty: the audience is the route's public URL.
    pub audiences: Vec<String>,
    pub client_ids: Vec<String>,
    pub algorithms: Vec<Algorithm>,
    pub clock_skew_seconds: u64,
    pub jwks_cache_seconds: u64,
    /// Empty: `sub` alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub subject_claims: Vec<String>,
    pub group_claims: Vec<String>,
    pub introspection: Option<Introspection>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login: Option<Login>,
    pub tls: Tls,
    /// Sent with requests for the discovery document and the keys.
    pub bearer: Option<Secret>,
    /// Where a discovery document may point.
    pub reach: Reach,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Keys {
    /// A JWKS document.
    Inline(Secret),
    Url(String),
    /// Discovery documents, to be tried in this order.
    Discovery(Vec<String>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Introspection {
    pub url: String,
    pub client_id: String,
    pub client_secret: Secret,
}

/// The gateway as an OpenID client of the issuer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Login {
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub scopes: Vec<String>,
    pub extra_parameters: BTreeMap<String, String>,
    pub access_token_seconds: u64,
    /// Absent for any host.
    pub redirect_hosts: Option<Vec<String>>,
    /// Discovery documents, to be tried in this order.
    pub discovery: Vec<String>,
    /// Where they may point.
    pub reach: Reach,
}

/// The URLs that an object may make the gateway dial.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Reach {
    /// Host patterns; absent for any host.
    pub hosts: Option<Vec<String>>,
    pub allow_insecure_http: bool,
}
