//! How long the gateway has been without an operator.

use std::{
    sync::OnceLock,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The age of the configuration. A gateway that reads files has no operator to lose, and is never stale.
#[derive(Default)]
pub struct Staleness {
    /// When an operator was last heard. Absent while one is connected.
    since: Mutex<Option<Instant>>,
    /// The age from which new work goes to cluster addresses. Unset: never.
    pub fallback_after: OnceLock<Duration>,
}

impl Staleness {
    pub fn set_fresh(&self) {
        *self.since.lock() = None;
    }

    pub fn set_stale(&self, last_heard: Instant) {
        *self.since.lock() = Some(last_heard);
    }

    /// Zero while an operator is connected.
    pub fn age(&self) -> Duration {
        self.since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Whether a request may go to a Service's cluster address. One that is not pinned to it does so only while the
    /// configuration is stale. A pinned one always may, because another replica may be the stale one.
    pub fn allows_cluster_address(&self, is_pinned: bool) -> bool {
        self.fallback_after.get().is_some_and(|limit| is_pinned || self.age() >= *limit)
    }
}
