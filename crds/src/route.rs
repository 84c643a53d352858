//! `McpRoute`: what stands behind the gateway.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{ObjectRef, SecretRef, Status, Tls};

/// A path on the gateway and the servers behind it.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[kube(group = "mcpgate.dev", version = "v1alpha1", kind = "McpRoute", namespaced, status = "Status")]
#[kube(shortname = "mcprt", category = "mcpgate")]
#[kube(doc = "A path on the gateway and the servers behind it.")]
#[kube(printcolumn(name = "Path", type_ = "string", json_path = ".status.held.path"))]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.authRefs) != (has(self.allowUnauthenticated) && self.allowUnauthenticated)",
    "message": "give either authRefs or allowUnauthenticated: true",
}]))]
pub struct McpRouteSpec {
    /// Default: /NAMESPACE/NAME/mcp.
    #[schemars(length(max = 1024))]
    pub path: Option<String>,
    /// Exact host names. Default: any.
    #[schemars(length(min = 1, max = 64))]
    pub hostnames: Option<Vec<String>>,
    /// The URL that clients use. Default: the gateway's public URL plus path.
    pub public_url: Option<String>,
    /// The McpJwtAuth resources whose tokens are accepted.
    #[schemars(length(min = 1, max = 32))]
    pub auth_refs: Option<Vec<ObjectRef>>,
    /// Admits callers without a token, on a gateway started with --allow-unauthenticated. Policies still decide.
    pub allow_unauthenticated: Option<bool>,
    /// Origins of web pages that may call the route. Default: none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allowed_origins: Vec<String>,
    /// Scopes named in the RFC 9728 document and the 401 challenge.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes_supported: Vec<String>,
    pub denial: Option<Denial>,
    /// Methods outside the MCP specification to let through.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extra_methods: Vec<String>,
    pub protocol: Option<Protocol>,
    #[schemars(length(min = 1, max = 64))]
    pub backends: Vec<Backend>,
}

/// Mcp, the default, or Http: a plain HTTP service under the path prefix, governed by http rules alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Protocol {
    #[default]
    Mcp,
    Http,
}

/// How a denied call is answered.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Denial {
    /// Default: 200.
    #[schemars(extend("enum" = [200, 403]))]
    pub http_status: Option<u16>,
    /// Names the deciding rule or role to the caller.
    pub explain: Option<bool>,
}

/// A server behind the route.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.service) != has(self.url)", "message": "give either service or url"},
]))]
pub struct Backend {
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    pub service: Option<ServiceRef>,
    pub url: Option<String>,
    /// Put before tool and prompt names. Default: none for one backend, "NAME_" for several. May be "".
    #[schemars(length(max = 64))]
    pub prefix: Option<String>,
    pub expose: Option<Expose>,
    pub modes: Option<Modes>,
    pub credentials: Option<Credentials>,
    /// Header name to claim name. The client's own copies of these headers are removed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claim_headers: BTreeMap<String, String>,
    pub headers: Option<BackendHeaders>,
    /// Query parameters of the client's to pass on. Rules see them as request.query.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub forward_query: Vec<String>,
    pub tls: Option<BackendTls>,
}

/// How to verify a backend's certificate, and which certificate to show it.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BackendTls {
    /// PEM certificates that replace the system's roots.
    pub ca_secret_ref: Option<SecretRef>,
    pub client_cert_secret_ref: Option<TlsSecretRef>,
}

/// A kubernetes.io/tls Secret in the same namespace, with the keys tls.crt and tls.key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TlsSecretRef {
    #[schemars(length(min = 1))]
    pub name: String,
}

/// The headers that a backend gets.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BackendHeaders {
    /// Header name to a fixed value, which replaces the client's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64, "nullable" = true))]
    pub set: BTreeMap<String, String>,
    /// If given, only these of the client's headers pass, beside those of MCP, HTTP and tracing.
    #[schemars(length(max = 64))]
    pub forward: Option<Vec<String>>,
}

/// A Service in the same namespace.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ServiceRef {
    #[schemars(length(min = 1))]
    pub name: String,
    #[schemars(range(min = 1))]
    pub port: u16,
    /// Default: /mcp, or / on an Http route.
    pub path: Option<String>,
    pub scheme: Option<Scheme>,
}

/// Default: http.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    #[default]
    Http,
    Https,
}

/// A static filter on the backend's own names. Policies can only narrow it.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Expose {
    /// Default: all.
    pub tools: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("nullable" = true))]
    pub except_tools: Vec<String>,
    /// Default: all.
    pub prompts: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("nullable" = true))]
    pub except_prompts: Vec<String>,
    /// Default: all.
    pub resources: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("nullable" = true))]
    pub except_resources: Vec<String>,
    /// Refuses a tool or prompt that the backend does not list.
    pub listed_only: Option<bool>,
}

/// Which tools only read. A tool's mode is write unless this or its readOnlyHint says otherwise.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Modes {
    /// Patterns of the backend's own tool names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub read: Vec<String>,
    /// Beats read and readOnlyHint.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("nullable" = true))]
    pub write: Vec<String>,
    /// Whether readOnlyHint counts. Default: true.
    pub trust_annotations: Option<bool>,
}

/// What the gateway presents to the backend. Default: nothing.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.bearerSecretRef) ? 1 : 0) + (has(self.header) ? 1 : 0) + (has(self.tokenExchange) ? 1 : 0) \
             + (has(self.oauth) ? 1 : 0) + (has(self.passthrough) && self.passthrough ? 1 : 0) <= 1",
    "message": "give only one of bearerSecretRef, header, passthrough, tokenExchange and oauth",
}]))]
pub struct Credentials {
    pub bearer_secret_ref: Option<SecretRef>,
    pub header: Option<HeaderCredential>,
    /// Sends the caller's own token.
    pub passthrough: Option<bool>,
    pub token_exchange: Option<TokenExchange>,
    pub oauth: Option<OAuth>,
}

/// Sends the token of the caller's own account, which they connect once. It needs login on the route's McpJwtAuth.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.issuer) != has(self.tokenUrl) && has(self.authorizationUrl) == has(self.tokenUrl)",
    "message": "give either issuer, or both authorizationUrl and tokenUrl",
}]))]
pub struct OAuth {
    /// The backend's authorization server, whose endpoints are found by discovery.
    pub issuer: Option<String>,
    /// With tokenUrl, in place of issuer.
    pub authorization_url: Option<String>,
    pub token_url: Option<String>,
    #[schemars(length(min = 1))]
    pub client_id: String,
    /// Leave it out for a public client.
    pub client_secret_ref: Option<SecretRef>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    /// The resource parameter (RFC 8707). Default: none is sent.
    pub resource: Option<String>,
    /// Added to the authorization request.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub extra_parameters: BTreeMap<String, String>,
    pub tls: Option<Tls>,
    /// Lets the URLs be plain http outside loopback.
    pub allow_insecure_http: Option<bool>,
}

/// A header whose value comes from a Secret.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HeaderCredential {
    pub name: String,
    pub secret_ref: SecretRef,
}

/// Trades the caller's token for one of the backend's (RFC 8693).
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TokenExchange {
    pub url: String,
    #[schemars(length(min = 1))]
    pub client_id: String,
    pub client_secret_ref: SecretRef,
    pub audience: Option<String>,
    pub resource: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    pub tls: Option<Tls>,
    /// Lets the URL be plain http outside loopback.
    pub allow_insecure_http: Option<bool>,
}
