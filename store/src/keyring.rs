//! Authenticated encryption of records, and of the values that browsers and clients carry.
//!
//! Format 1: a version byte, a random nonce, and the AES-256-GCM-SIV encryption of a JSON value. A value is sealed for
//! a context, which is a list of strings, and opens only for the same one.

use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::{
    aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    digest, hkdf, rand,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Serialize, de::DeserializeOwned};

use crate::Error;

const FORMAT: u8 = 1;

/// The first key seals, and all of them open.
#[derive(Default)]
pub struct Keyring {
    keys: Vec<LessSafeKey>,
    /// A name for each key that does not reveal it.
    pub(crate) fingerprints: Vec<String>,
    replaced: AtomicBool,
}

impl Keyring {
    pub fn new<'a>(materials: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, Error> {
        let mut ring = Self::default();
        for material in materials {
            let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"mcpgate").extract(material);
            ring.keys.push(LessSafeKey::new(UnboundKey::from(secret.expand(&[b"records 1"], &AES_256_GCM_SIV)?)));
            let mut fingerprint = [0; 32];
            secret.expand(&[b"fingerprint 1"], hkdf::HKDF_SHA256)?.fill(&mut fingerprint)?;
            ring.fingerprints.push(BASE64_URL_SAFE_NO_PAD.encode(fingerprint));
        }
        Ok(ring)
    }

    /// Whether the store has other keys by now. What this ring opened may then no longer open.
    pub fn is_replaced(&self) -> bool {
        self.replaced.load(Ordering::Acquire)
    }

    pub(crate) fn mark_replaced(&self) {
        self.replaced.store(true, Ordering::Release);
    }

    /// Seals a value as text that fits in a URL, a header or a cookie.
    pub fn seal(&self, context: &[&str], value: &impl Serialize) -> Result<String, Error> {
        Ok(BASE64_URL_SAFE_NO_PAD.encode(self.seal_bytes(context, value)?))
    }

    pub fn open<T: DeserializeOwned>(&self, context: &[&str], text: &str) -> Option<T> {
        self.open_bytes(context, &BASE64_URL_SAFE_NO_PAD.decode(text).ok()?)
    }

    pub(crate) fn seal_bytes(&self, context: &[&str], value: &impl Serialize) -> Result<Vec<u8>, Error> {
        let mut bytes = serde_json::to_vec(value).map_err(|_| Error::Sealing)?;
        let mut nonce = [0; NONCE_LEN];
        rand::fill(&mut nonce)?;
        let key = self.keys.first().ok_or(Error::Sealing)?;
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(join(context)), &mut bytes)?;
        Ok([&[FORMAT][..], &nonce, &bytes].concat())
    }

    pub(crate) fn open_bytes<T: DeserializeOwned>(&self, context: &[&str], bytes: &[u8]) -> Option<T> {
        let (nonce, sealed) = bytes.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_LEN>()?;
        let context = join(context);
        self.keys.iter().find_map(|key| {
            let (nonce, mut buffer) = (Nonce::assume_unique_for_key(*nonce), sealed.to_vec());
            serde_json::from_slice(key.open_in_place(nonce, Aad::from(&context), &mut buffer).ok()?).ok()
        })
    }
}

/// Puts the length before each part, so that no two lists give the same bytes.
fn join(parts: &[&str]) -> Vec<u8> {
    parts.iter().flat_map(|part| (part.len() as u64).to_be_bytes().into_iter().chain(part.bytes())).collect()
}

/// The SHA-256 of a list of strings, in base64url.
pub fn digest(parts: &[&str]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, &join(parts)))
}

/// 256 random bits, in base64url.
pub fn random_id() -> Result<String, Error> {
    let mut bytes = [0; 32];
    rand::fill(&mut bytes)?;
    Ok(BASE64_URL_SAFE_NO_PAD.encode(bytes))
}
