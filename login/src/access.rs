//! The gateway's access tokens. One holds all that a call needs, sealed to its route, so a call never reads the store.

use mcpgate_store::Keyring;
use serde::{Deserialize, Serialize};

use crate::{Claims, Route};

const ACCESS_PREFIX: &str = "mcpgate_at_";
pub const CODE_PREFIX: &str = "mcpgate_ac_";
pub const REFRESH_PREFIX: &str = "mcpgate_rt_";

/// Whether a token has the form of one of the gateway's own. Such a token must never be shown to anyone else.
pub fn is_own_token(token: &str) -> bool {
    [ACCESS_PREFIX, CODE_PREFIX, REFRESH_PREFIX].iter().any(|prefix| token.starts_with(prefix))
}

/// What an access token holds. The client cannot read it.
#[derive(Serialize, Deserialize)]
pub struct AccessToken {
    /// What policies see.
    pub claims: Claims,
    /// The Unix time from which the token is refused.
    pub expires: u64,
    /// The issuer's access token, on a route that forwards tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer_token: Option<String>,
    pub(crate) grant: String,
}

impl AccessToken {
    /// Opens a token that is valid on this route now, or says why it is not.
    pub fn verify(keys: &Keyring, route: &Route, token: &str, now: u64) -> Result<Self, &'static str> {
        match Self::open(keys, route, token) {
            None => Err("the token is not an access token that the gateway issued for this route"),
            Some(token) if now >= token.expires => Err("the token has expired"),
            Some(token) if route.forwards_tokens && token.issuer_token.is_none() => {
                Err("the route has changed, so the token must be refreshed")
            }
            Some(token) => Ok(token),
        }
    }

    pub(crate) fn open(keys: &Keyring, route: &Route, token: &str) -> Option<Self> {
        keys.open(&route.binding("access token"), token.strip_prefix(ACCESS_PREFIX)?)
    }

    pub(crate) fn seal(&self, keys: &Keyring, route: &Route) -> Result<String, mcpgate_store::Error> {
        Ok(format!("{ACCESS_PREFIX}{}", keys.seal(&route.binding("access token"), self)?))
    }
}
