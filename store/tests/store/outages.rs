//! Reaching Redis, and what happens when it is gone, frozen or full.

use std::time::Duration;

use futures_util::FutureExt;
use mcpgate_store::{Error, Redis, RedisSettings, Store};

use crate::support::*;

async fn write(store: &Store) -> Result<(), Error> {
    store.update(&NOTES.key("team", &["a"]), MINUTE, |_| 1).await
}

async fn write_with(settings: RedisSettings) -> Result<(), Error> {
    write(&replica(&connect(&settings), &["k"])).await
}

#[tokio::test]
async fn a_bad_url_is_refused_without_being_quoted() {
    let urls = ["http://:hunter2@127.0.0.1", "redis://:hunter2@", "unix:///hunter2", "redis://127.0.0.1/hunter2"];
    for url in urls.into_iter().chain(["rediss://127.0.0.1/#insecure", "hunter2"]) {
        let settings = RedisSettings { url: url.into(), ..<_>::default() };
        let error = Redis::start(&settings, &tokio::runtime::Handle::current()).err().expect(url);
        assert!(error.starts_with("must have the form") && !error.contains("hunter2"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn redis_may_start_late_restart_and_stop() {
    let port = free_port();
    let store =
        replica(&connect(&RedisSettings { url: format!("redis://127.0.0.1:{port}"), ..<_>::default() }), &["k"]);
    for _ in 0..2 {
        assert!(matches!(write(&store).await, Err(Error::Unavailable(_))));
        let server = RedisServer::start(port, &[]).await;
        eventually(async || write(&store).await.is_ok()).await;
        // A connection that the server closed while it was idle costs no request.
        assert!(server.run::<u8>(&["CLIENT", "KILL", "TYPE", "normal"]) >= 1);
        assert_eq!(write(&store).await, Ok(()));
    }
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn a_frozen_redis_fails_one_request_by_timeout_and_the_next_without_waiting() {
    let server = RedisServer::start(free_port(), &[]).await;
    let store = replica(&connect(&server.settings()), &["k"]);
    write(&store).await.unwrap();
    server.signal("STOP");
    let late = Err(Error::Unavailable("no answer within 2s".into()));
    assert_eq!(write(&store).await, late);
    assert_eq!(write(&store).now_or_never(), Some(late));
    server.signal("CONT");
    eventually(async || write(&store).await.is_ok()).await;
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn redis_takes_a_password_from_the_url_or_beside_it() {
    let server = RedisServer::start(free_port(), &["--requirepass", "p@ss/word"]).await;
    let with = |in_url: &str, password: Option<&str>| RedisSettings {
        url: format!("redis://{in_url}127.0.0.1:{}/1", server.port),
        password: password.map(Into::into),
        ca: None,
    };
    assert_eq!(write_with(with(":p%40ss%2Fword@", None)).await, Ok(()));
    assert_eq!(write_with(with("", Some("p@ss/word"))).await, Ok(()));
    assert!(write_with(with("", None)).await.is_err());
    let error = write_with(with(":hunter2@", None)).await.unwrap_err().to_string();
    assert!(error.contains("WRONGPASS") && !error.contains("hunter2"), "{error}");
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn redis_over_tls_is_verified() {
    let [ours, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let folder = tempfile::tempdir().unwrap();
    let [certificate, key] = ["certificate", "key"].map(|name| folder.path().join(name).display().to_string());
    std::fs::write(&certificate, ours.cert.pem()).unwrap();
    std::fs::write(&key, ours.signing_key.serialize_pem()).unwrap();
    let port = free_port().to_string();
    let tls =
        ["--tls-port", &port, "--tls-cert-file", &certificate, "--tls-key-file", &key, "--tls-auth-clients", "no"];
    let _server = RedisServer::start(free_port(), &tls).await;
    let trusting = |ca: Option<String>| RedisSettings {
        url: format!("rediss://127.0.0.1:{port}"),
        password: None,
        ca: ca.map(Into::into),
    };
    eventually(async || write_with(trusting(Some(ours.cert.pem()))).await.is_ok()).await;
    assert!(write_with(trusting(Some(other.cert.pem()))).await.is_err());
    assert!(write_with(trusting(None)).await.is_err());
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn every_key_in_redis_has_a_version_and_an_expiry() {
    let server = RedisServer::start(free_port(), &[]).await;
    let store = replica(&connect(&server.settings()), &["k"]);
    store.create(&ACCOUNTS.key("team", &["a"]), &1, MINUTE).await.unwrap();
    let _lock = store.lock(&NOTES.key("team", &["a"]), MINUTE, Duration::ZERO).await.unwrap();
    let keys: Vec<String> = server.run(&["KEYS", "*"]);
    assert_eq!(keys.len(), 9, "{keys:?}");
    for key in keys {
        assert!(key.starts_with("mcpgate:1:") && server.run::<i64>(&["PTTL", &key]) > 0, "{key}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn a_redis_that_is_out_of_memory_still_reads_and_removes() {
    let server = RedisServer::start(free_port(), &[]).await;
    let (store, key) = (replica(&connect(&server.settings()), &["k"]), NOTES.key("team", &["a"]));
    write(&store).await.unwrap();
    server.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(write(&store).await, Err(Error::Unavailable("it answered OOM".into())));
    assert_eq!(store.read(&key).await.unwrap().value, Some(1));
    assert_eq!(store.remove(&key).await, Ok(true));
}
