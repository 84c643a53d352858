//! The signing keys of a JWKS document (RFC 7517), and checking a signature with one.

use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::signature::{ECDSA_P521_SHA512_FIXED, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::DecodingKey;
use mcpgate_policy::config::Algorithm;
use serde::Deserialize;
use serde_json::Value;

/// A token without a key id is tried against every key, so their number bounds its cost.
const MAX_KEYS: usize = 100;

/// The ten algorithms by their JOSE names. ES512 is the one that jsonwebtoken lacks.
const ALGORITHMS: [(&str, Algorithm, Option<jsonwebtoken::Algorithm>); 10] = {
    use jsonwebtoken::Algorithm as Library;
    [
        ("RS256", Algorithm::RS256, Some(Library::RS256)),
        ("RS384", Algorithm::RS384, Some(Library::RS384)),
        ("RS512", Algorithm::RS512, Some(Library::RS512)),
        ("PS256", Algorithm::PS256, Some(Library::PS256)),
        ("PS384", Algorithm::PS384, Some(Library::PS384)),
        ("PS512", Algorithm::PS512, Some(Library::PS512)),
        ("ES256", Algorithm::ES256, Some(Library::ES256)),
        ("ES384", Algorithm::ES384, Some(Library::ES384)),
        ("ES512", Algorithm::ES512, None),
        ("EdDSA", Algorithm::EdDSA, Some(Library::EdDSA)),
    ]
};

pub fn algorithm(name: &str) -> Option<Algorithm> {
    ALGORITHMS.iter().find(|(known, ..)| *known == name).map(|(_, algorithm, _)| *algorithm)
}

#[derive(Deserialize)]
pub struct Document {
    keys: Vec<Value>,
}

impl Document {
    /// Entries that are malformed, of an unknown type or not for signatures are passed over.
    pub fn signing_keys(self) -> impl Iterator<Item = Key> {
        self.keys.into_iter().filter_map(|entry| Key::new(serde_json::from_value(entry).ok()?)).take(MAX_KEYS)
    }
}

#[derive(Deserialize, PartialEq)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    usage: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

enum Material {
    Library(DecodingKey),
    P521(Vec<u8>),
}

pub struct Key {
    jwk: Jwk,
    material: Material,
    algorithms: Vec<Algorithm>,
    withdrawn: AtomicBool,
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.jwk == other.jwk
    }
}

impl Key {
    fn new(jwk: Jwk) -> Option<Self> {
        use Algorithm::*;
        let signs = jwk.usage.as_ref().is_none_or(|usage| usage == "sig")
            && jwk.key_ops.as_ref().is_none_or(|operations| operations.iter().any(|name| name == "verify"));
        let point = |size| Some([vec![4], padded(number(&jwk.x)?, size)?, padded(number(&jwk.y)?, size)?].concat());
        let (material, fitting): (_, &[_]) = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("RSA", _) => (
                Material::Library(DecodingKey::from_rsa_raw_components(&number(&jwk.n)?, &number(&jwk.e)?)),
                &[RS256, RS384, RS512, PS256, PS384, PS512],
            ),
            ("EC", Some("P-256")) => (Material::Library(DecodingKey::from_ec_der(&point(32)?)), &[ES256]),
            ("EC", Some("P-384")) => (Material::Library(DecodingKey::from_ec_der(&point(48)?)), &[ES384]),
            ("EC", Some("P-521")) => (Material::P521(point(66)?), &[ES512]),
            ("OKP", Some("Ed25519")) => {
                (Material::Library(DecodingKey::from_ed_der(&padded(number(&jwk.x)?, 32)?)), &[EdDSA])
            }
            _ => return None,
        };
        let declared = |fit: &Algorithm| jwk.alg.as_ref().is_none_or(|name| algorithm(name) == Some(*fit));
        let algorithms: Vec<_> = fitting.iter().copied().filter(declared).collect();
        (signs && !algorithms.is_empty()).then(|| Self { jwk, material, algorithms, withdrawn: false.into() })
    }

    pub fn id(&self) -> Option<&str> {
        self.jwk.kid.as_deref()
    }

    pub fn verifies(&self, algorithm: Algorithm, message: &str, signature: &str) -> bool {
        if !self.algorithms.contains(&algorithm) {
            return false;
        }
        match &self.material {
            Material::Library(key) => {
                let library = ALGORITHMS.iter().find(|(_, ours, _)| *ours == algorithm).and_then(|(.., it)| *it);
                library.is_some_and(|library| {
                    jsonwebtoken::crypto::verify(signature, message.as_bytes(), key, library).unwrap_or(false)
                })
            }
            Material::P521(point) => BASE64_URL_SAFE_NO_PAD.decode(signature).is_ok_and(|signature| {
                UnparsedPublicKey::new(&ECDSA_P521_SHA512_FIXED, point).verify(message.as_bytes(), &signature).is_ok()
            }),
        }
    }

    /// Ends every cached token that this key verified.
    pub fn withdraw(&self) {
        self.withdrawn.store(true, Ordering::Release);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Ordering::Acquire)
    }
}

/// A big-endian number without leading zeros. Some issuers add a sign byte, or base64 padding.
fn number(field: &Option<String>) -> Option<Vec<u8>> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(field.as_ref()?.trim_end_matches('=')).ok()?;
    Some(bytes.into_iter().skip_while(|&byte| byte == 0).collect()).filter(|bytes: &Vec<u8>| !bytes.is_empty())
}

fn padded(number: Vec<u8>, size: usize) -> Option<Vec<u8>> {
    Some([vec![0; size.checked_sub(number.len())?], number].concat())
}
