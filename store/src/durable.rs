//! The key of durable records, which outlives the session keys (envelope encryption).
//!
//! The key is kept in the store itself, once for each session key, and sealed with it. After a rotation, any replica
//! copies it from the old session key to the new one, so the records themselves never need to be sealed again.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Backend, Error, Key, Keyring, Table, Write, random_id};

static ENVELOPES: Table = Table { name: "keys", capacity: 64 << 20, durable: false };

const DAY: Duration = Duration::from_secs(24 * 3600);
const LIFETIME: Duration = DAY.saturating_mul(400);

#[derive(Default)]
pub struct DurableKey {
    /// The fingerprint of the session key that the key was last saved for, and when.
    saved: Mutex<Option<(String, Instant)>>,
}

impl DurableKey {
    /// Reads the key, or makes it. It is not cached: replicas must agree on a new one if the store loses its data.
    pub async fn load(backend: &dyn Backend, session_keys: &Keyring) -> Result<Keyring, Error> {
        Keyring::new([material(backend, session_keys).await?.as_bytes()])
    }

    /// Saves the key for the session key that now seals, and renews its expiry.
    pub async fn maintain(&self, backend: &dyn Backend, session_keys: &Keyring) -> Result<(), Error> {
        let Some(sealing) = session_keys.fingerprints.first() else { return Ok(()) };
        if self.saved.lock().as_ref().is_some_and(|(saved_for, at)| saved_for == sealing && at.elapsed() < DAY) {
            return Ok(());
        }
        let key = envelope(sealing);
        let old = backend.get(&key).await?;
        let material = material(backend, session_keys).await?;
        if save(backend, session_keys, &key, old.as_deref(), &material).await? || old.is_none() {
            *self.saved.lock() = Some((sealing.clone(), Instant::now()));
        }
        Ok(())
    }
}

fn envelope(fingerprint: &str) -> Key {
    ENVELOPES.key("", &[fingerprint])
}

async fn material(backend: &dyn Backend, session_keys: &Keyring) -> Result<String, Error> {
    // Replicas may hold the same keys in another order. They must still compete for the same record.
    let first = session_keys.fingerprints.iter().min().ok_or(Error::Sealing)?;
    for _ in 0..3 {
        let mut unreadable = None;
        for fingerprint in &session_keys.fingerprints {
            let key = envelope(fingerprint);
            let Some(sealed) = backend.get(&key).await? else { continue };
            if let Some(material) = session_keys.open_bytes(&["envelope", &key.name], &sealed) {
                return Ok(material);
            }
            if fingerprint == first {
                unreadable = Some(sealed);
            }
        }
        let material = random_id()?;
        if save(backend, session_keys, &envelope(first), unreadable.as_deref(), &material).await? {
            return Ok(material);
        }
    }
    Err(Error::Contended)
}

async fn save(
    backend: &dyn Backend,
    session_keys: &Keyring,
    key: &Key,
    old: Option<&[u8]>,
    material: &str,
) -> Result<bool, Error> {
    let sealed = session_keys.seal_bytes(&["envelope", &key.name], &material)?;
    backend.swap(key, old, Some(Write { value: &sealed, lifetime: LIFETIME })).await
}
