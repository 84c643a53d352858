//! Several backends behind one route.

use std::time::Duration;

use crate::support::*;

struct Pair {
    one: Server,
    two: Server,
    resources: Resources,
    replicas: [Running; 2],
}

impl Pair {
    async fn new() -> Self {
        let (one, two) = (Server::start(mcp).await, Server::start(mcp).await);
        let mut resources = Resources::new(&one);
        resources.route["backends"] =
            json!([{"name": "one", "url": one.url("/mcp")}, {"name": "two", "url": two.url("/mcp")}]);
        resources.policy = allowing(&["*_ok", "*_a"]);
        let replicas =
            [(); 2].map(|()| resources.start_with(|options| options.limits.fanout_timeout = Duration::from_secs(2)));
        Self { one, two, resources, replicas }
    }

    fn forget(&self) {
        self.one.take();
        self.two.take();
    }
}

fn offering(uris: &'static [&str], template: &'static str) -> impl Fn(&Seen) -> Answer {
    move |seen| match seen.method() {
        "resources/list" => {
            seen.result(json!({"resources": uris.iter().map(|uri| json!({"uri": uri})).collect::<Vec<_>>()}))
        }
        "resources/templates/list" => seen.result(json!({"resourceTemplates": [{"uriTemplate": template}]})),
        _ => mcp(seen),
    }
}

#[tokio::test]
async fn a_session_has_the_lowest_version_and_all_capabilities() {
    let pair = Pair::new().await;
    pair.two.script(|seen| {
        let capabilities = json!({"resources": {"subscribe": true}, "logging": {}, "tasks": {"list": {}}});
        seen.result(json!({"protocolVersion": "2025-03-26", "capabilities": capabilities, "instructions": "Be brief."}))
    });
    let result = pair.replicas[0].rpc("initialize", json!({"protocolVersion": "2025-11-25"})).await.result();
    assert_eq!(result["protocolVersion"], "2025-03-26");
    assert_eq!(result["capabilities"]["resources"], json!({"subscribe": true, "listChanged": true}));
    assert_eq!((&result["capabilities"]["logging"], &result["capabilities"]["tasks"]), (&json!({}), &json!({})));
    assert!(result["instructions"].as_str().unwrap().contains("Be brief."));
    let seen = pair.one.take();
    assert_eq!(seen.iter().map(Seen::method).collect::<Vec<_>>(), ["initialize", "DELETE", "initialize"]);
    assert_eq!(seen[2].json["params"]["protocolVersion"], "2025-03-26");
}

#[tokio::test]
async fn a_stateless_client_gets_the_common_versions_or_is_made_to_fall_back() {
    let pair = Pair::new().await;
    pair.one.script(|seen| seen.result(json!({"supportedVersions": ["2027-01-01", "2026-07-28"], "tools": []})));
    pair.two.script(|seen| seen.result(json!({"supportedVersions": ["2026-07-28"], "tools": []})));
    assert_eq!(
        pair.replicas[0].rpc("server/discover", json!({})).stateless().await.result()["supportedVersions"],
        json!(["2026-07-28"])
    );
    let list = pair.replicas[0].list().stateless().await.result();
    assert_eq!(list, json!({"tools": [], "resultType": "complete", "cacheScope": "private", "ttlMs": 0}));
    for (code, expected) in [(-32000, -32600), (-32022, -32022)] {
        pair.two.script(move |seen| seen.error(400, code, "no"));
        for method in ["server/discover", "tools/list"] {
            assert_eq!(pair.replicas[0].rpc(method, json!({})).stateless().await.error(), (400, expected));
        }
    }
}

#[tokio::test]
async fn lists_are_merged_in_order_with_cursors_that_any_replica_follows() {
    let pair = Pair::new().await;
    pair.one.script(|seen| match seen.json["params"]["cursor"].as_str() {
        None => seen.result(json!({"tools": [{"name": "ok", "n": 1}], "nextCursor": "more"})).after(0.1),
        Some(_) => seen.result(json!({"tools": [{"name": "a"}, {"name": "secret"}]})),
    });
    let first = pair.replicas[0].list().await;
    assert_eq!(first.result()["tools"], json!([{"name": "one_ok", "n": 1}, {"name": "two_ok"}]));
    let cursor = json!({"cursor": first.result()["nextCursor"]});
    assert_eq!(
        pair.replicas[1].rpc("tools/list", cursor.clone()).await.result(),
        json!({"tools": [{"name": "one_a"}]})
    );
    assert_eq!(pair.replicas[1].rpc("prompts/list", cursor).await.error(), (200, -32602));
    pair.one.script(|seen| seen.error(200, -32601, "Method not found"));
    assert_eq!(pair.replicas[0].rpc("prompts/list", json!({})).await.names(), ["two_ok"]);
}

#[tokio::test]
async fn a_name_goes_to_its_backend_without_its_prefix() {
    let pair = Pair::new().await;
    let gateway = &pair.replicas[0];
    gateway.call("two_ok").header("mcp-name", "two_ok").await.result();
    gateway.rpc("completion/complete", json!({"ref": {"type": "ref/prompt", "name": "two_ok"}})).await.result();
    for name in ["ok", "two_secret", "three_ok"] {
        assert_eq!(gateway.call(name).await.error(), (200, -32602));
    }
    let seen = pair.two.take();
    assert_eq!(
        (seen.len(), &seen[0].json["params"]["name"], seen[0].header("mcp-name")),
        (2, &json!("ok"), Some("ok"))
    );
    assert_eq!(seen[1].json["params"]["ref"]["name"], "ok");
    assert!(pair.one.take().is_empty());
}

#[tokio::test]
async fn a_single_backend_can_have_a_prefix_too() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.backend()["prefix"] = json!("files/");
    resources.policy = allowing(&["files/ok"]);
    let gateway = resources.start();
    assert_eq!(gateway.list().await.names(), ["files/ok"]);
    assert_eq!(gateway.call("files/ok").await.result()["params"]["name"], "ok");
    assert_eq!(gateway.call("ok").await.error(), (200, -32602));
}

#[tokio::test]
async fn a_uri_that_two_backends_claim_is_judged_for_the_one_that_serves_it() {
    let mut pair = Pair::new().await;
    pair.one.script(offering(&["file:///pub/both", "file:///pub/one"], "file:///pub/a/{x}"));
    pair.two.script(offering(&["file:///pub/both", "file:///pub/a/listed"], "file:///pub/b/{x}"));
    let read =
        |gateway: &Running, uri: &str| gateway.rpc("resources/read", json!({"uri": format!("file:///pub/{uri}")}));
    for (uri, server) in
        [("both", &pair.one), ("a/listed", &pair.two), ("a/1", &pair.one), ("b/1", &pair.two), ("unknown", &pair.one)]
    {
        pair.forget();
        read(&pair.replicas[0], uri).await.result();
        assert_eq!(server.last().method(), "resources/read", "{uri}");
    }
    let list = |gateway: &Running| gateway.rpc("resources/list", json!({}));
    assert_eq!(list(&pair.replicas[1]).await.names(), ["file:///pub/both", "file:///pub/one", "file:///pub/a/listed"]);

    pair.resources.policy["rules"][0]["backends"] = json!(["two"]);
    let gateway = pair.resources.start();
    assert_eq!(list(&gateway).await.names(), ["file:///pub/a/listed"]);
    assert_eq!(read(&gateway, "both").await.error(), (200, -32602));
}

#[tokio::test]
async fn a_servers_request_is_answered_to_that_server_through_any_replica() {
    let pair = Pair::new().await;
    let session = pair.replicas[0].session().await;
    let mut stream = pair.replicas[0].http("GET", "/mcp").session(&session).open().await;
    let send = |message: Value| pair.replicas[1].post(message).session(&session);
    for (server, other) in [(&pair.one, &pair.two), (&pair.two, &pair.one)] {
        pair.forget();
        server.feed_message(
            json!({"jsonrpc": "2.0", "id": 0, "method": "roots/list", "params": {"_meta": {"progressToken": 5}}}),
        );
        let request = stream.message().await.unwrap();
        let progress = json!({"progressToken": request["params"]["_meta"]["progressToken"]});
        assert_eq!(
            send(json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": progress})).await.status,
            202
        );
        assert_eq!(send(json!({"jsonrpc": "2.0", "id": request["id"], "result": {}})).await.status, 202);
        let seen = server.take();
        assert_eq!((&seen[0].json["params"]["progressToken"], &seen[1].json["id"]), (&json!(5), &json!(0)));
        assert_eq!(seen[1].header("mcp-session-id"), Some("backend-session"));
        assert!(other.take().is_empty());
        server.feed_message(json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 0}}));
        assert_eq!(stream.message().await.unwrap()["params"]["requestId"], request["id"]);
    }
    assert_eq!(send(json!({"jsonrpc": "2.0", "id": 0, "result": {}})).await.status, 400);
    assert_eq!(
        send(json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}})).await.status,
        202
    );
    assert_eq!(pair.two.methods(), ["notifications/cancelled"]);
}

#[tokio::test]
async fn tasks_and_broken_streams_lead_back_to_their_backend() {
    let pair = Pair::new().await;
    let session = pair.replicas[0].session().await;
    pair.two.script(|seen| {
        Answer::sse().chunks([format!("id: e1\ndata: {}\n\n", seen.reply(json!({"task": {"taskId": "t1"}})))])
    });
    let created = pair.replicas[0].call("two_ok").session(&session).await;
    let event = created.text.lines().find_map(|line| line.strip_prefix("id: ")).unwrap();
    pair.forget();
    pair.replicas[1].rpc("tasks/get", created.result()["task"].clone()).session(&session).await.result();
    pair.replicas[1].http("GET", "/mcp").session(&session).header("last-event-id", event).await.result();
    let seen = pair.two.take();
    assert_eq!((&seen[0].json["params"]["taskId"], seen[1].header("last-event-id")), (&json!("t1"), Some("e1")));
    assert!(pair.one.take().is_empty());
}

#[tokio::test]
async fn a_listen_stream_is_split_among_the_backends_and_merged_again() {
    let pair = Pair::new().await;
    pair.one.script(offering(&["file:///pub/1"], "a:{x}"));
    pair.two.script(offering(&["file:///pub/2"], "b:{x}"));
    let filter = json!({"toolsListChanged": true, "resourceSubscriptions": ["file:///pub/1", "file:///pub/2"]});
    let mut stream = pair.replicas[0].listen(filter.clone()).open().await;
    assert_eq!(stream.message().await.unwrap()["params"]["notifications"], filter);
    for (server, uri) in [(&pair.one, "file:///pub/1"), (&pair.two, "file:///pub/2")] {
        assert_eq!(server.last().json["params"]["notifications"]["resourceSubscriptions"], json!([uri]));
        server.feed_message(
            json!({"jsonrpc": "2.0", "method": "notifications/resources/updated", "params": {"uri": uri}}),
        );
        assert_eq!(stream.message().await.unwrap()["params"]["uri"], uri);
    }
}

#[tokio::test]
async fn a_slow_backend_is_left_out_and_its_calls_fail_at_once_until_it_returns() {
    let pair = Pair::new().await;
    let gateway = &pair.replicas[0];
    pair.one.script(|seen| mcp(seen).after(60.0));
    assert_eq!(gateway.list().await.names(), ["two_ok"]);
    assert_eq!(gateway.call("one_ok").await.error(), (503, -32603));
    gateway.call("two_ok").await.result();
    assert!(
        gateway
            .admin("/metrics")
            .await
            .text
            .contains(r#"mcpgate_backend_failures_total{route="team/route",backend="one",cause="timeout"}"#)
    );
    eventually(async || gateway.call("one_ok").await.status == 504).await;
    assert_eq!(pair.one.methods(), ["tools/list", "ping"]);
    pair.one.script(mcp);
    eventually(async || gateway.call("one_ok").await.status == 200).await;
    eventually(async || gateway.list().await.names() == ["one_ok", "two_ok"]).await;
}

#[tokio::test]
async fn a_long_list_or_one_slow_answer_does_not_take_a_backend_from_others() {
    let pair = Pair::new().await;
    pair.one.script(|seen| match (seen.method(), seen.json["params"]["cursor"].as_str().map_or(0, str::len)) {
        ("resources/list", page @ ..5) => {
            seen.result(json!({"resources": [], "nextCursor": "x".repeat(page + 1)})).after(0.5)
        }
        ("prompts/list", _) => mcp(seen).after(60.0),
        _ => mcp(seen),
    });
    let gateway = &pair.replicas[0];
    gateway.rpc("resources/read", json!({"uri": "file:///pub/ok"})).await.result();
    assert_eq!(pair.one.last().method(), "resources/read");
    let slow = tokio::spawn(gateway.rpc("prompts/list", json!({})).into_future());
    while !slow.is_finished() {
        gateway.call("one_ok").await.result();
        pause(0.1).await;
    }
    gateway.call("one_ok").await.result();
}

#[tokio::test]
async fn a_backends_stream_is_resumed_where_it_ended() {
    let pair = Pair::new().await;
    let mut stream = pair.replicas[0].http("GET", "/mcp").session(&pair.replicas[0].session().await).open().await;
    pair.forget();
    pair.one.feed("id: 41\ndata:\n\n");
    stream.event().await.unwrap();
    pair.one.end_feeds();
    eventually(async || pair.one.open_feeds() == 1).await;
    assert_eq!(pair.one.last().header("last-event-id"), Some("41"));
}

#[tokio::test]
async fn a_backend_joins_a_session_that_began_without_it_or_that_it_has_lost() {
    let mut pair = Pair::new().await;
    pair.one.stop().await;
    let session = pair.replicas[0].session().await;
    let mut stream = pair.replicas[0].http("GET", "/mcp").session(&session).open().await;
    assert_eq!(pair.replicas[0].list().session(&session).await.names(), ["two_ok"]);
    assert_eq!(pair.replicas[0].call("one_ok").session(&session).await.status, 502);
    pair.one.resume().await;
    assert_eq!(stream.message().await.unwrap()["method"], "notifications/tools/list_changed");
    drop(stream);

    pair.replicas[1].call("one_ok").session(&session).await.result();
    pair.one.script(|seen| match (seen.method(), seen.header("mcp-session-id")) {
        ("initialize", _) => seen.result(json!({"protocolVersion": "2025-11-25"})).header("mcp-session-id", "second"),
        (_, Some("second")) => mcp(seen),
        _ => Answer::empty(404),
    });
    pair.forget();
    pair.replicas[1].call("one_ok").session(&session).await.result();
    let seen = pair.one.take();
    assert_eq!(
        seen.iter().map(Seen::method).collect::<Vec<_>>(),
        ["tools/call", "initialize", "notifications/initialized", "tools/call"]
    );
    assert_eq!(seen[1].json["params"]["clientInfo"]["name"], "test");
}

#[tokio::test]
async fn a_session_that_was_ended_stays_ended_on_every_replica() {
    let pair = Pair::new().await;
    let session = pair.replicas[0].session().await;
    assert_eq!(pair.replicas[0].http("DELETE", "/mcp").session(&session).await.status, 200);
    for server in [&pair.one, &pair.two] {
        assert_eq!(server.last().method(), "DELETE");
        server.script(|seen| if seen.method() == "initialize" { mcp(seen) } else { Answer::empty(404) });
    }
    for replica in &pair.replicas {
        assert_eq!(replica.call("one_ok").session(&session).await.status, 404);
        assert_eq!(replica.list().session(&session).await.status, 404);
    }
    assert!(!pair.one.methods().contains(&"initialize".into()));
}

#[tokio::test]
async fn a_backend_that_answers_404_to_a_get_keeps_its_session() {
    let pair = Pair::new().await;
    pair.one.script(|seen| if seen.method() == "GET" { Answer::empty(404) } else { mcp(seen) });
    let session = pair.replicas[0].session().await;
    pair.forget();
    assert_eq!(pair.replicas[0].http("GET", "/mcp").session(&session).open().await.status, 200);
    assert_eq!(pair.one.methods(), ["GET", "ping"]);
}

#[tokio::test]
async fn a_lists_parameters_reach_each_backend_and_an_error_of_them_all_reaches_the_client() {
    let pair = Pair::new().await;
    let params = json!({"vendor": [1], "_meta": {"traceparent": "t"}});
    pair.replicas[0].rpc("tools/list", params.clone()).await.result();
    assert_eq!(pair.two.last().json["params"], params);

    let set_level = || pair.replicas[0].rpc("logging/setLevel", json!({"level": "loud"}));
    pair.one.script(|seen| seen.error(200, -32602, "No such level"));
    assert_eq!(set_level().await.result(), json!({}));
    pair.two.script(|seen| seen.error(200, -32601, "Method not found"));
    assert_eq!(set_level().await.error(), (200, -32602));
}
