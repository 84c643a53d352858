//! The backend for replicas: one Redis or Valkey server, over one multiplexed connection.
//!
//! A task of its own keeps the connection. While that task cannot connect, commands fail at once and do not queue.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo, RedisError,
    TlsCertificates,
    aio::MultiplexedConnection,
    io::tcp::{TcpSettings, socket2::TcpKeepalive},
};
use tokio::{runtime::Handle, sync::watch, task::AbortHandle, time::timeout};

use crate::{Backend, Error, Key, Write};

/// For one command, including any wait for a connection.
const TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const SWAP: &str = include_str!("swap.lua");

/// How to reach the server. It holds the password, so it has no `Debug`.
#[derive(Clone, Default)]
pub struct RedisSettings {
    /// `redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]`, or `rediss://` for TLS.
    pub url: String,
    /// Replaces the URL's password.
    pub password: Option<String>,
    /// PEM certificates that replace the system's roots.
    pub ca: Option<Vec<u8>>,
}

pub struct Redis {
    state: watch::Sender<State>,
    connector: AbortHandle,
}

#[derive(Clone)]
enum State {
    /// Commands wait for the outcome.
    Connecting,
    Up(Arc<MultiplexedConnection>),
    /// Commands fail with this cause.
    Down(String),
}

impl Redis {
    /// Checks the settings, and starts connecting on `runtime`. Errors never quote the URL.
    pub fn start(settings: &RedisSettings, runtime: &Handle) -> Result<Self, &'static str> {
        let (client, state) = (client(settings)?, watch::Sender::new(State::Connecting));
        let connector = runtime.spawn(keep_connected(client, state.clone())).abort_handle();
        Ok(Self { state, connector })
    }

    /// The command must be safe to send twice: a connection that the server has closed is noticed only on use.
    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        let mut used = None;
        let attempts = async {
            let mut is_retry = false;
            loop {
                let connection = used.insert(self.connection().await?);
                match command.query_async(&mut MultiplexedConnection::clone(connection)).await {
                    Ok(answer) => return Ok(answer),
                    Err(error) if needs_new_connection(&error) && !is_retry => {
                        self.give_up(connection, State::Connecting);
                        is_retry = true;
                    }
                    Err(error) => return Err(describe(&error)),
                }
            }
        };
        let outcome = timeout(TIMEOUT, attempts).await.unwrap_or_else(|_| {
            used.iter().for_each(|connection| self.give_up(connection, State::Down(late())));
            Err(late())
        });
        outcome.map_err(Error::Unavailable)
    }

    async fn connection(&self) -> Result<Arc<MultiplexedConnection>, String> {
        let mut states = self.state.subscribe();
        match states.wait_for(|state| !matches!(state, State::Connecting)).await.as_deref() {
            Ok(State::Up(connection)) => Ok(connection.clone()),
            Ok(State::Down(cause)) => Err(cause.clone()),
            _ => Err("there is no connection".into()),
        }
    }

    /// Has a new connection made, unless another command has already done so.
    fn give_up(&self, connection: &Arc<MultiplexedConnection>, next: State) {
        self.state.send_if_modified(|state| {
            let is_current = matches!(state, State::Up(current) if Arc::ptr_eq(current, connection));
            if is_current {
                *state = next;
            }
            is_current
        });
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.connector.abort();
    }
}

#[async_trait]
impl Backend for Redis {
    async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        self.run(redis::cmd("GET").arg(&key.name)).await
    }

    async fn swap(&self, key: &Key, expected: Option<&[u8]>, new: Option<Write<'_>>) -> Result<bool, Error> {
        let Write { value, lifetime } = new.unwrap_or(Write { value: &[], lifetime: Duration::ZERO });
        let milliseconds = u64::try_from(lifetime.as_millis()).unwrap_or(u64::MAX).max(1);
        let mut command = redis::cmd("EVAL");
        command.arg(SWAP).arg(3).arg(&key.name);
        command.arg(format!("{}:expiries", key.partition)).arg(format!("{}:weights", key.partition));
        command.arg(expected.unwrap_or_default()).arg(value);
        command.arg(milliseconds).arg(key.weight(value)).arg(key.table.capacity);
        match self.run::<i64>(&command).await? {
            -1 => Err(key.full()),
            swapped => Ok(swapped == 1),
        }
    }
}

fn client(settings: &RedisSettings) -> Result<Client, &'static str> {
    const FORM: &str = "must have the form redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS";
    let url = settings.url.as_str();
    if !["redis://", "rediss://"].iter().any(|scheme| url.starts_with(scheme)) || url.contains(['?', '#']) {
        return Err(FORM);
    }
    let info = url.into_connection_info().map_err(|_| FORM)?;
    let mut login = info.redis_settings().clone().set_skip_set_lib_name();
    if let Some(password) = &settings.password {
        login = login.set_password(password);
    }
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30));
    let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keepalive);
    let info = info.set_redis_settings(login).set_tcp_settings(tcp);
    match &settings.ca {
        None => Client::open(info).map_err(|_| FORM),
        Some(_) if !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) => Err("must be rediss:// to use a CA file"),
        Some(ca) => Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(ca.clone()) })
            .map_err(|_| "has a CA file that is not PEM certificates"),
    }
}

async fn keep_connected(client: Client, state: watch::Sender<State>) {
    let (mut pause, mut logged) = (FIRST_PAUSE, None);
    loop {
        match timeout(TIMEOUT, connect(&client)).await.map_err(|_| late()).and_then(|it| it.map_err(|it| describe(&it)))
        {
            Ok(connection) => {
                tracing::info!("connected to the store");
                (pause, logged) = (FIRST_PAUSE, None);
                state.send_replace(State::Up(Arc::new(connection)));
                state.subscribe().wait_for(|state| !matches!(state, State::Up(_))).await.ok();
            }
            Err(cause) => {
                if logged.replace(cause.clone()).as_ref() != Some(&cause) {
                    tracing::warn!(cause, "cannot connect to the store");
                }
                state.send_replace(State::Down(cause));
                // The jitter keeps replicas from coming back all at once.
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                pause = (2 * pause).min(LONGEST_PAUSE);
            }
        }
    }
}

async fn connect(client: &Client) -> Result<MultiplexedConnection, RedisError> {
    let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
    redis::cmd("PING").exec_async(&mut connection).await?;
    // A server may forbid INFO, which is no reason not to use it.
    let info: String = redis::cmd("INFO").arg("memory").query_async(&mut connection).await.unwrap_or_default();
    let policy = info.lines().find_map(|line| line.strip_prefix("maxmemory_policy:"));
    if let Some(policy) = policy.filter(|policy| *policy != "noeviction") {
        tracing::warn!(policy, "the store may evict records; set its maxmemory-policy to noeviction");
    }
    Ok(connection)
}

/// After a failover, the old connection leads to a replica, and the server's name to the new primary.
fn needs_new_connection(error: &RedisError) -> bool {
    error.is_io_error() || error.is_unrecoverable_error() || error.code() == Some("READONLY")
}

/// A server's own error text can quote the command, and so the password. Only its code is kept.
fn describe(error: &RedisError) -> String {
    match error.code() {
        Some(code) => format!("it answered {code}"),
        None if error.is_io_error() => error.to_string(),
        None => error.category().into(),
    }
}

fn late() -> String {
    format!("no answer within {TIMEOUT:?}")
}
