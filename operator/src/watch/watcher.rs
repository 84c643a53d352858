//! Keeps one source current: it lists, watches, and lists again after any failure.

use std::{convert::Infallible, sync::Arc, time::Duration};

use kube::ResourceExt;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

use super::{
    Document, Item, Key, Kind, Scope, Source, item,
    lister::{self, Event, Lister},
};
use crate::{context::Context, retry::Backoff};

/// How long a 403 must last before it is believed. An API server that is starting briefly forbids everything.
pub const FORBIDDEN_LIMIT: Duration = Duration::from_secs(10);
/// The same for other errors. It is longer than the Lease, so an outage of the whole API server ends the term first.
const UNLISTED_LIMIT: Duration = Duration::from_secs(45);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Many namespaces may never grant an optional source, so it is asked for less often.
const LONGEST_OPTIONAL_PAUSE: Duration = Duration::from_secs(30);

pub enum Change {
    /// Every object of the source, which is current from now on.
    Listed(Source, Vec<(Key, Option<Item>)>),
    /// One object has changed. `None` means that it is gone, or that the operator has no more use for it.
    Changed(Key, Option<Item>),
    /// The source may be missing changes, until it is listed again.
    Lost(Source),
    /// The operator may not list the source, or has long failed to, and no longer waits for it.
    GivenUp(Source),
}

/// The failures since a source was last listed.
#[derive(Default)]
struct Outage {
    since: Option<Instant>,
    forbidden_since: Option<Instant>,
    follows_a_list: bool,
}

impl Outage {
    /// Notes a failure, and says whether it is time to stop waiting for the source.
    fn should_give_up(&mut self, now: Instant, forbidden: bool) -> bool {
        self.forbidden_since = forbidden.then(|| self.forbidden_since.unwrap_or(now));
        now - *self.since.get_or_insert(now) > UNLISTED_LIMIT
            || self.forbidden_since.is_some_and(|since| now - since > FORBIDDEN_LIMIT)
    }
}

pub struct Watcher {
    pub context: Arc<Context>,
    pub source: Source,
    pub changes: mpsc::Sender<Change>,
}

impl Watcher {
    /// Lists again after any error, because a resumed watch would not tell when it has caught up.
    pub async fn run(&self) -> Infallible {
        let Source { kind, namespace, scope } = &self.source;
        let errors = self.context.metrics.watch_errors.get_or_create_owned(&[("kind", kind.name())]);
        let is_optional = *scope == Scope::Optional;
        let mut backoff = Backoff::new(if is_optional { LONGEST_OPTIONAL_PAUSE } else { LONGEST_PAUSE });
        let mut outage = Outage::default();
        loop {
            let started = Instant::now();
            let Err(error) = self.follow(&mut outage).await;
            let is_not_granted = is_optional && error.is_forbidden();
            if is_not_granted {
                tracing::debug!(kind = kind.name(), namespace, "this namespace does not grant the watch");
            } else {
                tracing::warn!(kind = kind.name(), namespace, %error, "cannot watch; listing again");
                errors.inc();
            }

            // An attempt that lasted a while needs no long pause after it.
            if started.elapsed() > FORBIDDEN_LIMIT {
                backoff.reset();
            }
            let should_give_up = outage.should_give_up(Instant::now(), error.is_forbidden());
            let given_up = should_give_up && !self.source.is_essential() || is_not_granted && !outage.follows_a_list;
            self.send(if given_up { Change::GivenUp } else { Change::Lost }(self.source.clone())).await;
            sleep(backoff.pause()).await;
        }
    }

    async fn follow(&self, outage: &mut Outage) -> Result<Infallible, lister::Error> {
        let kind = self.source.kind;
        let labels = (kind == Kind::GatewayPod).then(|| self.context.options.gateway_selector.clone());
        let key = |object: &Document| Key {
            kind,
            namespace: object.namespace().unwrap_or_default(),
            name: object.name_any(),
        };
        let mut listed = Vec::new();
        let lister = Lister::new(self.context.watch_client.clone(), &self.source, labels);
        let mut watch = lister.list(|object| listed.push((key(&object), item(kind, object)))).await?;
        self.send(Change::Listed(self.source.clone(), listed)).await;
        *outage = Outage { follows_a_list: true, ..Outage::default() };
        loop {
            let change = match watch.next().await? {
                Event::Set(object) => Change::Changed(key(&object), item(kind, object)),
                Event::Deleted(object) => Change::Changed(key(&object), None),
            };
            self.send(change).await;
        }
    }

    pub async fn send(&self, change: Change) {
        // Sending fails only when the term is ending, which ends this task too.
        self.changes.send(change).await.ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_given_up_however_slowly_and_for_whatever_reason_it_fails() {
        let start = Instant::now();
        for (forbidden, seconds, expected) in
            [(true, 5, false), (true, 15, true), (false, 15, false), (false, 50, true)]
        {
            let mut outage = Outage::default();
            assert!(!outage.should_give_up(start, forbidden));
            assert_eq!(outage.should_give_up(start + Duration::from_secs(seconds), forbidden), expected);
        }
    }
}
