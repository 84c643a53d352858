//! The data plane of mcpgate. It enforces a [`Config`](mcpgate_policy::config::Config) in front of MCP servers, and
//! never talks to the Kubernetes API. To follow a request, start at `pipeline.rs`.

mod audit;
mod authenticate;
mod body;
mod catalogue;
mod client;
mod cors;
mod decide;
mod exchange;
mod filter;
mod forward;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gateway;
mod inspect;
mod json;
mod login;
mod merge;
mod metrics;
mod options;
mod parse;
mod pipeline;
mod refusal;
mod request_state;
mod route;
mod seal;
mod server;
mod session;
mod sse;
mod subscribe;
mod table;
pub mod tls;
mod trace;

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::{SystemTime, UNIX_EPOCH},
};

pub use forward::forwards_method;
pub use gateway::{Configurator, Gateway, Rejected, StartError};
pub use inspect::{check_token_type, live_catalogue, verify_token};
pub use options::{Limits, Options};
pub use subscribe::Subscription;
pub use table::locate;

/// Seconds since 1970. A clock before then reads as the end of time, at which every token has expired.
fn unix_time() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(f64::MAX, |since| since.as_secs_f64())
}

/// A number that this process has not given out before.
fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Someone else's text, cut to a length that a log can bear.
fn clip(text: &str) -> &str {
    text.get(..text.floor_char_boundary(1024)).unwrap_or_default()
}

/// Holds the warnings that requests can cause to 100 a second.
fn may_warn() -> bool {
    static SECOND: AtomicU64 = AtomicU64::new(0);
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let now = unix_time() as u64;
    if SECOND.swap(now, Ordering::Relaxed) != now {
        COUNT.store(0, Ordering::Relaxed);
    }
    COUNT.fetch_add(1, Ordering::Relaxed) < 100
}
