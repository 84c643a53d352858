//! The bottom layer, which uses no other: JSON spans, SSE framing, sealed ids, the memory budget, the flags and
//! refusals.

pub mod budget;
pub mod json;
mod network;
mod options;
mod reason;
pub mod refusal;
pub mod seal;
pub mod sse;
mod store_options;

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::{SystemTime, UNIX_EPOCH},
};

pub use network::Network;
pub use options::{CacheSizes, Limits, Options};
pub use reason::Reason;
pub use store_options::StoreOptions;

/// Seconds since 1970. If the clock is set before 1970, this is the largest time, so every token counts as expired.
pub fn unix_time() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(f64::MAX, |since| since.as_secs_f64())
}

/// A number that this process has not given out before.
pub fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The first 1 KiB of untrusted text, for a log or a message.
pub fn clip(text: &str) -> &str {
    text.get(..text.floor_char_boundary(1024)).unwrap_or_default()
}

/// Whether a warning may be logged now. Warnings that requests can cause are limited to 100 a second.
pub fn may_warn() -> bool {
    static SECOND: AtomicU64 = AtomicU64::new(0);
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let now = unix_time() as u64;
    if SECOND.swap(now, Ordering::Relaxed) != now {
        COUNT.store(0, Ordering::Relaxed);
    }
    COUNT.fetch_add(1, Ordering::Relaxed) < 100
}
