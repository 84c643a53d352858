//! What every layer uses, and what uses none: JSON spans, SSE framing, sealed ids, the flags and the refusal type.

pub mod budget;
pub mod json;
mod options;
mod reason;
pub mod refusal;
pub mod seal;
pub mod sse;

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::{SystemTime, UNIX_EPOCH},
};

pub use options::{CacheSizes, Limits, Options};
pub use reason::Reason;

/// Seconds since 1970. A clock before then reads as the end of time, at which every token has expired.
pub fn unix_time() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(f64::MAX, |since| since.as_secs_f64())
}

/// A number that this process has not given out before.
pub fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Someone else's text, cut to a length that a log can bear.
pub fn clip(text: &str) -> &str {
    text.get(..text.floor_char_boundary(1024)).unwrap_or_default()
}

/// Holds the warnings that requests can cause to 100 a second.
pub fn may_warn() -> bool {
    static SECOND: AtomicU64 = AtomicU64::new(0);
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let now = unix_time() as u64;
    if SECOND.swap(now, Ordering::Relaxed) != now {
        COUNT.store(0, Ordering::Relaxed);
    }
    COUNT.fetch_add(1, Ordering::Relaxed) < 100
}
