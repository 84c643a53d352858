//! A browser's trip to the issuer and back.
//!
//! What the callback needs waits in a cookie, which is sealed to the issuer and to the `state`. So only the browser that
//! left can return, and only to the callback of the issuer that it was sent to.

use http::HeaderMap;
use mcpgate_store::random_id;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{
    Issuer, Response,
    authorization::Authorization,
    context::Context,
    failure::Failure,
    web::{self, Site},
};

pub const FLOW_SECONDS: u64 = 600;

#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub purpose: Purpose,
    pub nonce: String,
    /// The gateway's own PKCE verifier.
    pub verifier: String,
    expires: u64,
}

/// What the person is logging in for.
#[derive(Serialize, Deserialize)]
pub enum Purpose {
    /// To give an MCP client a code.
    Client { route: String, public_url: String, authorization: Authorization },
    /// To see one of the gateway's own pages. The path is under the well-known prefix.
    Page { path: String },
}

/// Sends the browser to the issuer.
pub async fn start(
    context: &Context<'_>,
    issuer: &Issuer,
    scopes: &[String],
    purpose: Purpose,
) -> Result<Response, Failure> {
    let (discovered, callback) = (issuer.discovered().await?, callback_url(context.site, issuer)?);
    let (state, nonce) = (random_id()?, random_id()?);
    let mut parameters = issuer.settings.extra_parameters.clone();
    parameters.insert("nonce".into(), nonce.clone());
    let (url, verifier) = discovered.client.authorize(&callback, &state, scopes, &parameters);
    let flow = Flow { purpose, nonce, verifier, expires: context.now + FLOW_SECONDS };
    let sealed = context.store.keys().seal(&binding(issuer, &state), &flow)?;
    let mut response = web::redirect(url.as_str())?;
    context.site.set_cookie(&mut response, &cookie_name(&state), &sealed, FLOW_SECONDS)?;
    Ok(response)
}

/// The flow that this browser started with this issuer and this `state`.
pub fn resume(context: &Context<'_>, issuer: &Issuer, headers: &HeaderMap, state: &str) -> Result<Flow, Failure> {
    let sealed = context.site.cookie(headers, &cookie_name(state));
    let flow = sealed.and_then(|sealed| context.store.keys().open::<Flow>(&binding(issuer, state), sealed));
    flow.filter(|flow| context.now < flow.expires).ok_or_else(|| {
        Failure::invalid_request("This login has expired or is finished, or it was started in another browser.")
            .reason("invalid_state")
    })
}

/// Each flow has its own cookie, because a client may log in to several servers at once.
pub fn cookie_name(state: &str) -> String {
    format!("flow-{}", state.chars().take(12).collect::<String>())
}

pub fn callback_url(site: &Site, issuer: &Issuer) -> Result<Url, Failure> {
    Url::parse(&site.url(&format!("callback/{}", issuer.settings.key))).map_err(|_| Failure::not_found())
}

fn binding<'a>(issuer: &'a Issuer, state: &'a str) -> [&'a str; 3] {
    ["flow", &issuer.fingerprint, state]
}
