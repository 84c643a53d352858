//! An issuer's key, and tokens signed with it.

use std::{
    sync::{Arc, LazyLock},
    time::{SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::{
    rand::SystemRandom,
    rsa,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};

pub const ISSUER: &str = "https://id.example.com";

pub static KEY: LazyLock<Signer> = LazyLock::new(|| Signer::new("RS256", "k1"));

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

pub fn claims(subject: &str) -> Value {
    json!({"iss": ISSUER, "aud": "mcp", "sub": subject, "exp": 4_000_000_000_u64})
}

pub fn token(subject: &str) -> String {
    KEY.sign(&claims(subject))
}

#[derive(Clone)]
enum Pair {
    Rsa(Arc<rsa::KeyPair>),
    Ec(Arc<EcdsaKeyPair>),
    Ed(Arc<Ed25519KeyPair>),
}

#[derive(Clone)]
pub struct Signer {
    pub algorithm: &'static str,
    pub id: String,
    pair: Pair,
}

impl Signer {
    pub fn new(algorithm: &'static str, id: &str) -> Self {
        let ec = |curve| Pair::Ec(EcdsaKeyPair::generate(curve).unwrap().into());
        let pair = match algorithm {
            "ES256" => ec(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            "ES384" => ec(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            "ES512" => ec(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            "EdDSA" => Pair::Ed(Ed25519KeyPair::generate().unwrap().into()),
            _ => Pair::Rsa(rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap().into()),
        };
        Self { algorithm, id: id.into(), pair }
    }

    /// The public key, without `alg`.
    pub fn jwk(&self) -> Value {
        match &self.pair {
            Pair::Rsa(pair) => {
                let (n, e) = (pair.public_key().modulus(), pair.public_key().exponent());
                let [n, e] = [n.big_endian_without_leading_zero(), e.big_endian_without_leading_zero()].map(encode);
                json!({"kty": "RSA", "kid": self.id, "n": n, "e": e})
            }
            Pair::Ec(pair) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                let curve = self.algorithm.replace("ES512", "ES521").replace("ES", "P-");
                json!({"kty": "EC", "kid": self.id, "crv": curve, "x": encode(x), "y": encode(y)})
            }
            Pair::Ed(pair) => json!({"kty": "OKP", "kid": self.id, "crv": "Ed25519", "x": encode(pair.public_key())}),
        }
    }

    pub fn jwks(&self) -> Value {
        json!({"keys": [self.jwk()]})
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_text(&json!({"alg": self.algorithm, "kid": self.id}).to_string(), &claims.to_string())
    }

    pub fn sign_text(&self, header: &str, claims: &str) -> String {
        let message = format!("{}.{}", encode(header), encode(claims));
        let signature = match &self.pair {
            Pair::Rsa(pair) => {
                let padding: &'static dyn signature::RsaEncoding = match self.algorithm {
                    "RS256" => &signature::RSA_PKCS1_SHA256,
                    "RS384" => &signature::RSA_PKCS1_SHA384,
                    "RS512" => &signature::RSA_PKCS1_SHA512,
                    "PS256" => &signature::RSA_PSS_SHA256,
                    "PS384" => &signature::RSA_PSS_SHA384,
                    _ => &signature::RSA_PSS_SHA512,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message.as_bytes(), &mut signature).unwrap();
                encode(signature)
            }
            Pair::Ec(pair) => encode(pair.sign(&SystemRandom::new(), message.as_bytes()).unwrap()),
            Pair::Ed(pair) => encode(pair.sign(message.as_bytes())),
        };
        format!("{message}.{signature}")
    }
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}
