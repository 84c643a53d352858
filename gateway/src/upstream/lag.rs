//! Keeps a backend that has timed out from holding up the other backends of its route again. Until it answers in time,
//! a request waits for it only briefly. One such request runs on in the background, to learn whether it has recovered.

use std::{sync::atomic::Ordering, time::Duration};

use super::{BackendReply, BackendRequest, Failure, ask};
use crate::{context::RequestContext, mcp::List, routing::Backend};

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

fn lags(backend: &Backend, topic: Topic) -> bool {
    backend.state.slow_topics.load(Ordering::Relaxed) & topic.bit() != 0 || backend.is_silent()
}

/// How long the route's other backends may be kept waiting for this one.
pub fn wait_limit(context: &RequestContext, backend: &Backend, topic: Topic) -> Duration {
    let limit = context.limits().fanout_timeout;
    if lags(backend, topic) { limit.min(BRIEF_WAIT) } else { limit }
}

/// Remembers whether it answered in time.
pub fn note_outcome<T>(backend: &Backend, topic: Topic, outcome: &Result<T, Failure>) {
    let topics = &backend.state.slow_topics;
    match outcome {
        Ok(_) if lags(backend, topic) => topics.fetch_and(!topic.bit(), Ordering::Relaxed),
        Err(Failure::Timeout(_)) => topics.fetch_or(topic.bit(), Ordering::Relaxed),
        _ => 0,
    };
}

/// Like [`ask`], for a request whose client may be waiting for other backends too.
pub async fn ask_briefly(
    context: &RequestContext,
    backend: &Backend,
    topic: Topic,
    request: BackendRequest,
    limit: usize,
) -> Result<BackendReply, Failure> {
    if !context.route.is_merged() {
        return ask(context, backend, &request, limit).await;
    }
    let (own, index) = (context.clone(), backend.index);
    let work = async move { ask(&own, own.route.backends.get(index).ok_or(Failure::Gone)?, &request, limit).await };
    briefly(context, backend, topic, work).await
}

/// Waits for work that has its own timeout, but only briefly if the backend lags.
pub async fn briefly<T: Send + 'static>(
    context: &RequestContext,
    backend: &Backend,
    topic: Topic,
    work: impl Future<Output = Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    let mut work = Box::pin(work);
    let probing = &backend.state.probing;
    let outcome = if !lags(backend, topic) {
        work.await
    } else if backend.is_silent() && probing.load(Ordering::Relaxed) {
        Err(Failure::Resting)
    } else if let Ok(outcome) = tokio::time::timeout(BRIEF_WAIT, &mut work).await {
        outcome
    } else {
        if !probing.swap(true, Ordering::Relaxed) {
            tokio::spawn(probe(context.clone(), backend.index, topic, work));
        }
        Err(Failure::Resting)
    };
    note_outcome(backend, topic, &outcome);
    outcome
}

async fn probe<T>(
    context: RequestContext,
    backend: usize,
    topic: Topic,
    work: impl Future<Output = Result<T, Failure>>,
) {
    let outcome = work.await;
    let Some(backend) = context.route.backends.get(backend) else { return };
    note_outcome(backend, topic, &outcome);
    if let Err(failure) = outcome {
        super::failed(&context, backend, failure);
    }
    backend.state.probing.store(false, Ordering::Relaxed);
}
