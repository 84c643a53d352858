//! Sealed ids. Gateways share no state, so what a later request needs travels with the client, encrypted and bound
//! to one route and one caller.
//!
//! Format 1: base64url of a version byte and the AES-256-GCM-SIV encryption of a JSON value. The nonce is fixed on
//! purpose: a task must get the same id from every replica, and GCM-SIV (RFC 8452) reveals nothing but that equality.

use std::net::SocketAddr;

use aws_lc_rs::{
    aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey},
    error::Unspecified,
    hkdf,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const FORMAT: u8 = 1;

/// What an id is for. An id sealed for one purpose opens for no other.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Session = 1,
    Task = 2,
    /// The id or progress token of a server's request to the client.
    ServerRequest = 3,
    Event = 4,
    Cursor = 5,
    RequestState = 6,
}

/// Whom an id is for.
#[derive(Clone, Copy, Debug)]
pub struct Owner<'a> {
    pub route: &'a str,
    pub issuer: &'a str,
    pub subject: &'a str,
}

/// What keeps later requests with the same server: the backend's name, the pod, and the session that the pod gave.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Affinity {
    #[serde(rename = "b")]
    pub backend: String,
    #[serde(rename = "e", default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<SocketAddr>,
    #[serde(rename = "s", default, skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    /// The `Cookie` header for that session.
    #[serde(rename = "c", default, skip_serializing_if = "Option::is_none")]
    pub cookies: Option<String>,
    /// At a backend with `oauth`, the id of the account that was used. It is empty if the caller had none.
    #[serde(rename = "a", default, skip_serializing_if = "Option::is_none")]
    pub account: Option<String>,
}

/// An id that a backend gave, such as a task's, with the affinity that leads back to that backend.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoutedId<T = String>(pub Affinity, pub T);

/// The keys for sealed ids. The first seals new ids, and any of them can open one, so that keys can be rotated.
pub struct Keyring(Vec<LessSafeKey>);

impl Keyring {
    pub fn new<'a>(materials: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, Unspecified> {
        let derive = |material| {
            let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"mcpgate").extract(material);
            Ok(LessSafeKey::new(UnboundKey::from(secret.expand(&[b"sealed ids 1"], &AES_256_GCM_SIV)?)))
        };
        materials.into_iter().map(derive).collect::<Result<_, _>>().map(Self)
    }

    /// Encrypts a value into an id. If that fails, the id is empty, and an empty id never opens.
    pub fn seal(&self, purpose: Purpose, owner: Owner<'_>, value: &impl Serialize) -> String {
        let sealed = || {
            let mut bytes = serde_json::to_vec(value).ok()?;
            self.0.first()?.seal_in_place_append_tag(nonce(), Aad::from(binding(purpose, owner)), &mut bytes).ok()?;
            bytes.insert(0, FORMAT);
            Some(BASE64_URL_SAFE_NO_PAD.encode(bytes))
        };
        sealed().unwrap_or_default()
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose, owner: Owner<'_>, id: &[u8]) -> Option<T> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(id).ok()?;
        let sealed = bytes.strip_prefix(&[FORMAT])?;
        let binding = binding(purpose, owner);
        self.0.iter().find_map(|key| {
            let mut buffer = sealed.to_vec();
            serde_json::from_slice(key.open_in_place(nonce(), Aad::from(&binding), &mut buffer).ok()?).ok()
        })
    }
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn binding(purpose: Purpose, owner: Owner<'_>) -> Vec<u8> {
    let mut binding = Vec::with_capacity(160);
    binding.extend([FORMAT, purpose as u8]);
    for part in [owner.route, owner.issuer, owner.subject] {
        binding.extend((part.len() as u64).to_be_bytes());
        binding.extend(part.as_bytes());
    }
    binding
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: Owner<'_> = Owner { route: "team/files", issuer: "https://id.example.com", subject: "alice" };

    fn keyring(materials: &[&str]) -> Keyring {
        Keyring::new(materials.iter().map(|material| material.as_bytes())).unwrap()
    }

    #[test]
    fn an_id_opens_only_for_its_purpose_and_owner() {
        let keys = keyring(&["a"]);
        let id = keys.seal(Purpose::Session, OWNER, &7);
        let open = |purpose, owner| keys.open::<u8>(purpose, owner, id.as_bytes());
        assert_eq!(open(Purpose::Session, OWNER), Some(7));
        assert_eq!(open(Purpose::Task, OWNER), None);
        assert_eq!(open(Purpose::Session, Owner { route: "team/other", ..OWNER }), None);
        assert_eq!(open(Purpose::Session, Owner { subject: "bob", ..OWNER }), None);
        assert_eq!(open(Purpose::Session, Owner { issuer: "https://id.example.coma", subject: "lice", ..OWNER }), None);
    }

    #[test]
    fn an_id_outlives_rotation_until_its_key_is_dropped() {
        let id = keyring(&["old"]).seal(Purpose::Session, OWNER, &7);
        assert_eq!(keyring(&["new", "old"]).open(Purpose::Session, OWNER, id.as_bytes()), Some(7));
        assert_eq!(keyring(&["new"]).open::<u8>(Purpose::Session, OWNER, id.as_bytes()), None);
    }

    /// Replicas of different versions serve the same sessions during an upgrade.
    #[test]
    fn format_1_stays_as_it_is() {
        let affinity = Affinity {
            backend: "files".into(),
            endpoint: "127.0.0.1:80".parse().ok(),
            session: Some("s1".into()),
            cookies: None,
            account: None,
        };
        assert_eq!(
            keyring(&["a"]).seal(Purpose::Task, OWNER, &RoutedId(affinity, "t1")),
            "Ab4Mdq4VDwyx1kGCZ0U7g6cSjmQap6_qO7b4moLp2rvnL-ydiR0uLomvF9vz1L-VVPf0F7wEKP4tdZaLkkRsCg4"
        );
    }
}
