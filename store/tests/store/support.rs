//! Stores for tests, and a real Redis on loopback.

use std::{
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};

use mcpgate_store::{Backend, Keyring, Redis, RedisSettings, Store, Table};
use tokio::runtime::Handle;

pub static NOTES: Table = Table { name: "notes", capacity: 1 << 20, durable: false };
pub static ACCOUNTS: Table = Table { name: "accounts", capacity: 1 << 20, durable: true };

pub const MINUTE: Duration = Duration::from_secs(60);

pub fn keyring(keys: &[&str]) -> Keyring {
    Keyring::new(keys.iter().map(|key| key.as_bytes())).unwrap()
}

/// A replica with these session keys.
pub fn replica(backend: &Arc<dyn Backend>, keys: &[&str]) -> Store {
    let store = Store::new(backend.clone());
    store.set_keys(keyring(keys));
    store
}

pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < MINUTE, "the condition never held");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub fn connect(settings: &RedisSettings) -> Arc<dyn Backend> {
    Arc::new(Redis::start(settings, &Handle::current()).unwrap())
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub struct RedisServer {
    pub port: u16,
    process: Child,
    _folder: tempfile::TempDir,
}

impl RedisServer {
    pub async fn start(port: u16, arguments: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]).args(arguments);
        let process = command.current_dir(&folder).stdout(Stdio::null()).spawn().expect("redis-server is installed");
        let server = Self { port, process, _folder: folder };
        eventually(async || TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        server
    }

    pub fn settings(&self) -> RedisSettings {
        RedisSettings { url: format!("redis://127.0.0.1:{}", self.port), ..<_>::default() }
    }

    /// Runs a command as someone with direct access to the server.
    pub fn run<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = redis::Client::open(self.settings().url).unwrap().get_connection().unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
