//! A lock that holds across replicas.

use std::time::{Duration, Instant};

use crate::{Error, Key, Store, Write};

/// A held lock. It ends with its lifetime even if its holder is still at work, so writes must still compare and swap.
#[must_use = "a lock that is not released is held until its lifetime ends"]
pub struct Lock<'a> {
    store: &'a Store,
    key: Key,
    /// No two sealed values are equal, so this identifies the holder.
    sealed: Vec<u8>,
}

impl Store {
    /// Takes a lock for at most `lifetime`. Fails with [`Error::Contended`] if it is not free within `patience`.
    pub async fn lock(&self, key: &Key, lifetime: Duration, patience: Duration) -> Result<Lock<'_>, Error> {
        let (sealed, started) = (self.seal(key, &(), lifetime).await?, Instant::now());
        while !self.backend.swap(key, None, Some(Write { value: &sealed, lifetime })).await? {
            if started.elapsed() >= patience {
                return Err(Error::Contended);
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(20..100))).await;
        }
        Ok(Lock { store: self, key: key.clone(), sealed })
    }
}

impl Lock<'_> {
    /// If the store cannot be reached, the lock ends with its lifetime.
    pub async fn release(self) {
        self.store.backend.swap(&self.key, Some(&self.sealed), None).await.ok();
    }
}
