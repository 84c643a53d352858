//! The operator: it watches resources, compiles them, streams the result to gateways, and reports in statuses.
//!
//! Every replica keeps its certificate current and serves the webhook. The rest happens in a *term*, which lasts for as
//! long as a replica holds the Lease. A term starts from nothing and lists everything itself, so a new leader can never
//! send gateways something older than they have.

mod admin;
mod api;
mod certificates;
mod conditions;
mod context;
mod lease;
mod listen;
mod metrics;
mod options;
mod persist;
mod reconcile;
mod retry;
mod sealing;
mod session_keys;
mod status;
mod store;
mod stream;
mod tasks;
mod watch;
mod webhook;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use kube::Client;
use mcpgate_policy::{Environment, Install};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{self, Semaphore},
    task::JoinError,
};

pub use options::Options;

use crate::{
    context::Context,
    lease::Election,
    metrics::Metrics,
    stream::{CurrentTerm, Hub},
    tasks::Tasks,
    watch::Watches,
};

/// The API server goes on calling a stopping pod's webhook until its Service has dropped the pod.
const WEBHOOK_DRAIN: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot find a cluster; outside one, set KUBECONFIG: {0}")]
    Cluster(String),
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] io::Error),
    #[error("the system gives no random numbers")]
    Random,
    #[error("a task of the operator failed")]
    Task(#[from] JoinError),
}

/// Runs until `stop` completes. It needs a multi-threaded runtime.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), Error> {
    // Container runtimes allow 1024 open files by default, which is fewer than the servers' connections.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let install = Install {
        namespace: options.namespace.clone(),
        allowed_hosts: options.allowed_hosts.clone(),
        public_url: options.public_url.clone(),
    };
    let config = kube::Config::infer().await.map_err(|error| Error::Cluster(error.to_string()))?;
    let unusable = |error: kube::Error| Error::Cluster(error.to_string());
    let context = Arc::new(Context {
        identity: options.identity.clone().map_or_else(random_identity, Ok)?,
        environment: Environment::Cluster(install),
        client: Client::try_from(config.clone()).map_err(unusable)?,
        watch_client: watch::client(config).map_err(unusable)?,
        metrics: Metrics::new(),
        tls: sync::watch::Sender::default(),
        token_reviews: Semaphore::new(16),
        admissions: Semaphore::new(16),
        admission_bytes: Semaphore::new(webhook::SHARED_BYTES),
        options,
    });

    let mut tasks = Tasks::default();
    let term = CurrentTerm::default();
    let streams = term.clone();
    let serve_stream = move |context, socket| stream::serve(context, streams.clone(), socket);
    serve(&mut tasks, &context, Some(context.options.listen), serve_stream).await?;
    serve(&mut tasks, &context, context.options.webhook_listen, webhook::serve).await?;
    serve(&mut tasks, &context, context.options.admin_listen, admin::serve).await?;
    tasks.spawn(certificates::maintain(context.clone()));
    tracing::info!(identity = context.identity, namespace = context.options.namespace, "started");

    let mut election = Election::new(context.client.clone(), &context.options.namespace, context.identity.clone());
    let outcome = tokio::select! {
        () = stop => Ok(()),
        error = tasks.failure() => Err(error.into()),
        error = lead(&context, &term, &mut election) => Err(error.into()),
    };
    term.send_replace(None);
    election.resign().await;
    if context.options.webhook_listen.is_some() {
        tokio::time::sleep(WEBHOOK_DRAIN).await;
    }
    outcome
}

/// Serves one term after another. It returns only if a task fails.
async fn lead(context: &Arc<Context>, term: &CurrentTerm, election: &mut Election) -> JoinError {
    // No gateway could connect to a leader without a certificate. The context keeps the sender alive.
    context.tls.subscribe().wait_for(Option::is_some).await.ok();
    loop {
        election.win().await;
        tracing::info!("leading");
        let hub = Arc::new(Hub::new());
        let (keys, current_keys) = sync::watch::channel(None);
        let mut tasks = Tasks::default();
        let watches = Watches::start(context, &mut tasks);
        tasks.spawn(session_keys::maintain(context.clone(), hub.clone(), keys));
        tasks.spawn(reconcile::run(context.clone(), hub.clone(), watches, current_keys));
        term.send_replace(Some(hub));
        context.metrics.leader.set(1);

        tokio::select! {
            () = election.hold() => tracing::warn!("no longer leading"),
            error = tasks.failure() => return error,
        }
        term.send_replace(None);
        tasks.shutdown().await;
        context.metrics.step_down();
    }
}

fn random_identity() -> Result<String, Error> {
    let mut bytes = [0; 8];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Error::Random)?;
    Ok(format!("operator-{:016x}", u64::from_le_bytes(bytes)))
}

/// Listens on the address, if there is one, and gives each connection to `connection`.
async fn serve<F: Future<Output = ()> + Send + 'static>(
    tasks: &mut Tasks,
    context: &Arc<Context>,
    address: Option<SocketAddr>,
    connection: impl Fn(Arc<Context>, TcpStream) -> F + Send + 'static,
) -> Result<(), Error> {
    if let Some(address) = address {
        let listener = TcpListener::bind(address).await.map_err(|error| Error::Listen(address, error))?;
        let context = context.clone();
        tasks.spawn(listen::accept(listener, move |socket| connection(context.clone(), socket)));
    }
    Ok(())
}
