//! A resolved `McpRoute`.

use std::{collections::BTreeMap, net::SocketAddr};

use serde::{Deserialize, Serialize};

use super::{Reach, Secret, Tls};

pub use mcpgate_crds::{BackendHeaders, Expose, Modes, Protocol};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Route {
    pub namespace: String,
    pub name: String,
    pub path: String,
    /// Lower case, without ports. Empty: any host.
    pub hostnames: Vec<String>,
    /// Absent: the gateway's public URL plus `path`.
    pub public_url: Option<String>,
    pub protocol: Protocol,
    /// Why the route cannot serve. It keeps its path and answers 503.
    pub unavailable: Option<String>,
    pub auth: Auth,
    pub allowed_origins: Vec<String>,
    pub scopes_supported: Vec<String>,
    pub denial: Denial,
    pub extra_methods: Vec<String>,
    pub backends: Vec<Backend>,
    /// Keys of [`Config::policies`](super::Config::policies), sorted.
    pub policies: Vec<String>,
}

impl Route {
    /// A parameter that some backend's `forwardQuery` lists and that this query gives more than once.
    pub fn repeated_parameter(&self, query: &str) -> Option<&str> {
        if query.is_empty() {
            return None;
        }
        let listed = self.backends.iter().flat_map(|backend| &backend.forward_query);
        let mut counts: BTreeMap<&str, usize> = listed.map(|name| (name.as_str(), 0)).collect();
        for (name, _) in url::form_urlencoded::parse(query.as_bytes()) {
            counts.get_mut(&*name).into_iter().for_each(|count| *count += 1);
        }
        counts.into_iter().find_map(|(name, count)| (count > 1).then_some(name))
    }

    /// The backend that owns a tool or prompt, given the name that the client sees, and the backend's own name for it.
    /// If several backends have no prefix, this is the first of the [`candidates`](Self::candidates).
    pub fn locate<'a>(&self, name: &'a str) -> Option<(usize, &'a str)> {
        self.candidates(name).next()
    }

    /// The backends that could own a tool or prompt: the one with its prefix, or else all that have no prefix.
    pub fn candidates<'a>(&self, name: &'a str) -> impl Iterator<Item = (usize, &'a str)> {
        let is_prefixed = self.backends.iter().any(|it| !it.prefix.is_empty() && name.starts_with(&it.prefix));
        let backends = self.backends.iter().enumerate().filter(move |(_, it)| it.prefix.is_empty() != is_prefixed);
        backends.filter_map(move |(index, backend)| Some((index, name.strip_prefix(&backend.prefix)?)))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Auth {
    /// Keys of [`Config::issuers`](super::Config::issuers).
    Issuers(Vec<String>),
    Unauthenticated,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Denial {
    /// 200 or 403.
    pub http_status: u16,
    pub explain: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Backend {
    pub name: String,
    /// Gives the scheme, the `Host` header, the TLS server name and the path.
    pub url: String,
    /// The pods behind a Service, sorted. Absent: dial the URL's host.
    pub endpoints: Option<Vec<Endpoint>>,
    pub prefix: String,
    pub expose: Expose,
    pub modes: Modes,
    pub credentials: Option<Credentials>,
    /// Header name, in lower case, to claim name.
    pub claim_headers: BTreeMap<String, String>,
    /// The names are in lower case.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub headers: BackendHeaders,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forward_query: Vec<String>,
    pub tls: Tls,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_certificate: Option<ClientCertificate>,
    /// The cluster address of the Service behind `endpoints`, for a gateway that has lost its operator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_address: Option<SocketAddr>,
}

/// What the gateway identifies itself with in a TLS handshake. Both fields are PEM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientCertificate {
    pub chain: String,
    pub key: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Endpoint {
    pub address: SocketAddr,
    /// False for a pod that takes no new work but still serves its sessions.
    pub ready: bool,
}

impl Backend {
    /// The longest name of a tool that model APIs take, in characters.
    pub const MAX_TOOL_NAME: usize = 64;

    /// Whether its prefix takes a tool's name past [`MAX_TOOL_NAME`](Self::MAX_TOOL_NAME).
    pub fn makes_too_long(&self, own_name: &str) -> bool {
        let room = Self::MAX_TOOL_NAME.saturating_sub(self.prefix.len());
        own_name.len() > room && (room + 1..=Self::MAX_TOOL_NAME).contains(&own_name.chars().count())
    }

    pub fn oauth(&self) -> Option<&OAuth> {
        if let Some(Credentials::OAuth(oauth)) = &self.credentials { Some(oauth) } else { None }
    }

    /// Whether a tool or prompt that it does not list is refused.
    pub fn is_listed_only(&self) -> bool {
        self.expose.listed_only == Some(true)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Credentials {
    /// A fixed header. A bearer is `authorization` with the value `Bearer <token>`.
    Header {
        name: String,
        value: Secret,
    },
    Passthrough,
    TokenExchange(TokenExchange),
    #[serde(rename = "oauth")]
    OAuth(Box<OAuth>),
}

/// A person's own account at the backend. It has either `issuer` and `discovery`, or the two URLs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct OAuth {
    pub issuer: Option<String>,
    /// Discovery documents, to be tried in this order.
    pub discovery: Vec<String>,
    /// Where they may point.
    pub reach: Reach,
    pub authorization_url: Option<String>,
    pub token_url: Option<String>,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub scopes: Vec<String>,
    pub resource: Option<String>,
    pub extra_parameters: BTreeMap<String, String>,
    pub tls: Tls,
}

impl OAuth {
    /// The one tool that the backend lists for a caller who has not connected, without its prefix.
    pub const CONNECT_TOOL: &str = "connect";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TokenExchange {
    pub url: String,
    pub client_id: String,
    pub client_secret: Secret,
    pub audience: Option<String>,
    pub resource: Option<String>,
    pub scopes: Vec<String>,
    pub tls: Tls,
}
