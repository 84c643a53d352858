//! Noticing, for an open stream, that its caller has connected or disconnected. That can happen on any replica, so the
//! store is polled.

use std::time::Duration;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};

use crate::context::RequestContext;

/// A person who is connecting is waiting for their tools, so that case is polled more often.
const PAUSE_UNCONNECTED: Duration = Duration::from_secs(2);
const PAUSE_CONNECTED: Duration = Duration::from_secs(5);

/// The account's id, if there is an account. The outer `None` is for a store that did not answer.
type Seen = Option<Option<String>>;

pub struct Watch(BoxStream<'static, ()>);

impl Watch {
    /// Reads the state with which later ones are compared. Nothing for a backend without `oauth`.
    pub async fn start(context: &RequestContext, backend: usize) -> Option<Self> {
        context.route.backends.get(backend)?.provider.as_ref()?;
        let first = (context.clone(), look(context, backend).await);
        let changes = stream::unfold(first, move |(mut context, last)| async move {
            loop {
                let pause = if matches!(last, Some(None)) { PAUSE_UNCONNECTED } else { PAUSE_CONNECTED };
                tokio::time::sleep(pause).await;
                context.refresh()?;
                let seen = look(&context, backend).await;
                if seen.is_some() && seen != last {
                    return Some(((), (context, seen)));
                }
            }
        });
        Some(Self(changes.fuse().boxed()))
    }

    /// Waits for the next change. It is safe to cancel. Nothing, once the route has gone.
    pub async fn changed(&mut self) -> Option<()> {
        self.0.next().await
    }
}

async fn look(context: &RequestContext, backend: usize) -> Seen {
    super::id(context, context.route.backends.get(backend)?).await.ok()
}
