//! What the long-running commands share: logging, a runtime and stop signals.

use std::{
    fmt::Display,
    io::{self, IsTerminal},
    sync::atomic::{AtomicBool, Ordering},
};

use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::{SignalKind, signal},
};
use tracing_subscriber::EnvFilter;

use crate::output;

static LOGS_JSON: AtomicBool = AtomicBool::new(false);

/// The flags for the log.
#[derive(clap::Args)]
#[group(skip)]
pub struct Logging {
    /// The format of the log on standard error
    #[arg(long, value_enum, default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl Logging {
    /// Logs to standard error, at the level that `RUST_LOG` gives or else at `info`.
    pub fn init(&self) {
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
        let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
        let logger = logger.with_writer(io::stderr);
        match self.log_format {
            LogFormat::Text => logger.with_ansi(io::stderr().is_terminal()).init(),
            LogFormat::Json => {
                LOGS_JSON.store(true, Ordering::Relaxed);
                logger.with_ansi(false).json().flatten_event(true).init();
            }
        }
    }
}

/// Reports a problem on standard error: as plain text, or as a line of the log if that is in JSON.
pub fn report(message: impl Display, is_error: bool) {
    match (LOGS_JSON.load(Ordering::Relaxed), is_error) {
        (false, _) => output::print_stderr(message),
        (true, true) => tracing::error!("{message}"),
        (true, false) => tracing::warn!("{message}"),
    }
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
