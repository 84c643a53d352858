//! The memory budget, and the limits that keep a request's memory in proportion to its size.

use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::support::*;

const MIB: usize = 1 << 20;

/// A caller's share of the pool for large requests is 4 MiB, which a body of 2 MiB fills. The pool has three shares.
fn with_small_budget(resources: &Resources) -> Running {
    resources.start_with(|options| {
        options.limits.max_buffered_bytes = 16 * MIB;
        (options.limits.fanout_timeout, options.limits.body_timeout) = (PATIENCE, 4 * PATIENCE);
    })
}

/// Over HTTP/2, which does not wait for room.
fn call_of(gateway: &Running, caller: &str, bytes: usize) -> Call {
    let params = json!({"name": "ok", "arguments": {"text": "x".repeat(bytes)}});
    gateway.rpc("tools/call", params).token(&token(caller)).http2()
}

/// Fills a caller's share with a request whose body does not come.
async fn fill_share(gateway: &Running, caller: &str) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.gateway.address()).await.unwrap();
    let head = format!(
        "POST /mcp HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n",
        token(caller),
        2 * MIB
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    eventually(async || call_of(gateway, caller, MIB / 4).await.status == 503).await;
    stream
}

fn long_list(seen: &Seen) -> Value {
    seen.reply(json!({"tools": [{"name": "ok", "description": "x".repeat(MIB)}]}))
}

#[tokio::test]
async fn one_caller_cannot_hold_the_budget_and_small_calls_go_on_when_it_is_full() {
    let backend = Server::start(mcp).await;
    let gateway = with_small_budget(&Resources::new(&backend));
    let mut held = vec![fill_share(&gateway, "alice").await];
    assert_eq!(call_of(&gateway, "bob", MIB).await.status, 200);

    held.extend([fill_share(&gateway, "bob").await, fill_share(&gateway, "carol").await]);
    backend.take();
    let refused = call_of(&gateway, "dave", MIB).await;
    assert_eq!((refused.status, refused.header("retry-after")), (503, Some("1")));
    assert!(refused.text.contains("--max-buffered-bytes") && backend.take().is_empty(), "{refused:?}");
    for (caller, bytes) in [("alice", 10), ("alice", 50_000), ("dave", 50_000)] {
        assert_eq!(call_of(&gateway, caller, bytes).await.status, 200);
    }

    held.clear();
    eventually(async || call_of(&gateway, "alice", 3 * MIB).await.status == 200).await;
}

#[tokio::test]
async fn a_large_request_waits_its_turn() {
    let backend = Server::start(mcp).await;
    let gateway = with_small_budget(&Resources::new(&backend));
    let held = fill_share(&gateway, "alice").await;
    backend.take();
    let call = gateway.rpc("tools/call", json!({"name": "ok", "arguments": {"text": "x".repeat(MIB)}}));
    let (reply, ()) = tokio::join!(async { call.token(&token("alice")).await }, async {
        pause(0.5).await;
        assert!(backend.take().is_empty());
        drop(held);
    });
    assert_eq!(reply.status, 200, "{reply:?}");
}

#[tokio::test]
async fn lists_are_held_within_the_budget_in_every_framing() {
    let framings: [fn(&Seen) -> Answer; 2] =
        [|seen| Answer::json(long_list(seen)), |seen| Answer::sse().chunks([format!("data: {}\n\n", long_list(seen))])];
    let cases = [false, true].into_iter().flat_map(|merged| framings.map(|framing| (merged, framing)));
    let checks = cases.map(async |(merged, framing)| {
        let script = move |seen: &Seen| if seen.method() == "tools/list" { framing(seen) } else { mcp(seen) };
        let (one, two) = (Server::start(script).await, Server::start(script).await);
        let mut resources = Resources::new(&one);
        if merged {
            resources.merge_with(&two);
            resources.policy = allowing(&["*"]);
            resources.route["backends"][0]["prefix"] = "".into();
        }
        let gateway = with_small_budget(&resources);
        let list = || gateway.list().stateless().token(&token("alice"));
        let held = fill_share(&gateway, "alice").await;
        let refused = list().await;
        assert!(refused.text.contains("--max-buffered-bytes"), "{}", refused.status);
        drop(held);
        eventually(async || list().await.text.len() > MIB).await;
        // Room that was not given back would fill the share.
        for _ in 0..3 {
            assert_eq!(list().await.names().len(), if merged { 2 } else { 1 });
        }
    });
    futures_util::future::join_all(checks).await;
}

#[tokio::test]
async fn what_would_take_many_times_its_size_is_refused_with_a_limit() {
    let (one, two) = (Server::start(mcp).await, Server::start(mcp).await);
    let mut resources = Resources::new(&one);
    resources.merge_with(&two);
    let gateway = resources.start();
    let keys: serde_json::Map<_, _> = (0..1001).map(|key| (key.to_string(), json!(0))).collect();
    let (long, client) = ("x".repeat(300_000), "io.modelcontextprotocol/clientInfo");
    for (call, limit) in [
        (gateway.listen(json!({"resourceSubscriptions": vec![""; 100_000]})), "1000"),
        (gateway.listen(json!({"taskIds": vec![""; 100_000]})), "1000"),
        (gateway.rpc("ping", keys.clone().into()), "1000"),
        (gateway.rpc("ping", json!({"_meta": keys})), "1000"),
        (gateway.post(json!({"jsonrpc": "2.0", "id": long, "method": "ping"})), "16384"),
        (gateway.rpc("tools/list", json!({"padding": long})), "262144"),
        (gateway.listen(json!({"padding": long})), "262144"),
        (gateway.rpc("resources/read", json!({"uri": "a:b", "_meta": {client: {"name": long}}})), "262144"),
    ] {
        let reply = call.await;
        assert!([400, 413].contains(&reply.status) && reply.text.contains(&format!("limit of {limit}")), "{reply:?}");
    }
    assert!(one.take().is_empty() && two.take().is_empty());
}

#[tokio::test]
async fn arguments_may_have_many_keys_but_none_twice() {
    let (backend, gateway) = standard().await;
    let keys: String = (0..50_000).map(|key| format!(r#""{key}":0,"#)).collect();
    let call = |last: &str| {
        let params = format!(r#"{{"name":"ok","arguments":{{{keys}"{last}":0}}}}"#);
        gateway.post(format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}"#))
    };
    assert_eq!(call("last").await.status, 200);
    let repeated = call(r"\u00377").await;
    assert!(repeated.status == 400 && repeated.text.contains(r#"\"77\" is repeated"#), "{repeated:?}");
    assert_eq!(backend.take().len(), 1);
}
