//! The gateway as an OAuth client of another server: the authorization code flow with PKCE, and refreshing.

use std::{collections::BTreeMap, sync::Arc};

use http::StatusCode;
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointNotSet, EndpointSet,
    ExtraTokenFields, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RefreshToken, RequestTokenError, Scope,
    StandardRevocableToken, StandardTokenResponse, TokenResponse, TokenUrl,
    basic::{BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType},
};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{HttpClient, Request, Response};

#[derive(Debug, Deserialize, Serialize)]
struct IdToken {
    id_token: Option<String>,
}

impl ExtraTokenFields for IdToken {}

type Answer = StandardTokenResponse<IdToken, BasicTokenType>;

type Library<HasUrls> = oauth2::Client<
    BasicErrorResponse,
    Answer,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    HasUrls,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    HasUrls,
>;

pub struct Endpoints {
    pub authorization: Url,
    pub token: Url,
    /// Whether the client's secret goes in the form, and not in a Basic header.
    pub secret_in_form: bool,
}

pub struct OAuthClient {
    library: Library<EndpointSet>,
    http: Arc<dyn HttpClient>,
}

/// What a token endpoint issued. It has no `Debug`.
pub struct Tokens {
    pub access_token: String,
    pub expires_in: Option<u64>,
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
    pub scope: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum OAuthError {
    /// The code or the refresh token is no good, and will not be later.
    #[error("the token endpoint answered {0}")]
    Refused(String),
    #[error("the token endpoint failed: {0}")]
    Failed(String),
}

impl OAuthClient {
    pub fn new(endpoints: Endpoints, id: &str, secret: Option<&str>, http: Arc<dyn HttpClient>) -> Self {
        let mut library = Library::<EndpointNotSet>::new(ClientId::new(id.into()))
            .set_auth_uri(AuthUrl::from_url(endpoints.authorization))
            .set_token_uri(TokenUrl::from_url(endpoints.token))
            .set_auth_type(if endpoints.secret_in_form { AuthType::RequestBody } else { AuthType::BasicAuth });
        if let Some(secret) = secret {
            library = library.set_client_secret(ClientSecret::new(secret.into()));
        }
        Self { library, http }
    }

    pub fn authorization_host(&self) -> &str {
        self.library.auth_uri().url().host_str().unwrap_or_default()
    }

    pub fn token_url(&self) -> &str {
        self.library.token_uri().url().as_str()
    }

    /// Where to send the browser, and the PKCE verifier that will redeem the code.
    pub fn authorize(
        &self,
        callback: &Url,
        state: &str,
        scopes: &[String],
        parameters: &BTreeMap<String, String>,
    ) -> (Url, String) {
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let callback = RedirectUrl::from_url(callback.clone());
        let request = (self.library.authorize_url(|| CsrfToken::new(state.into())))
            .set_redirect_uri(std::borrow::Cow::Owned(callback))
            .set_pkce_challenge(challenge)
            .add_scopes(scopes.iter().cloned().map(Scope::new));
        let request = parameters.iter().fold(request, |request, (name, value)| request.add_extra_param(name, value));
        (request.url().0, verifier.into_secret())
    }

    pub async fn redeem(&self, callback: &Url, code: &str, verifier: &str) -> Result<Tokens, OAuthError> {
        let request = (self.library.exchange_code(AuthorizationCode::new(code.into())))
            .set_redirect_uri(std::borrow::Cow::Owned(RedirectUrl::from_url(callback.clone())))
            .set_pkce_verifier(PkceCodeVerifier::new(verifier.into()));
        tokens(request.request_async(&|request| send(self.http.clone(), request)).await)
    }

    pub async fn refresh(&self, refresh_token: &str) -> Result<Tokens, OAuthError> {
        let token = RefreshToken::new(refresh_token.into());
        let request = self.library.exchange_refresh_token(&token);
        tokens(request.request_async(&|request| send(self.http.clone(), request)).await)
    }
}

/// Only these statuses are a verdict. Any other is an outage, whatever its body says.
async fn send(http: Arc<dyn HttpClient>, request: Request) -> Result<Response, OAuthError> {
    let response = http.send(request).await.map_err(OAuthError::Failed)?;
    match response.status() {
        StatusCode::OK | StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Ok(response),
        status => Err(OAuthError::Failed(format!("it answered HTTP {status}"))),
    }
}

fn tokens(answer: Result<Answer, RequestTokenError<OAuthError, BasicErrorResponse>>) -> Result<Tokens, OAuthError> {
    // These say nothing about the person, so they must not end anyone's login.
    const NO_VERDICT: [&str; 5] =
        ["invalid_client", "server_error", "slow_down", "temporarily_unavailable", "unauthorized_client"];
    let answer = answer.map_err(|error| match error {
        RequestTokenError::Request(error) => error,
        RequestTokenError::ServerResponse(answer) => match error_code(answer.error().as_ref()) {
            code if NO_VERDICT.contains(&code) => OAuthError::Failed(format!("it answered {code}")),
            code => OAuthError::Refused(code.into()),
        },
        // The library's own messages can quote the answer.
        _ => OAuthError::Failed("its answer is not an OAuth token response".into()),
    })?;
    Ok(Tokens {
        access_token: answer.access_token().secret().clone(),
        expires_in: answer.expires_in().map(|lifetime| lifetime.as_secs()),
        refresh_token: answer.refresh_token().map(|token| token.secret().clone()).filter(|token| !token.is_empty()),
        id_token: answer.extra_fields().id_token.clone(),
        scope: answer.scopes().map(|scopes| scopes.iter().map(|it| it.as_str()).collect::<Vec<_>>().join(" ")),
    })
}

/// Another server's error code, fit for a page or a log. Anything but a plain code could be the echo of a token.
pub fn error_code(code: &str) -> &str {
    let is_plain = code.len() < 32 && code.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if is_plain { code } else { "an unknown error" }
}
