//! The gateway's end of the config stream. Whatever goes wrong here, the last config stays in force.

use std::{
    convert::Infallible,
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use mcpgate_policy::{
    config::{Config, Secret, Tls},
    stream::{self, Features, FromGateway, FromOperator, Greeting, Hello, Update},
};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{
    Configurator,
    saved_config::{self, SavedConfig},
};

const CONNECT_LIMIT: Duration = Duration::from_secs(3);
const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// How long a gateway that starts looks for an operator before it takes its saved config. Access may have been revoked
/// while it was down, so an operator's config is better.
const RESTORE_DELAY: Duration = Duration::from_secs(5);
/// The age at which the log first calls the config stale, and how often it says so again.
const STALE_WARNING: Duration = Duration::from_secs(30);
const STALE_REMINDER: Duration = Duration::from_secs(300);

/// Where a gateway gets its config.
#[derive(clap::Args, Clone, Debug)]
pub struct Subscription {
    /// The operator's config stream. Repeat it for replicas that share no address
    #[arg(long, value_name = "HOST:PORT", required = true, value_parser = host_and_port)]
    operator: Vec<String>,
    /// The operator's CA certificate: ca.crt in the ConfigMap mcpgate-ca. Read at each connection
    #[arg(long, value_name = "PATH")]
    operator_ca: PathBuf,
    /// A token of the gateways' service account for the audience mcpgate.dev/config-stream. Read at each connection
    #[arg(long, value_name = "PATH")]
    token_file: PathBuf,
    /// What statuses call this gateway, unless its token names a pod
    #[arg(long, env = "HOSTNAME", default_value = "gateway")]
    name: String,
    /// Keep the last config in this file, to restart with while no operator answers. It holds secrets: keep it in memory
    #[arg(long, value_name = "FILE")]
    saved_config: Option<PathBuf>,
    /// Ignore the saved config if no operator has been heard for longer than this
    #[arg(long, value_name = "N", default_value_t = 86_400)]
    saved_config_max_age_seconds: u64,
    /// After this long without an operator, send new sessions to a Service's cluster address [default: never]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    stale_fallback_seconds: Option<u64>,
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("expected a host and a port, such as mcpgate-operator:8443"),
    }
}

#[derive(Debug, thiserror::Error)]
enum Interruption {
    #[error("this replica is not leading yet")]
    Standby,
    #[error("refused: {0}")]
    Refused(String),
    #[error("cannot use {}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    #[error("the operator closed the stream")]
    Closed,
    #[error("the config is over the limit of {} MiB", MAX_MESSAGE_BYTES >> 20)]
    TooLarge,
    #[error("no answer in time")]
    Silent(#[from] tokio::time::error::Elapsed),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Subscription {
    /// Applies each version that the operator sends, and connects again whenever the stream ends.
    pub async fn follow(self, configurator: Configurator) -> Infallible {
        let (started, state) = (Instant::now(), configurator.0.clone());
        state.staleness.set_stale(started);
        if let Some(seconds) = self.stale_fallback_seconds {
            state.staleness.fallback_after.set(Duration::from_secs(seconds)).ok();
        }
        let mut follower = Follower {
            configurator,
            config: None,
            saved: self.saved_config.clone().map(SavedConfig::new),
            saved_file: None,
            may_restore: true,
            last_heard: started,
            warn_at: STALE_WARNING,
            last_complaint: None,
        };
        loop {
            for address in &self.operator {
                let Err(interruption) = follower.follow(&self, address).await;
                // Behind a Service, the next connection may well reach the leader. The pause is random, so that
                // gateways which lost their streams together do not all come back together.
                let pause = if matches!(interruption, Interruption::Standby) { 50..250 } else { 250..1000 };
                let complaint = interruption.to_string();
                if follower.last_complaint.as_ref() != Some(&complaint) {
                    tracing::warn!(operator = address, reason = complaint, "no config stream; trying again");
                    follower.last_complaint = Some(complaint);
                }
                if started.elapsed() >= RESTORE_DELAY && std::mem::take(&mut follower.may_restore) {
                    follower.restore(Duration::from_secs(self.saved_config_max_age_seconds)).await;
                }
                follower.note_silence();
                sleep(Duration::from_millis(fastrand::u64(pause))).await;
            }
        }
    }

    async fn connect(
        &self,
        address: &str,
        config: Option<&Config>,
        has_store: bool,
    ) -> Result<TlsStream<TcpStream>, Interruption> {
        let ca = Tls { ca: Some(read(&self.operator_ca).await?), insecure_skip_verify: false };
        let tls = crate::net::tls::client_config(&ca)
            .map_err(|reason| Interruption::File { path: self.operator_ca.clone(), reason })?;
        let token = Secret::new(read(&self.token_file).await?.trim());
        let hello = Hello { protocol: stream::PROTOCOL, token, name: self.name.clone(), serving: config.is_some() };
        let features = if has_store { Features::ALL } else { Features::ALL.without(Features::store()) };
        let greeting = Greeting { hello, features, request_state: config.map(|it| it.request_state) };

        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let name = ServerName::try_from(stream::SERVER_NAME).map_err(io::Error::other)?;
        let mut connection = TlsConnector::from(Arc::new(tls)).connect(name, socket).await?;
        send(&mut connection, &greeting).await?;
        Ok(connection)
    }
}

struct Follower {
    configurator: Configurator,
    config: Option<Arc<Config>>,
    saved: Option<SavedConfig>,
    /// The saved file, while it holds the operator's latest config.
    saved_file: Option<File>,
    /// False once an operator has been heard, or the saved config has been tried.
    may_restore: bool,
    last_heard: Instant,
    /// The age at which the log next says that the config is stale.
    warn_at: Duration,
    /// Keeps an outage from filling the log.
    last_complaint: Option<String>,
}

impl Follower {
    async fn follow(&mut self, subscription: &Subscription, address: &str) -> Result<Infallible, Interruption> {
        let connecting = subscription.connect(address, self.config.as_deref(), self.configurator.has_store());
        let connection = timeout(CONNECT_LIMIT, connecting).await??;
        let mut connection = BufReader::new(connection);
        loop {
            let answer = match decode(&receive(&mut connection).await?) {
                Ok(FromOperator::Standby) => return Err(Interruption::Standby),
                Ok(FromOperator::Refused(reason)) => return Err(Interruption::Refused(reason)),
                Ok(FromOperator::Ping) => FromGateway::Pong,
                Ok(FromOperator::Update(update)) => {
                    let version = update.version.clone();
                    let applied = self.apply(update).await;
                    if applied.is_ok() {
                        self.save(version).await?;
                    }
                    applied.map_or_else(FromGateway::Reject, |()| FromGateway::Ack)
                }
                Err(reason) => FromGateway::Reject(reason),
            };
            if let FromGateway::Reject(reason) = &answer {
                tracing::error!(reason, "rejected a config; the last one stays in force");
                self.discard_saved()?;
            }
            self.note_heard();
            timeout(stream::SILENCE_LIMIT, send(connection.get_mut(), &answer)).await??;
        }
    }

    async fn apply(&mut self, update: Update) -> Result<(), String> {
        let (configurator, base) = (self.configurator.clone(), self.config.clone().unwrap_or_default());
        let applying = tokio::task::spawn_blocking(move || {
            let config = update.apply(&base);
            configurator.apply(&update.version, &config).map_err(|rejected| rejected.to_string())?;
            tracing::info!(version = update.version, routes = config.routes.len(), "applied a config");
            Ok::<_, String>(config)
        });
        self.config = Some(Arc::new(applying.await.map_err(|_| "applying it failed")??));
        self.may_restore = false;
        Ok(())
    }

    /// Saves the config in force. If an older one stays on file, the stream ends without an acknowledgement.
    async fn save(&mut self, version: String) -> Result<(), Interruption> {
        let (Some(saved), Some(config)) = (self.saved.clone(), self.config.clone()) else { return Ok(()) };
        self.saved_file = None;
        let saving = tokio::task::spawn_blocking(move || {
            saved.save(&version, &config).map_err(|error| still_on_file(&saved, &error))
        });
        self.saved_file = saving.await.map_err(io::Error::other)??;
        Ok(())
    }

    /// For when the operator has a newer config that this gateway could not take.
    fn discard_saved(&mut self) -> Result<(), Interruption> {
        (self.saved_file, self.may_restore) = (None, false);
        let Some(saved) = &self.saved else { return Ok(()) };
        saved.discard().map_err(|error| still_on_file(saved, &error))
    }

    /// Puts the saved config in force, with the age that it had.
    async fn restore(&mut self, max_age: Duration) {
        let Some(saved) = self.saved.clone() else { return };
        let restored = match saved.load(max_age) {
            Ok(None) => return,
            Ok(Some((update, age))) => {
                // The age comes first, so that no request takes the config for a fresh one.
                self.last_heard = Instant::now().checked_sub(age).unwrap_or(self.last_heard);
                self.configurator.0.staleness.set_stale(self.last_heard);
                self.apply(update).await.map(|()| age)
            }
            Err(unusable) => Err(unusable.to_string()),
        };
        match restored {
            Ok(age) => tracing::warn!(age_seconds = age.as_secs(), "no operator answers; serving the saved config"),
            Err(reason) => tracing::error!(path = %saved.path().display(), reason, "ignoring the saved config"),
        }
    }

    fn note_heard(&mut self) {
        if self.warn_at > STALE_WARNING {
            tracing::info!(stale_seconds = self.last_heard.elapsed().as_secs(), "an operator is back");
        }
        (self.last_heard, self.warn_at, self.last_complaint) = (Instant::now(), STALE_WARNING, None);
        self.configurator.0.staleness.set_fresh();
        self.saved_file.iter().for_each(saved_config::mark_heard);
    }

    fn note_silence(&mut self) {
        let (staleness, age) = (&self.configurator.0.staleness, self.last_heard.elapsed());
        staleness.set_stale(self.last_heard);
        if self.config.is_some() && age >= self.warn_at {
            tracing::warn!(
                stale_seconds = age.as_secs(),
                uses_cluster_addresses = staleness.allows_cluster_address(false),
                "the config is stale: without an operator, no change of access or of pods arrives"
            );
            self.warn_at = age + STALE_REMINDER;
        }
    }
}

fn still_on_file(saved: &SavedConfig, error: &io::Error) -> Interruption {
    let reason = format!("an older config can be neither replaced nor removed: {error}");
    Interruption::File { path: saved.path().into(), reason }
}

async fn read(path: &Path) -> Result<String, Interruption> {
    let text = tokio::fs::read_to_string(path).await;
    text.map_err(|error| Interruption::File { path: path.into(), reason: error.to_string() })
}

async fn send(connection: &mut TlsStream<TcpStream>, message: &impl serde::Serialize) -> io::Result<()> {
    connection.write_all(&stream::encode(message)?).await?;
    connection.flush().await
}

/// The next line, in a buffer of its own so that a snapshot's is not kept.
async fn receive(connection: &mut (impl AsyncBufRead + Unpin)) -> Result<Vec<u8>, Interruption> {
    let mut line = Vec::new();
    while line.last() != Some(&b'\n') {
        let arrived = timeout(stream::SILENCE_LIMIT, connection.fill_buf()).await??.len();
        if connection.take(arrived as u64).read_until(b'\n', &mut line).await? == 0 {
            return Err(Interruption::Closed);
        }
        if line.len() > MAX_MESSAGE_BYTES {
            return Err(Interruption::TooLarge);
        }
    }
    Ok(line)
}

fn decode(line: &[u8]) -> Result<FromOperator, String> {
    serde_json::from_slice(line).map_err(|error| match error.to_string() {
        // serde's other messages quote the value, which may be a secret.
        text if text.starts_with("unknown field") => format!("this gateway is older than the config: {text}"),
        _ => format!("this gateway cannot read the config, at byte {}", error.column()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_with_an_unknown_field_is_rejected_by_name() {
        let reason = decode(br#"{"update":{"version":"v","quotas":{}}}"#).unwrap_err();
        assert!(reason.contains("unknown field `quotas`"), "{reason}");
    }

    #[test]
    fn a_rejection_quotes_no_value() {
        let reason = decode(br#"{"update":{"version":"v","sessionKeys":"hunter2"}}"#).unwrap_err();
        assert!(!reason.contains("hunter2"), "{reason}");
    }

    #[tokio::test]
    async fn half_a_line_is_not_a_message() {
        let mut bytes = b"\"ping\"\n\"pi".as_slice();
        assert_eq!(receive(&mut bytes).await.unwrap(), b"\"ping\"\n");
        assert_eq!(receive(&mut bytes).await.unwrap_err().to_string(), "the operator closed the stream");
    }

    #[test]
    fn an_operator_is_a_host_and_a_port() {
        assert!(["operator:8443", "[::1]:1"].into_iter().all(|text| host_and_port(text).is_ok()));
        assert!(["operator", ":1", "https://operator:8443"].into_iter().all(|text| host_and_port(text).is_err()));
    }
}
