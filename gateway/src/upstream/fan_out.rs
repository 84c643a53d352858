//! Asking several backends at once, and going on without those that fail.

use futures_util::future::join_all;

use super::Failure;
use crate::{base::refusal::Refusal, context::RequestContext, routing::Backend};

/// What the backends that answered in time have said, in the route's order.
pub struct FanOut<'a, T> {
    pub answers: Vec<(&'a Backend, T)>,
    /// The first failure, if a backend was left out.
    pub missing: Option<Refusal>,
}

/// Asks backends at the same time. It fails only if all of them do, or if the session has ended.
pub async fn fan_out<'a, T, F: Future<Output = Result<T, Failure>>>(
    context: &RequestContext,
    backends: impl IntoIterator<Item = &'a Backend>,
    mut work: impl FnMut(&'a Backend) -> F,
) -> Result<FanOut<'a, T>, Refusal> {
    let mut asking = Vec::new();
    for backend in backends {
        let work = Box::pin(work(backend));
        asking.push(async move { (backend, work.await) });
    }
    let mut gathered = FanOut { answers: Vec::new(), missing: None };
    for (backend, outcome) in join_all(asking).await {
        match outcome {
            Ok(answer) => gathered.answers.push((backend, answer)),
            Err(Failure::SessionEnded) => return Err(Refusal::unknown_session()),
            // A list without this backend would look whole, and the client would not ask again.
            Err(failure @ Failure::Overloaded) => return Err(super::failed(context, backend, failure)),
            Err(failure) => gathered.leave_out(context, backend, failure),
        }
    }
    gathered.unless_empty()
}

impl<T> FanOut<'_, T> {
    pub fn leave_out(&mut self, context: &RequestContext, backend: &Backend, failure: Failure) {
        self.missing.get_or_insert(super::failed(context, backend, failure));
    }

    pub fn unless_empty(mut self) -> Result<Self, Refusal> {
        self.missing.take_if(|_| self.answers.is_empty()).map_or(Ok(self), Err)
    }
}
