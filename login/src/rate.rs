//! A rate limit for endpoints that anyone can call. It is in each replica's memory, so it costs the store nothing.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    net::{IpAddr, Ipv6Addr},
    sync::atomic::{AtomicU64, Ordering},
};

const PER_SECOND: u64 = 30;
const BURST: u64 = 300;
/// Addresses share this many buckets, which bounds the memory.
const BUCKETS: usize = 4096;

/// The generic cell rate algorithm: each bucket holds the time, in units of one request, at which it is empty.
pub struct RateLimit {
    buckets: Vec<AtomicU64>,
    hasher: RandomState,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self { buckets: (0..BUCKETS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::new() }
    }
}

impl RateLimit {
    /// Endpoints count separately, so that a flood of registrations does not stop refreshes from behind one proxy.
    pub fn admits(&self, endpoint: &str, source: IpAddr, unix_time: u64) -> bool {
        // One machine often has a whole /64.
        let network: IpAddr = match source.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        self.admits_key((endpoint, network), unix_time)
    }

    pub fn admits_key(&self, key: impl Hash, unix_time: u64) -> bool {
        let index = self.hasher.hash_one(key) as usize % BUCKETS;
        let now = unix_time.saturating_mul(PER_SECOND);
        let add_one = |empty_at: u64| {
            // A bucket can be fuller than full only if the clock was set back.
            let level = Some(empty_at.saturating_sub(now)).filter(|level| *level <= 2 * BURST).unwrap_or(0);
            (level < BURST).then(|| now.saturating_add(level + 1))
        };
        self.buckets.get(index).is_some_and(|it| it.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add_one).is_ok())
    }
}
