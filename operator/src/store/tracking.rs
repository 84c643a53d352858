//! What the status writer remembers about one generation of a resource.

use mcpgate_policy::stream::Features;
use tokio::time::Instant;

use crate::conditions::{Assessment, Rollout};

#[derive(Default)]
pub struct Tracking {
    pub assessment: Option<Assessment>,
    /// The serial that a gateway must have acknowledged to enforce the resource as it is now.
    pub serial: u64,
    /// The features that a gateway must know to enforce it.
    pub features: Features,
    pub lagging_since: Option<Instant>,
    /// The rollout that the stored status is known to describe.
    pub confirmed: Option<Rollout>,
    /// When to send the status again, unless the watch has shown it.
    pub rewrite_at: Option<Instant>,
}

impl Tracking {
    /// Makes the next report check the status again. Called when the stored object has changed.
    pub fn invalidate(&mut self) {
        (self.confirmed, self.rewrite_at) = (None, None);
    }
}
