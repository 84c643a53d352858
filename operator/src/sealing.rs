//! When gateways seal a server's `requestState`.
//!
//! An old gateway hands out plain states and cannot open sealed ones. So sealing is `Off` while there is such a
//! gateway, then `Optional` for as long as a client may still hold a plain state, and then `Required`. Every step
//! accepts sealed states, so going back to an earlier step is safe at any time.

use std::time::Duration;

use mcpgate_policy::config::StateSealing;
use tokio::time::Instant;

/// How long sealing stays off after the last old gateway was seen. One that merely lost its stream is back by then.
const RECONNECT_ALLOWANCE: Duration = Duration::from_secs(15);

pub struct Sealing {
    step: StateSealing,
    /// Since when the conditions for leaving this step have held.
    since: Instant,
    /// How long `Optional` lasts.
    grace: Duration,
}

impl Sealing {
    /// Continues from the step that the last leader stored. The time spent in that step counts afresh.
    pub fn new(step: StateSealing, grace: Duration, now: Instant) -> Self {
        Self { step, since: now, grace }
    }

    /// The step to publish now. `plain_states` says that some gateway passes plain states, and `delivered` whether
    /// every gateway has acknowledged a step. A ready pod that never connected has not, and may be an old one.
    pub fn advance(
        &mut self,
        now: Instant,
        plain_states: bool,
        delivered: impl Fn(StateSealing) -> bool,
    ) -> StateSealing {
        let before = self.step;
        match self.step {
            _ if plain_states => (self.step, self.since) = (StateSealing::Off, now),
            StateSealing::Required => {}
            step if !delivered(step) => self.since = now,
            StateSealing::Off if now - self.since >= RECONNECT_ALLOWANCE => {
                (self.step, self.since) = (StateSealing::Optional, now);
            }
            StateSealing::Optional if now - self.since >= self.grace => self.step = StateSealing::Required,
            StateSealing::Off | StateSealing::Optional => {}
        }
        if self.step != before {
            tracing::info!(from = ?before, to = ?self.step, "changing how request states are sealed");
        }
        self.step
    }
}

#[cfg(test)]
mod tests {
    use StateSealing::{Off, Optional, Required};

    use super::*;

    #[test]
    fn each_step_waits_for_the_gateways_and_then_for_its_time() {
        let start = Instant::now();
        let mut sealing = Sealing::new(Required, Duration::from_secs(100), start);
        for (seconds, plain_states, delivered, expected) in [
            (0, false, false, Required),
            (1, true, true, Off),
            (500, true, true, Off),
            (510, false, true, Off),
            (600, false, false, Off),
            (615, false, true, Optional),
            (800, false, false, Optional),
            (899, false, true, Optional),
            (900, false, true, Required),
        ] {
            let now = start + Duration::from_secs(seconds);
            assert_eq!(sealing.advance(now, plain_states, |_| delivered), expected, "after {seconds} s");
        }
    }
}
