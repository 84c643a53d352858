//! A group of tasks that never end by themselves. They all end when the group is dropped.

use std::convert::Infallible;

use tokio::task::{JoinError, JoinSet};

#[derive(Default)]
pub struct Tasks(JoinSet<Infallible>);

impl Tasks {
    pub fn spawn(&mut self, task: impl Future<Output = Infallible> + Send + 'static) {
        self.0.spawn(task);
    }

    /// Returns when a task has panicked.
    pub async fn failure(&mut self) -> JoinError {
        match self.0.join_next().await {
            Some(Err(error)) => error,
            None => std::future::pending().await,
        }
    }

    /// Ends every task, and waits until they have ended.
    pub async fn shutdown(mut self) {
        self.0.shutdown().await;
    }
}
