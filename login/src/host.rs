//! What the authorization server needs from the program that hosts it.

use async_trait::async_trait;

pub type Request = http::Request<Vec<u8>>;
pub type Response = http::Response<Vec<u8>>;
pub type Claims = serde_json::Map<String, serde_json::Value>;

/// Sends requests. It follows no redirect, limits the time and the answer's size, and quotes neither side in errors.
#[async_trait]
pub trait HttpClient: Send + Sync {
    async fn send(&self, request: Request) -> Result<Response, String>;
}

/// Applies one McpJwtAuth's rules.
#[async_trait]
pub trait Verifier: Send + Sync {
    /// Checks an ID token's signature, issuer and lifetime, and returns its claims.
    async fn verify(&self, id_token: &str) -> Result<Claims, VerifyError>;

    /// The subject that policies see, or why a token with these claims is refused.
    fn subject(&self, claims: &Claims) -> Result<String, &'static str>;

    /// Whether the issuer's discovery document may name this URL.
    fn check_url(&self, url: &str) -> Result<(), String>;
}

#[derive(Clone, Copy, Debug)]
pub enum VerifyError {
    Invalid(&'static str),
    /// The issuer's keys cannot be had.
    Unavailable,
}
