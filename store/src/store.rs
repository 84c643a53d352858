//! Typed, sealed records on top of a backend.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use arc_swap::ArcSwap;
use serde::{Serialize, de::DeserializeOwned};

use crate::{Backend, Error, Key, Keyring, Write, durable::DurableKey};

const MAX_RECORD_BYTES: usize = 256 << 10;
/// How far the replicas' clocks may differ.
const CLOCK_SKEW: Duration = Duration::from_secs(60);
const UPDATE_ATTEMPTS: u64 = 20;

pub struct Store {
    pub(crate) backend: Arc<dyn Backend>,
    keys: ArcSwap<Keyring>,
    durable_key: DurableKey,
}

/// What a key held when it was read.
pub struct Entry<T> {
    /// Absent if there is no record, or if it does not open.
    pub value: Option<T>,
    key: Key,
    sealed: Option<Vec<u8>>,
}

impl Store {
    /// A store without keys. It works once it has been given [some](Self::set_keys).
    pub fn new(backend: Arc<dyn Backend>) -> Self {
        Self { backend, keys: <_>::default(), durable_key: <_>::default() }
    }

    /// Gives the store the current session keys.
    pub fn set_keys(&self, keys: Keyring) {
        if self.keys.load().fingerprints != keys.fingerprints {
            self.keys.swap(Arc::new(keys)).mark_replaced();
        }
    }

    pub fn keys(&self) -> Arc<Keyring> {
        self.keys.load_full()
    }

    /// Keeps durable records readable. Call it every few seconds: it touches the backend only after the keys have
    /// changed, and otherwise once a day.
    pub async fn maintain(&self) -> Result<(), Error> {
        self.durable_key.maintain(&*self.backend, &self.keys()).await
    }

    pub async fn read<T: DeserializeOwned>(&self, key: &Key) -> Result<Entry<T>, Error> {
        let sealed = self.backend.get(key).await?;
        let record: Option<(u64, T)> = match &sealed {
            Some(sealed) => self.keys_for(key).await?.open_bytes(&["record", &key.name], sealed),
            None => None,
        };
        // The record holds its own expiry, so that someone who can write to the store cannot extend it.
        let value = record.filter(|(expires, _)| unix_time_in(Duration::ZERO) <= *expires).map(|(_, value)| value);
        Ok(Entry { value, key: key.clone(), sealed })
    }

    /// Writes a record, unless the key has one already. Returns whether it did.
    pub async fn create<T: Serialize>(&self, key: &Key, value: &T, lifetime: Duration) -> Result<bool, Error> {
        self.replace(&Entry { value: None, key: key.clone(), sealed: None }, value, lifetime).await
    }

    /// Writes a record, unless the key has changed since `read`. Returns whether it did.
    pub async fn replace<T: Serialize>(&self, read: &Entry<T>, value: &T, lifetime: Duration) -> Result<bool, Error> {
        let sealed = self.seal(&read.key, value, lifetime).await?;
        self.backend.swap(&read.key, read.sealed.as_deref(), Some(Write { value: &sealed, lifetime })).await
    }

    /// Writes what `change` makes of the record. If another writer comes first, `change` is called again.
    pub async fn update<T: Serialize + DeserializeOwned>(
        &self,
        key: &Key,
        lifetime: Duration,
        mut change: impl FnMut(Option<T>) -> T,
    ) -> Result<(), Error> {
        for attempt in 1..=UPDATE_ATTEMPTS {
            let mut entry = self.read(key).await?;
            let value = change(entry.value.take());
            if self.replace(&entry, &value, lifetime).await? {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..10 * attempt))).await;
        }
        Err(Error::Contended)
    }

    /// Removes a record, whatever it holds. Returns whether this call removed one.
    pub async fn remove(&self, key: &Key) -> Result<bool, Error> {
        for _ in 0..UPDATE_ATTEMPTS {
            let Some(sealed) = self.backend.get(key).await? else { return Ok(false) };
            if self.backend.swap(key, Some(&sealed), None).await? {
                return Ok(true);
            }
        }
        Err(Error::Contended)
    }

    pub(crate) async fn seal<T: Serialize>(&self, key: &Key, value: &T, lifetime: Duration) -> Result<Vec<u8>, Error> {
        let expires = unix_time_in(lifetime.saturating_add(CLOCK_SKEW));
        let sealed = self.keys_for(key).await?.seal_bytes(&["record", &key.name], &(expires, value))?;
        match sealed.len() {
            bytes if bytes > MAX_RECORD_BYTES => Err(Error::TooLarge { bytes, limit: MAX_RECORD_BYTES }),
            _ => Ok(sealed),
        }
    }

    async fn keys_for(&self, key: &Key) -> Result<Arc<Keyring>, Error> {
        match key.table.durable {
            true => DurableKey::load(&*self.backend, &self.keys()).await.map(Arc::new),
            false => Ok(self.keys()),
        }
    }
}

fn unix_time_in(wait: Duration) -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(u64::MAX, |now| now.saturating_add(wait).as_secs())
}
