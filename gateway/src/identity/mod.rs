//! Tokens, keys and issuers: from a bearer token to the caller that it stands for.

mod cache;
mod issuer;
mod jwks;
mod keys;
mod login;
mod token;

use std::sync::{Arc, LazyLock};

use mcpgate_policy::{Caller, config};

pub use cache::TokenCache;
pub use issuer::Issuer;
pub use login::Login;
use token::{Audience, Jwt};

use crate::base::{clip, may_warn, unix_time};

const OTHER_ISSUER: Rejection = Rejection::Invalid("the token's issuer is not trusted on this route");

static ANONYMOUS: LazyLock<Arc<Identity>> = LazyLock::new(|| {
    let caller = Caller::anonymous();
    Arc::new(Identity {
        caller,
        issuer: None,
        token: None,
        expires: f64::INFINITY,
        audience: Audience::Accepted,
        proof: Proof::None,
    })
});

/// An authenticated caller. It holds the token, so it has no `Debug`.
pub struct Identity {
    pub caller: Caller,
    /// The serial of the issuer that vouched for the caller. Another tenant's issuer may claim the same `iss` and `sub`.
    pub issuer: Option<u64>,
    pub token: Option<Arc<str>>,
    /// The Unix time from which the token is refused.
    pub expires: f64,
    audience: Audience,
    proof: Proof,
}

enum Proof {
    None,
    Signature(Arc<jwks::Key>),
    /// `bytes` is the length of the answer.
    Introspection {
        until: f64,
        bytes: usize,
    },
    /// The gateway issued the token. `keys` opened it, for the [`Login`] with this serial.
    Login {
        serial: u64,
        keys: Arc<mcpgate_store::Keyring>,
        issuer_token: Option<Arc<str>>,
    },
}

impl Identity {
    /// The caller on a route that asks for no token.
    pub fn anonymous() -> Arc<Self> {
        ANONYMOUS.clone()
    }

    /// Whether the token's audience lets it be used on the route with this public URL.
    pub fn is_for(&self, public_url: &str) -> bool {
        self.audience.admits(public_url).is_ok()
    }

    /// The token that `passthrough` and `tokenExchange` send. It is never one of the gateway's own.
    pub fn issuer_token(&self) -> Option<&Arc<str>> {
        if let Proof::Login { issuer_token, .. } = &self.proof { issuer_token.as_ref() } else { self.token.as_ref() }
    }

    /// Whether the token has expired, or its key has been withdrawn.
    pub fn has_lapsed(&self) -> bool {
        unix_time() >= self.expires || matches!(&self.proof, Proof::Signature(key) if key.is_withdrawn())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    #[error("{0}")]
    Invalid(&'static str),
    #[error("the token cannot be checked now, because its issuer is out of reach")]
    Unavailable,
}

impl From<keys::Unavailable> for Rejection {
    fn from(_: keys::Unavailable) -> Self {
        Self::Unavailable
    }
}

/// Finds the issuer that vouches for a token on the route with this public URL.
pub async fn identify<'a>(
    issuers: &'a [Arc<Issuer>],
    public_url: &str,
    token: &str,
) -> Result<(&'a Issuer, Identity), Rejection> {
    // It must not be shown to an introspection endpoint.
    if mcpgate_login::is_own_token(token) {
        return Err(Rejection::Invalid("the token is from a gateway's login, which alone can read it"));
    }
    let Some(jwt) = Jwt::parse(token) else {
        return first_to_vouch(issuers.iter().map(Arc::as_ref).collect(), public_url, token, None).await;
    };
    let name = jwt.issuer().ok_or(Rejection::Invalid("the token has no iss"))?;
    let known = named(issuers, name);
    let refusal = match first_to_vouch(known.clone(), public_url, token, Some(&jwt)).await {
        Ok(vouched) => return Ok(vouched),
        Err(rejection) => (!known.is_empty()).then_some(rejection),
    };
    // If a known issuer has refused the token, discovery is awaited only for issuers whose name is still unknown, and
    // only if the token has not expired.
    let is_over = jwt.claims.get("exp").and_then(|exp| exp.as_f64()).is_none_or(|exp| exp <= unix_time());
    let asked = issuers.iter().filter(|issuer| refusal.is_none() || !is_over && issuer.keys.issuer().is_none());
    let names = futures_util::future::join_all(asked.map(|issuer| issuer.discovered_name())).await;
    let mut others = named(issuers, name);
    others.retain(|issuer| known.iter().all(|tried| tried.serial != issuer.serial));
    if !others.is_empty() {
        return first_to_vouch(others, public_url, token, Some(&jwt)).await;
    }
    refusal.map_or(Ok(()), Err)?;
    let trusted = names.into_iter().collect::<Result<Vec<_>, _>>()?;
    if may_warn() {
        tracing::warn!(iss = ?clip(name), ?trusted, "refused a token: its issuer is not a trusted one");
    }
    Err(OTHER_ISSUER)
}

async fn first_to_vouch<'a>(
    candidates: Vec<&'a Issuer>,
    public_url: &str,
    token: &str,
    jwt: Option<&Jwt<'_>>,
) -> Result<(&'a Issuer, Identity), Rejection> {
    let mut rejection = Rejection::Invalid("the token is not a well-formed JWT");
    for issuer in candidates {
        let verified = match (jwt, &issuer.config.introspection) {
            (Some(jwt), _) => issuer.verify(token, jwt).await,
            (None, Some(endpoint)) => issuer.introspect(token, endpoint).await,
            (None, None) => continue,
        };
        match verified.and_then(|identity| identity.audience.admits(public_url).map(|()| identity)) {
            Ok(identity) => return Ok((issuer, identity)),
            Err(_) if rejection == Rejection::Unavailable => {}
            Err(error) => rejection = error,
        }
    }
    Err(rejection)
}

/// The issuers that are known to have this name.
fn named<'a>(issuers: &'a [Arc<Issuer>], name: &str) -> Vec<&'a Issuer> {
    issuers.iter().map(Arc::as_ref).filter(|issuer| issuer.keys.issuer().as_deref() == Some(name)).collect()
}

/// Checks a token as a route with these issuers and this public URL would, fetching keys if need be.
pub async fn verify_token(issuers: &[Arc<config::Issuer>], public_url: &str, token: &str) -> Result<Caller, String> {
    let issuers: Vec<_> = issuers.iter().map(|config| Arc::new(Issuer::new("", config, <_>::default()))).collect();
    let identified = identify(&issuers, public_url, token).await;
    identified.map(|(_, identity)| identity.caller).map_err(|rejection| rejection.to_string())
}

/// Refuses a caller whose claims say that the token is not for access, as those of a refresh token do.
pub fn check_token_type(caller: &Caller) -> Result<(), String> {
    token::check_purpose(None, caller.claims()).map_err(|rejection| rejection.to_string())
}
