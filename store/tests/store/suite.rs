//! What every backend must do.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use mcpgate_store::{Backend, Error, Key, Store, Table, Write};

use crate::support::*;

macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod memory {
            $(#[tokio::test]
            async fn $test() {
                super::$test(std::sync::Arc::new(mcpgate_store::Memory::default())).await;
            })*
        }
        mod redis {
            use crate::support::{RedisServer, connect, free_port};
            $(#[tokio::test]
            #[ignore = "needs redis-server: e2e/run store"]
            async fn $test() {
                let server = RedisServer::start(free_port(), &[]).await;
                super::$test(connect(&server.settings())).await;
            })*
        }
    };
}

on_both!(
    a_write_succeeds_only_on_what_was_read,
    of_many_at_once_one_creates_and_one_removes,
    no_update_is_lost,
    records_expire,
    a_record_is_encrypted_and_opens_only_under_its_own_key,
    a_full_table_evicts_nothing_and_leaves_room_for_others,
    expired_records_give_their_room_back,
    a_record_has_a_size_limit,
    only_durable_records_outlive_their_session_key,
    replicas_agree_on_the_durable_key,
    a_lock_has_one_holder,
    a_lock_that_has_run_out_cannot_release_the_next,
);

static SMALL: Table = Table { name: "small", capacity: 4096, durable: false };

async fn text(store: &Store, key: &Key) -> Option<String> {
    store.read(key).await.unwrap().value
}

async fn a_write_succeeds_only_on_what_was_read(backend: Arc<dyn Backend>) {
    let (one, other, key) = (replica(&backend, &["k"]), replica(&backend, &["k"]), NOTES.key("team", &["a"]));
    assert_eq!(text(&one, &key).await, None);
    assert_eq!(one.create(&key, &"first", MINUTE).await, Ok(true));
    assert_eq!(other.create(&key, &"first", MINUTE).await, Ok(false));
    let entry = other.read::<String>(&key).await.unwrap();
    assert_eq!(other.replace(&entry, &"second".into(), MINUTE).await, Ok(true));
    assert_eq!(other.replace(&entry, &"third".into(), MINUTE).await, Ok(false));
    assert_eq!(text(&one, &key).await.unwrap(), "second");

    let entry = other.read::<String>(&key).await.unwrap();
    assert_eq!((one.remove(&key).await, one.remove(&key).await), (Ok(true), Ok(false)));
    assert_eq!(other.replace(&entry, &"back from the dead".into(), MINUTE).await, Ok(false));
}

async fn of_many_at_once_one_creates_and_one_removes(backend: Arc<dyn Backend>) {
    let (store, key) = (replica(&backend, &["k"]), NOTES.key("team", &["a"]));
    let winners = |results: Vec<Result<bool, Error>>| results.into_iter().filter(|it| it.clone().unwrap()).count();
    assert_eq!(winners(join_all((0..20).map(|_| store.create(&key, &(), MINUTE))).await), 1);
    assert_eq!(winners(join_all((0..20).map(|_| store.remove(&key))).await), 1);
}

async fn no_update_is_lost(backend: Arc<dyn Backend>) {
    let (store, key) = (replica(&backend, &["k"]), NOTES.key("team", &["a"]));
    let results = join_all((0..15).map(|_| store.update(&key, MINUTE, |count| count.unwrap_or(0) + 1))).await;
    assert_eq!(results, vec![Ok(()); 15]);
    assert_eq!(store.read(&key).await.unwrap().value, Some(15));
}

async fn records_expire(backend: Arc<dyn Backend>) {
    let (store, [brief, kept]) = (replica(&backend, &["k"]), ["brief", "kept"].map(|id| NOTES.key("team", &[id])));
    store.create(&kept, &"x", MINUTE).await.unwrap();
    store.create(&brief, &"x", Duration::from_millis(50)).await.unwrap();
    eventually(async || text(&store, &brief).await.is_none()).await;
    assert!(text(&store, &kept).await.is_some());
}

async fn a_record_is_encrypted_and_opens_only_under_its_own_key(backend: Arc<dyn Backend>) {
    let (store, key) = (replica(&backend, &["k"]), NOTES.key("team", &["alice", "x"]));
    assert!(key.as_str().starts_with("mcpgate:1:notes:team:") && !key.as_str().contains("alice"));
    store.create(&key, &"plain words", MINUTE).await.unwrap();
    let sealed = backend.get(&key).await.unwrap().unwrap();
    assert!(!String::from_utf8_lossy(&sealed).contains("plain words"));
    assert_eq!(text(&replica(&backend, &["another key"]), &key).await, None);

    let write = |value| Some(Write { value, lifetime: MINUTE });
    let id = ["alice", "x"];
    for other in [NOTES.key("team", &["alicex", ""]), NOTES.key("other", &id), SMALL.key("team", &id)] {
        assert_eq!(backend.swap(&other, None, write(&sealed)).await, Ok(true));
        assert_eq!(text(&store, &other).await, None);
    }
    let mut changed = sealed.clone();
    changed[20] ^= 1;
    assert_eq!(backend.swap(&key, Some(&sealed), write(&changed)).await, Ok(true));
    assert_eq!(text(&store, &key).await, None);
}

/// Writes records until the table is full, and returns their keys.
async fn fill(store: &Store, lifetime: Duration) -> Vec<Key> {
    let mut keys = Vec::new();
    loop {
        let key = SMALL.key("team", &[&keys.len().to_string()]);
        match store.create(&key, &"x", lifetime).await {
            Ok(_) if keys.len() < 100 => keys.push(key),
            result => {
                assert_eq!(result, Err(Error::Full { table: "small", capacity: 4096 }));
                return keys;
            }
        }
    }
}

async fn a_full_table_evicts_nothing_and_leaves_room_for_others(backend: Arc<dyn Backend>) {
    let store = replica(&backend, &["k"]);
    let keys = fill(&store, MINUTE).await;
    assert_eq!(keys.len(), 7);
    for key in &keys {
        assert!(text(&store, key).await.is_some());
        assert_eq!(store.update(key, MINUTE, |_| "y".to_owned()).await, Ok(()));
    }
    assert_eq!(store.create(&SMALL.key("other", &["a"]), &"x", MINUTE).await, Ok(true));
    assert_eq!(store.create(&NOTES.key("team", &["a"]), &"x", MINUTE).await, Ok(true));
    store.remove(&keys[0]).await.unwrap();
    assert_eq!(store.create(&SMALL.key("team", &["new"]), &"x", MINUTE).await, Ok(true));
}

async fn expired_records_give_their_room_back(backend: Arc<dyn Backend>) {
    let store = replica(&backend, &["k"]);
    store.create(&SMALL.key("team", &["kept"]), &"x", 10 * MINUTE).await.unwrap();
    let keys = fill(&store, Duration::from_secs(3)).await;
    eventually(async || text(&store, keys.last().unwrap()).await.is_none()).await;
    assert_eq!(fill(&store, MINUTE).await.len(), 6);
}

async fn a_record_has_a_size_limit(backend: Arc<dyn Backend>) {
    let (store, key) = (replica(&backend, &["k"]), NOTES.key("team", &["a"]));
    assert!(matches!(store.create(&key, &"x".repeat(256 << 10), MINUTE).await, Err(Error::TooLarge { .. })));
    assert_eq!(store.create(&key, &"x".repeat(255 << 10), MINUTE).await, Ok(true));
}

async fn only_durable_records_outlive_their_session_key(backend: Arc<dyn Backend>) {
    let (store, note, account) = (replica(&backend, &["a"]), NOTES.key("team", &["a"]), ACCOUNTS.key("team", &["a"]));
    store.create(&note, &"x", MINUTE).await.unwrap();
    store.create(&account, &"x", MINUTE).await.unwrap();
    for keys in [&["a", "b"][..], &["b", "a"], &["b"], &["b", "c"], &["c", "b"], &["c"]] {
        store.set_keys(keyring(keys));
        store.maintain().await.unwrap();
        assert_eq!(text(&store, &note).await.is_some(), keys.contains(&"a"));
    }
    // A replica whose key has nothing to do with ours reads nothing, and breaks nothing.
    let stranger = replica(&backend, &["z"]);
    stranger.maintain().await.unwrap();
    assert_eq!(text(&stranger, &account).await, None);
    assert!(text(&replica(&backend, &["c"]), &account).await.is_some());
}

async fn replicas_agree_on_the_durable_key(backend: Arc<dyn Backend>) {
    let stores = [replica(&backend, &["a", "b"]), replica(&backend, &["b", "a"])];
    let keys = ["0", "1"].map(|id| ACCOUNTS.key("team", &[id]));
    join_all(stores.iter().zip(&keys).map(|(store, key)| store.create(key, &"x", MINUTE))).await;
    assert_eq!(join_all(stores.iter().map(Store::maintain)).await, [Ok(()), Ok(())]);
    assert!(text(&stores[0], &keys[1]).await.is_some() && text(&stores[1], &keys[0]).await.is_some());
}

async fn a_lock_has_one_holder(backend: Arc<dyn Backend>) {
    let (one, other, key) = (replica(&backend, &["k"]), replica(&backend, &["k"]), NOTES.key("team", &["a"]));
    let lock = one.lock(&key, MINUTE, Duration::ZERO).await.unwrap();
    assert_eq!(other.lock(&key, MINUTE, Duration::from_millis(100)).await.err(), Some(Error::Contended));
    let (waited, ()) = tokio::join!(biased; other.lock(&key, MINUTE, MINUTE / 2), lock.release());
    assert!(waited.is_ok());
}

async fn a_lock_that_has_run_out_cannot_release_the_next(backend: Arc<dyn Backend>) {
    let (store, key) = (replica(&backend, &["k"]), NOTES.key("team", &["a"]));
    let old = store.lock(&key, Duration::from_millis(50), Duration::ZERO).await.unwrap();
    let _next = store.lock(&key, MINUTE, MINUTE).await.unwrap();
    old.release().await;
    assert_eq!(store.lock(&key, MINUTE, Duration::ZERO).await.err(), Some(Error::Contended));
}
