//! Keeps a backend that has timed out from holding up the other backends of its route again. Until it answers in time,
//! a request waits for it only briefly. One such request runs on in the background, to learn whether it has recovered.

use std::{
    sync::atomic::{AtomicBool, AtomicU8, Ordering},
    time::Duration,
};

use super::{Answered, Backend, Failure, Outgoing, ask};
use crate::{exchange::Exchange, parse::List};

const BRIEF_WAIT: Duration = Duration::from_millis(500);

/// What a backend is asked. It may hang on one of these and answer the others.
#[derive(Clone, Copy)]
pub enum Topic {
    Handshake,
    List(List),
    Listen,
    Other,
}

impl Topic {
    fn bit(self) -> u8 {
        1 << match self {
            Self::Handshake => 0,
            Self::Listen => 1,
            Self::Other => 2,
            Self::List(list) => 3 + list as u8,
        }
    }
}

#[derive(Default)]
pub struct Lag {
    /// The topics on which the backend last timed out.
    topics: AtomicU8,
    /// A request is running on in the background.
    probing: AtomicBool,
}

impl Backend {
    fn lags(&self, topic: Topic) -> bool {
        self.standing.lag.topics.load(Ordering::Relaxed) & topic.bit() != 0 || self.is_silent()
    }

    /// How long the route's other backends may be kept waiting for this one.
    pub fn patience(&self, exchange: &Exchange, topic: Topic) -> Duration {
        let limit = exchange.limits().fanout_timeout;
        if self.lags(topic) { limit.min(BRIEF_WAIT) } else { limit }
    }

    /// Remembers whether it answered in time.
    pub fn note<T>(&self, topic: Topic, outcome: &Result<T, Failure>) {
        let topics = &self.standing.lag.topics;
        match outcome {
            Ok(_) if self.lags(topic) => topics.fetch_and(!topic.bit(), Ordering::Relaxed),
            Err(Failure::Timeout(_)) => topics.fetch_or(topic.bit(), Ordering::Relaxed),
            _ => 0,
        };
    }
}

/// Like [`ask`], for a request whose client may be waiting for other backends too.
pub async fn ask_briefly(
    exchange: &Exchange,
    backend: &Backend,
    topic: Topic,
    request: Outgoing,
    limit: usize,
) -> Result<Answered, Failure> {
    if !exchange.route.is_merged() {
        return ask(exchange, backend, &request, limit).await;
    }
    let (own, index) = (exchange.clone(), backend.index);
    let work = async move { ask(&own, own.route.backends.get(index).ok_or(Failure::Gone)?, &request, limit).await };
    briefly(exchange, backend, topic, work).await
}

/// Waits for work that has its own timeout, but only briefly if the backend lags.
pub async fn briefly<T: Send + 'static>(
    exchange: &Exchange,
    backend: &Backend,
    topic: Topic,
    work: impl Future<Output = Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    let mut work = Box::pin(work);
    let probing = &backend.standing.lag.probing;
    let outcome = if !backend.lags(topic) {
        work.await
    } else if backend.is_silent() && probing.load(Ordering::Relaxed) {
        Err(Failure::Resting)
    } else if let Ok(outcome) = tokio::time::timeout(BRIEF_WAIT, &mut work).await {
        outcome
    } else {
        if !probing.swap(true, Ordering::Relaxed) {
            tokio::spawn(probe(exchange.clone(), backend.index, topic, work));
        }
        Err(Failure::Resting)
    };
    backend.note(topic, &outcome);
    outcome
}

async fn probe<T>(exchange: Exchange, backend: usize, topic: Topic, work: impl Future<Output = Result<T, Failure>>) {
    let outcome = work.await;
    let Some(backend) = exchange.route.backends.get(backend) else { return };
    backend.note(topic, &outcome);
    if let Err(failure) = outcome {
        backend.failed(&exchange, failure);
    }
    backend.standing.lag.probing.store(false, Ordering::Relaxed);
}
