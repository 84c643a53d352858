//! `McpJwtAuth`: who the caller is.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{SecretRef, Status, Tls};

/// An issuer whose tokens routes may accept.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[kube(group = "mcpgate.dev", version = "v1alpha1", kind = "McpJwtAuth", namespaced, status = "Status")]
#[kube(shortname = "mcpauth", category = "mcpgate")]
#[kube(doc = "An issuer whose tokens routes may accept.")]
#[kube(printcolumn(name = "Issuer", type_ = "string", json_path = ".spec.issuer"))]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.issuer) || has(self.discoveryUrl)", "message": "give issuer or discoveryUrl"},
]))]
pub struct McpJwtAuthSpec {
    /// The iss claim, compared byte for byte. May be left out if discoveryUrl is given.
    #[schemars(length(min = 1))]
    pub issuer: Option<String>,
    /// A discovery document. With neither this nor jwks: OIDC, then RFC 8414 discovery from issuer.
    pub discovery_url: Option<String>,
    pub jwks: Option<Jwks>,
    /// Accepted aud values. Left out: aud must be the route's own public URL.
    #[schemars(length(min = 1))]
    pub audiences: Option<Vec<String>>,
    /// For issuers that send no aud: client_id or azp must be one of these.
    #[schemars(length(min = 1))]
    pub client_ids: Option<Vec<String>>,
    /// Default: RS256.
    #[schemars(length(min = 1))]
    pub algorithms: Option<Vec<Algorithm>>,
    /// Default: 30.
    #[schemars(range(max = 300))]
    pub clock_skew_seconds: Option<u32>,
    /// Default: 900.
    #[schemars(range(max = 604_800))]
    pub jwks_cache_seconds: Option<u32>,
    /// Claims that may name the caller. The first that a token has is its subject. Default: sub.
    #[schemars(length(min = 1, max = 8))]
    pub subject_claims: Option<Vec<String>>,
    /// Claims that hold groups, each a literal name first, else a dotted path. Default: groups.
    pub group_claims: Option<Vec<String>>,
    pub introspection: Option<Introspection>,
    pub login: Option<Login>,
    pub tls: Option<Tls>,
    /// A bearer token to send with requests for the discovery document and the keys.
    pub bearer_secret_ref: Option<SecretRef>,
    /// Lets key and introspection URLs be plain http outside loopback.
    pub allow_insecure_http: Option<bool>,
    /// Other namespaces whose routes may use this issuer, or "*".
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allowed_namespaces: Vec<String>,
    /// Whether other namespaces' routes may use passthrough or tokenExchange on its tokens.
    pub allow_token_forwarding: Option<bool>,
}

/// Where the issuer's keys come from.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.uri) ? 1 : 0) + (has(self.inline) ? 1 : 0) + (has(self.secretRef) ? 1 : 0) == 1",
    "message": "give exactly one of uri, inline and secretRef",
}]))]
pub struct Jwks {
    pub uri: Option<String>,
    /// A JWKS document as JSON text.
    pub inline: Option<String>,
    pub secret_ref: Option<SecretRef>,
}

/// An RFC 7662 endpoint, for opaque tokens.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Introspection {
    pub url: String,
    #[schemars(length(min = 1))]
    pub client_id: String,
    pub client_secret_ref: SecretRef,
}

/// Makes the gateway the authorization server of this issuer's routes, so that MCP clients need not register at the
/// issuer. In a cluster it needs a store.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Login {
    /// The gateway's OpenID client at the issuer. Its redirect URI is /.well-known/mcpgate/callback/NAMESPACE/NAME on
    /// the gateway's public URL.
    #[schemars(length(min = 1))]
    pub client_id: String,
    /// Left out: the gateway is a public client.
    pub client_secret_ref: Option<SecretRef>,
    /// Asked of the issuer at every login. Default: openid, profile, email and offline_access.
    #[schemars(length(min = 1, max = 32))]
    pub scopes: Option<Vec<String>>,
    /// More parameters for the issuer's authorization endpoint, such as Google's access_type.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub extra_parameters: BTreeMap<String, String>,
    /// How long the gateway's access tokens last. Default: 900.
    #[schemars(range(min = 1, max = 86_400))]
    pub access_token_seconds: Option<u32>,
    /// If present, clients may redirect only to these hosts and to loopback.
    pub redirect_hosts: Option<Vec<String>>,
}

/// A JWS signature algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Algorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    EdDSA,
}
