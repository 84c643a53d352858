//! An RSA key that signs development tokens.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow};
use aws_lc_rs::{
    digest,
    encoding::AsDer,
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use serde_json::{Map, Value, json};

pub struct Signer(KeyPair);

impl Signer {
    pub fn generate() -> anyhow::Result<Self> {
        KeyPair::generate(KeySize::Rsa2048).map(Self).map_err(|_| anyhow!("cannot make a key"))
    }

    pub fn from_pem(pem: &str) -> anyhow::Result<Self> {
        let body: String = pem.lines().map(str::trim).filter(|line| !line.starts_with("-----")).collect();
        let key = STANDARD.decode(body).ok().and_then(|der| KeyPair::from_pkcs8(&der).ok());
        key.map(Self).context("it is not an RSA private key in PKCS #8 PEM")
    }

    pub fn to_pem(&self) -> anyhow::Result<String> {
        let der = self.0.as_der().map_err(|_| anyhow!("cannot encode the key"))?;
        let lines: Vec<String> = der.as_ref().chunks(48).map(|chunk| STANDARD.encode(chunk)).collect();
        Ok(format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", lines.join("\n")))
    }

    fn key_id(&self) -> String {
        let digest = digest::digest(&digest::SHA256, self.0.public_key().as_ref());
        URL_SAFE_NO_PAD.encode(digest).chars().take(16).collect()
    }

    pub fn jwks(&self) -> Value {
        let key = self.0.public_key();
        let [n, e] =
            [key.modulus(), key.exponent()].map(|n| URL_SAFE_NO_PAD.encode(n.big_endian_without_leading_zero()));
        json!({"keys": [{"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.key_id(), "n": n, "e": e}]})
    }

    /// Adds `iat` and `exp` unless the claims have them.
    pub fn sign(&self, mut claims: Map<String, Value>, lifetime_seconds: u32) -> anyhow::Result<String> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
        claims.entry("iat").or_insert(now.into());
        claims.entry("exp").or_insert((now + u64::from(lifetime_seconds)).into());
        let header = json!({"alg": "RS256", "typ": "JWT", "kid": self.key_id()});
        let signed = [header, claims.into()].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.0.public_modulus_len()];
        let result = self.0.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature);
        result.map_err(|_| anyhow!("cannot sign"))?;
        Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}
