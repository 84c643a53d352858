//! The cache of verified tokens. An entry is used only while the token is unexpired, and its issuer and key are
//! unchanged.

use std::sync::Arc;

use quick_cache::{Equivalent, Weighter, sync::Cache};

use super::{Identity, Issuer, Proof};
use crate::base::unix_time;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key(u64, Arc<str>);

#[derive(Hash)]
struct Lookup<'a>(u64, &'a str);

impl Equivalent<Key> for Lookup<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.0 == key.0 && self.1 == &*key.1
    }
}

#[derive(Clone)]
struct Size;

impl Weighter<Key, Arc<Identity>> for Size {
    /// Parsed claims take a few times the room of their text.
    fn weight(&self, key: &Key, identity: &Arc<Identity>) -> u64 {
        let text = if let Proof::Introspection { bytes, .. } = identity.proof { bytes } else { key.1.len() };
        (1024 + key.1.len() + (5 * text).max(10 * identity.caller.size())) as u64
    }
}

pub struct TokenCache(Cache<Key, Arc<Identity>, Size>);

impl TokenCache {
    pub fn new(bytes: u64) -> Self {
        Self(Cache::with_weighter((bytes / 6400) as usize, bytes, Size))
    }

    pub fn get(&self, issuer: &Issuer, token: &str) -> Option<Arc<Identity>> {
        let identity = self.0.get(&Lookup(issuer.serial, token))?;
        let now = unix_time();
        let proven = match &identity.proof {
            Proof::Signature(key) => issuer.keys.is_fresh() && !key.is_withdrawn(),
            Proof::Introspection { until, .. } => now < *until,
            Proof::Login { keys, .. } => !keys.is_replaced(),
            Proof::None => false,
        };
        (proven && now < identity.expires).then_some(identity)
    }

    pub fn insert(&self, issuer: &Issuer, identity: Identity) -> Arc<Identity> {
        let identity = Arc::new(identity);
        if let Some(token) = &identity.token {
            self.0.insert(Key(issuer.serial, token.clone()), identity.clone());
        }
        identity
    }

    /// Frees the tokens that have expired, or whose issuer's configuration has been replaced.
    pub fn sweep(&self, is_current: impl Fn(u64) -> bool) {
        let now = unix_time();
        let is_stale = |proof: &Proof| matches!(proof, Proof::Introspection { until, .. } if now >= *until);
        self.0.retain(|key, identity| now < identity.expires && !is_stale(&identity.proof) && is_current(key.0));
    }
}
