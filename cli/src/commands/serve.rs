//! `mcpgate serve`: runs a gateway from files, and reloads them.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use mcpgate_gateway::{Configurator, Gateway, Options};
use mcpgate_policy::{
    Environment,
    config::{Config, Secret, StateSealing},
};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    files::{
        Files, Problem,
        paths::{self, Fingerprint},
    },
    flags, output, process,
};

const POLL: Duration = Duration::from_millis(200);
const SESSION_KEY_BYTES: std::ops::RangeInclusive<usize> = 32..=4096;

/// Run the gateway from files, and reload them when they change
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate serve -f policies/ --listen 127.0.0.1:8080")]
pub struct Args {
    #[command(flatten)]
    resources: flags::Resources,
    /// 32 or more bytes that seal session ids; replicas need the same [default: random at each start]
    #[arg(long, value_name = "FILE")]
    session_key_file: Option<PathBuf>,
    /// How to treat servers' requestState; lower it only while replicas that cannot seal it are running
    #[arg(long, value_enum, default_value = "required")]
    seal_request_state: Sealing,
    #[command(flatten)]
    logging: process::Logging,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Sealing {
    /// Pass it on as it is
    Off,
    /// Seal it to its caller, and still accept a plain one
    Optional,
    /// Seal it to its caller, and refuse a plain one
    Required,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        self.logging.init();
        let session_keys = self.session_key_file.as_deref().map(session_key).transpose()?.into_iter().collect();
        if self.options.store.url.is_some() && self.session_key_file.is_none() {
            tracing::warn!("without --session-key-file, no other process can read what this one puts in the store");
        }
        let request_state = match self.seal_request_state {
            Sealing::Off => StateSealing::Off,
            Sealing::Optional => StateSealing::Optional,
            Sealing::Required => StateSealing::Required,
        };
        let loader = Loader { paths: self.resources.paths, session_keys, request_state };
        let fingerprint = Fingerprint::of(&loader.paths);
        let Some(config) = loader.load(|problem| process::report(problem, problem.is_error()))? else {
            process::report("error: not starting, because the resources have errors", true);
            return Ok(ExitCode::FAILURE);
        };
        process::runtime()?.block_on(async {
            let (termination, mut hangup) = (process::termination()?, signal(SignalKind::hangup())?);
            let gateway = Gateway::start(self.options)?;
            gateway.configurator().apply("1", &config)?;
            tracing::info!(address = %gateway.address(), routes = config.routes.len(), "serving");
            let (reload, requests) = mpsc::channel();
            let configurator = gateway.configurator();
            thread::Builder::new().spawn(move || loader.watch(fingerprint, config, &configurator, &requests))?;
            tokio::pin!(termination);
            loop {
                tokio::select! {
                    () = &mut termination => break,
                    _ = hangup.recv() => {
                        gateway.reopen_audit_log();
                        reload.send(()).unwrap_or_default();
                    }
                }
            }
            gateway.stop().await;
            Ok(ExitCode::SUCCESS)
        })
    }
}

fn session_key(path: &Path) -> anyhow::Result<Secret> {
    let (least, most) = SESSION_KEY_BYTES.into_inner();
    let complaint = || format!("--session-key-file {} must hold from {least} to {most} bytes", path.display());
    let bytes = paths::read(path, most as u64)?.with_context(complaint)?;
    ensure!(bytes.len() >= least, complaint());
    Ok(Secret::new(STANDARD.encode(bytes)))
}

struct Loader {
    paths: Vec<PathBuf>,
    session_keys: Vec<Secret>,
    request_state: StateSealing,
}

impl Loader {
    /// The configuration, unless the resources have an error.
    fn load(&self, report: impl Fn(&Problem)) -> anyhow::Result<Option<Config>> {
        let (compiled, problems) = Files::load(&self.paths)?.compile(&Environment::Files);
        problems.iter().for_each(report);
        let config =
            Config { session_keys: self.session_keys.clone(), request_state: self.request_state, ..compiled.config };
        Ok((!problems.iter().any(Problem::is_error)).then_some(config))
    }

    /// Reloads once the files have changed and then stood still for a moment, or on request.
    ///
    /// A file that is half written can be valid and lack a deny, so what changes while it is read is thrown away.
    fn watch(
        &self,
        mut tried: Fingerprint,
        mut current: Config,
        gateway: &Configurator,
        requests: &mpsc::Receiver<()>,
    ) {
        if self.paths.iter().any(|path| path == Path::new(paths::STDIN) || !(path.is_file() || path.is_dir())) {
            return tracing::info!("not reloading: a pipe can be read only once");
        }
        let (mut previous, mut version) = (Fingerprint::of(&self.paths), 1_u64);
        loop {
            let asked = match requests.recv_timeout(POLL) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.is_ok(),
            };
            let now = Fingerprint::of(&self.paths);
            if now != previous || (now == tried && !asked) {
                previous = now;
                continue;
            }
            let loaded = self.load(|problem| tracing::warn!("{}", output::plain(&problem.to_string())));
            if Fingerprint::of(&self.paths) != now {
                continue;
            }
            tried = now;
            let applied = loaded.and_then(|config| {
                let config = config.context("the resources have errors")?;
                if config != current {
                    gateway.apply(&(version + 1).to_string(), &config)?;
                    (current, version) = (config, version + 1);
                }
                Ok(())
            });
            match applied {
                Ok(()) => tracing::info!(version, routes = current.routes.len(), "reloaded"),
                Err(error) => tracing::error!(
                    version,
                    "reload failed, keeping the last good config: {}",
                    output::plain(&format!("{error:#}"))
                ),
            }
        }
    }
}
