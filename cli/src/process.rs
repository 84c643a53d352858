//! What the long-running commands share: logging, a runtime and stop signals.

use std::io::{self, IsTerminal};

use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::{SignalKind, signal},
};
use tracing_subscriber::EnvFilter;

/// Logs to standard error, at the level that `RUST_LOG` gives or else at `info`.
pub fn init_logging() {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logger.with_ansi(io::stderr().is_terminal()).with_writer(io::stderr).init();
}

/// A runtime on the calling thread. The gateway serves requests on threads of its own.
pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Listens for SIGTERM and SIGINT from now on, and returns what waits for the first. It needs a runtime.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
