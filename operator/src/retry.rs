//! Pauses between attempts. They are partly random, so that tasks which failed together do not retry together.

use std::time::Duration;

/// A random time between half of `limit` and all of it.
pub fn jittered(limit: Duration) -> Duration {
    limit.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Pauses that double, up to a limit.
pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(250);

    pub fn new(longest: Duration) -> Self {
        Self { next: Self::FIRST, longest }
    }

    pub fn pause(&mut self) -> Duration {
        let pause = jittered(self.next);
        self.next = self.longest.min(self.next * 2);
        pause
    }

    pub fn reset(&mut self) {
        self.next = Self::FIRST;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn pauses_grow_to_their_limit_and_differ() {
        let mut backoff = Backoff::new(Duration::from_secs(2));
        assert!(backoff.pause() <= Backoff::FIRST);
        let pauses: BTreeSet<_> = std::iter::repeat_with(|| backoff.pause().as_millis()).skip(2).take(100).collect();
        assert!(pauses.len() > 50 && pauses.iter().all(|pause| (1000..=2000).contains(pause)), "{pauses:?}");
    }
}
