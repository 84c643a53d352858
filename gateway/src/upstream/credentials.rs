//! The credential that a backend gets. The caller's own token goes to it only under `passthrough`.

use std::sync::Arc;

use http::{HeaderName, HeaderValue, header::AUTHORIZATION};
use mcpgate_policy::config::{Credentials, TokenExchange};
use quick_cache::{Weighter, sync::Cache};
use serde::Deserialize;
use serde_json::Value;

use super::Failure;
use crate::{
    base::{CacheSizes, Limits, clip, may_warn, unix_time},
    context::{GatewayCache, RequestContext},
    net::client::Fetch,
    routing::Backend,
};

const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
/// For a token that comes without `expires_in`.
const DEFAULT_SECONDS: f64 = 60.0;
/// A token is given up this long before it expires, or after nine tenths of a shorter life.
const MARGIN_SECONDS: f64 = 10.0;

/// The backend's serial, and the caller's token.
type Key = (u64, Arc<str>);

#[derive(Clone)]
struct Exchanged {
    header: HeaderValue,
    expires: f64,
}

#[derive(Clone)]
struct Size;

impl Weighter<Key, Exchanged> for Size {
    fn weight(&self, key: &Key, exchanged: &Exchanged) -> u64 {
        (128 + key.1.len() + exchanged.header.len()) as u64
    }
}

pub struct ExchangedTokens(Cache<Key, Exchanged, Size>);

impl GatewayCache for ExchangedTokens {
    fn new(limits: &Limits) -> Self {
        Self(Cache::with_weighter(20_000, CacheSizes::within(limits).exchanged_tokens, Size))
    }

    fn sweep(&self) {
        let now = unix_time();
        self.0.retain(|_, exchanged| now < exchanged.expires);
    }
}

pub async fn header(context: &RequestContext, backend: &Backend) -> Result<Option<(HeaderName, HeaderValue)>, Failure> {
    Ok(match (&backend.config.credentials, context.identity.issuer_token()) {
        (None, _) | (Some(Credentials::Passthrough), None) => None,
        (Some(Credentials::OAuth(_)), _) => return Err(Failure::Credentials("it needs a person's account".into())),
        (Some(Credentials::Header { name, value }), _) => {
            Some((name.parse().map_err(|_| unfit())?, sensitive(value.expose())?))
        }
        (Some(Credentials::Passthrough), Some(token)) => Some((AUTHORIZATION, sensitive(&format!("Bearer {token}"))?)),
        (Some(Credentials::TokenExchange(_)), None) => {
            return Err(Failure::Credentials("an anonymous caller has no token to exchange".into()));
        }
        (Some(Credentials::TokenExchange(config)), Some(token)) => {
            let (cache, key) = (&context.cache::<ExchangedTokens>().0, (backend.state.serial, token.clone()));
            cache.remove_if(&key, |exchanged| unix_time() >= exchanged.expires);
            // When an exchange fails, the next waiting request tries again, so the wait needs a timeout of its own.
            let exchanging = cache.get_or_insert_async(&key, exchange_token(context, config, token));
            let late =
                |_| Failure::Credentials(format!("the token exchange failed: no answer within {:?}", Fetch::TIMEOUT));
            let exchanged = Box::pin(tokio::time::timeout(Fetch::TIMEOUT, exchanging)).await.map_err(late)??;
            Some((AUTHORIZATION, exchanged.header))
        }
    })
}

/// The backend did not take the credential: the next call gets a new one.
pub fn refused(context: &RequestContext, backend: &Backend) {
    if let Some(token) = context.identity.issuer_token() {
        context.cache::<ExchangedTokens>().0.remove(&(backend.state.serial, token.clone()));
    }
}

/// RFC 8693.
async fn exchange_token(context: &RequestContext, config: &TokenExchange, token: &str) -> Result<Exchanged, Failure> {
    #[derive(Default, Deserialize)]
    struct Answer {
        access_token: Option<String>,
        expires_in: Option<Value>,
        error: Option<String>,
        error_description: Option<Value>,
    }

    let scope = config.scopes.join(" ");
    let mut form = vec![
        ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
        ("subject_token", token),
        ("subject_token_type", ACCESS_TOKEN),
        ("requested_token_type", ACCESS_TOKEN),
    ];
    form.extend(config.audience.as_deref().map(|audience| ("audience", audience)));
    form.extend(config.resource.as_deref().map(|resource| ("resource", resource)));
    form.extend((!scope.is_empty()).then_some(("scope", scope.as_str())));
    let failed = |why: &str| Failure::Credentials(format!("the token exchange failed: {why}"));
    let asked = unix_time();
    let fetch = Fetch::oauth(&config.url, &config.tls, &config.client_id, &config.client_secret, &form);
    let login = fetch.headers.get(AUTHORIZATION).cloned();
    let response = fetch.send().await.map_err(|error| failed(&error))?;
    let answer: Answer = serde_json::from_slice(response.body()).unwrap_or_default();
    let Some(issued) = answer.access_token.filter(|issued| response.status().is_success() && !issued.is_empty()) else {
        // Anything but a plain error code could be an echo of a token.
        let is_code = |code: &String| code.len() < 32 && code.bytes().all(|it| it.is_ascii_lowercase() || it == b'_');
        let code = answer.error.filter(is_code).unwrap_or_else(|| "no token".into());
        if let Some(description) = answer.error_description.as_ref().and_then(Value::as_str).filter(|_| may_warn()) {
            let login = login.as_ref().and_then(|it| it.to_str().ok()?.strip_prefix("Basic ")).unwrap_or_default();
            let error_description = redact(description, [token, config.client_secret.expose(), login]);
            tracing::warn!(
                route = context.route.key,
                error = code,
                error_description,
                "the issuer refused a token exchange"
            );
        }
        return Err(failed(&format!("HTTP {}, {code}", response.status().as_u16())));
    };
    let seconds = answer.expires_in.and_then(|it| it.as_f64().or_else(|| it.as_str()?.parse().ok()));
    let seconds = seconds.unwrap_or(DEFAULT_SECONDS);
    let expires = (asked + seconds - MARGIN_SECONDS.min(seconds / 10.0)).min(context.identity.expires);
    Ok(Exchanged { header: sensitive(&format!("Bearer {issued}"))?, expires })
}

/// An issuer's own words, fit for the log. Any word that could be part of a secret or of a token is left out.
fn redact(text: &str, secrets: [&str; 3]) -> String {
    const HIDDEN: &str = "[hidden]";
    let text = secrets.iter().filter(|it| !it.is_empty()).fold(text.to_owned(), |text, it| text.replace(it, HIDDEN));
    let could_be_secret = |run: &str| {
        let is_opaque = run.len() >= 32 || run.starts_with("eyJ");
        is_opaque || (run.len() >= 8 && secrets.iter().any(|secret| secret.contains(run)))
    };
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && !"-_%+".contains(c);
    let words = clip(&text).split_whitespace();
    let words = words.map(|word| if word.split(is_separator).any(could_be_secret) { HIDDEN } else { word });
    words.collect::<Vec<_>>().join(" ")
}

pub fn sensitive(text: &str) -> Result<HeaderValue, Failure> {
    let mut value = HeaderValue::from_str(text).map_err(|_| unfit())?;
    value.set_sensitive(true);
    Ok(value)
}

fn unfit() -> Failure {
    Failure::Credentials("its credential cannot be put in a header".into())
}
