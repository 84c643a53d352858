//! The routes that this server issues tokens for.

use std::sync::Arc;

use crate::issuer::Issuer;

/// A route whose authorization server this is.
#[derive(Clone)]
pub struct Route {
    /// `namespace/name`.
    pub key: String,
    /// The audience of the route's tokens, and this server's issuer identifier for it.
    pub public_url: String,
    pub scopes_supported: Vec<String>,
    /// The scopes that the route's policies can ask a client for.
    pub step_up_scopes: Vec<String>,
    /// Whether a backend gets the issuer's access token, or one that is exchanged for it.
    pub forwards_tokens: bool,
    pub issuer: Arc<Issuer>,
}

/// Finds things in the current configuration, by `namespace/name`. What is broken or has no `login` is not found.
pub trait Directory: Send + Sync {
    fn route(&self, key: &str) -> Option<Route>;
    fn issuer(&self, key: &str) -> Option<Arc<Issuer>>;
}

impl Route {
    /// The tenant whose share of the store this route's records use.
    pub(crate) fn namespace(&self) -> &str {
        self.key.split('/').next().unwrap_or_default()
    }

    /// Whether a `resource` parameter (RFC 8707) names this route. Clients differ on the final slash and the query.
    pub(crate) fn is_resource(&self, resource: &str) -> bool {
        let normal = |text: &str| {
            let mut url = url::Url::parse(text).ok()?;
            url.set_query(None);
            Some(url.as_str().strip_suffix('/').unwrap_or(url.as_str()).to_owned())
        };
        normal(resource).is_some_and(|resource| Some(resource) == normal(&self.public_url))
    }

    /// The context for sealing something that is valid only for this route, at this URL, with this issuer.
    pub(crate) fn binding<'a>(&'a self, purpose: &'a str) -> [&'a str; 4] {
        [purpose, &self.key, &self.public_url, &self.issuer.fingerprint]
    }
}
