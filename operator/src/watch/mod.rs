//! Lists and watches. Each source reports a whole list, then single changes, and says when it has lost track.

mod document;
mod item;
mod lister;
mod source;
mod watcher;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use kube::Client;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

pub use document::Document;
pub use item::{GatewayPod, Item, NetworkObject, item};
pub use source::{Key, Kind, Scope, Source};
pub use watcher::{Change, FORBIDDEN_LIMIT};

use crate::{context::Context, tasks::Tasks};
use watcher::Watcher;

/// A client without retries. kube's default retries for minutes, during which the source would count as current.
pub fn client(mut config: kube::Config) -> kube::Result<Client> {
    config.default_retry = false;
    Client::try_from(config)
}

/// The watches of one term.
pub struct Watches {
    pub changes: mpsc::Receiver<Change>,
    context: Arc<Context>,
    sender: mpsc::Sender<Change>,
    /// Dropping a sender stops the watch of that optional source.
    optional: BTreeMap<Source, oneshot::Sender<()>>,
    optional_tasks: JoinSet<()>,
}

impl Watches {
    /// Starts watching the required sources.
    pub fn start(context: &Arc<Context>, tasks: &mut Tasks) -> Self {
        let (sender, changes) = mpsc::channel(256);
        for source in Source::required(&context.options) {
            let watcher = Watcher { context: context.clone(), source, changes: sender.clone() };
            tasks.spawn(async move { watcher.run().await });
        }
        Self { changes, context: context.clone(), sender, optional: BTreeMap::new(), optional_tasks: JoinSet::new() }
    }

    /// Watches these optional sources and no others. Returns those that are new.
    pub fn set_optional(&mut self, wanted: BTreeSet<Source>) -> Vec<Source> {
        while self.optional_tasks.try_join_next().is_some() {}
        self.optional.retain(|source, _| wanted.contains(source));
        let new: Vec<_> = wanted.into_iter().filter(|source| !self.optional.contains_key(source)).collect();
        for source in &new {
            let (stop, stopped) = oneshot::channel();
            self.optional.insert(source.clone(), stop);
            let watcher =
                Watcher { context: self.context.clone(), source: source.clone(), changes: self.sender.clone() };
            self.optional_tasks.spawn(async move {
                tokio::select! {
                    never = watcher.run() => match never {},
                    _ = stopped => watcher.send(Change::GivenUp(watcher.source.clone())).await,
                }
            });
        }
        new
    }
}
