//! Streams that stay open.

use crate::support::*;

fn updated(uri: &str) -> Value {
    json!({"jsonrpc": "2.0", "method": "notifications/resources/updated", "params": {"uri": uri}})
}

#[tokio::test]
async fn a_revoked_grant_refuses_the_next_call_and_tells_open_streams() {
    let (backend, gateway) = standard().await;
    let session = gateway.session().await;
    let mut old = gateway.http("GET", "/mcp").session(&session).open().await;
    let mut new = gateway.listen(json!({"promptsListChanged": true})).open().await;
    assert_eq!(new.message().await.unwrap()["params"]["notifications"], json!({"promptsListChanged": true}));
    gateway.call("ok").session(&session).await.result();

    let mut resources = Resources::new(&backend);
    resources.policy = allowing(&["a"]);
    gateway.apply(&resources);
    assert_eq!(gateway.call("ok").session(&session).await.error(), (200, -32602));
    for list in ["tools", "prompts", "resources"] {
        assert_eq!(old.message().await.unwrap()["method"], format!("notifications/{list}/list_changed"));
    }
    let meta = json!({"_meta": {"io.modelcontextprotocol/subscriptionId": 1}});
    assert_eq!(
        new.message().await.unwrap(),
        json!({"jsonrpc": "2.0", "method": "notifications/prompts/list_changed", "params": meta})
    );

    resources.route["allowedOrigins"] = json!(["https://app.example.com"]);
    gateway.apply(&resources);
    backend.feed_message(updated("file:///pub/a"));
    assert_eq!(
        old.message().await,
        Some(updated("file:///pub/a")),
        "a change that leaves the lists alone is not announced"
    );
}

#[tokio::test]
async fn updates_are_judged_by_the_rules_of_the_moment() {
    let (backend, gateway) = standard().await;
    let mut stream = gateway.listen(json!({"resourceSubscriptions": ["file:///pub/a"]})).open().await;
    stream.message().await.unwrap();
    let mut resources = Resources::new(&backend);
    resources.policy["rules"][0]["resources"] = json!(["file:///pub/b"]);
    gateway.apply(&resources);
    for uri in ["file:///secret", "file:///pub/a", "file:///pub/b"] {
        backend.feed_message(updated(uri));
    }
    assert_eq!(stream.message().await, Some(updated("file:///pub/b")));
}

#[tokio::test]
async fn a_long_call_is_neither_cut_nor_buffered() {
    let backend =
        Server::start(|seen| if seen.method() == "tools/call" { Answer::sse().fed().after(1.5) } else { mcp(seen) })
            .await;
    let gateway = Resources::new(&backend).start_with(|options| {
        let short = std::time::Duration::from_secs(1);
        let limits = &mut options.limits;
        (limits.backend_timeout, limits.idle_timeout, limits.write_timeout) = (short, short, short);
    });
    let (mut call, mut idle) = (gateway.call("ok").open().await, gateway.http("GET", "/mcp").open().await);
    pause(3.0).await;
    for text in [":\r\n", "id: 4\r\ndata: {\"jsonrpc\":\"2.0\",\"id\":0,\"method\":\"elicitation/create\"}\r\n\r\n"] {
        backend.feed(text);
        assert_eq!(call.chunk().await.unwrap().unwrap(), text);
        assert_eq!(idle.chunk().await.unwrap().unwrap(), text);
    }
}

#[tokio::test]
async fn an_expiring_token_ends_its_streams_cleanly_but_not_its_call() {
    let (backend, gateway) =
        behind(|seen| if seen.method() == "tools/call" { Answer::sse().fed() } else { mcp(seen) }).await;
    let mut claims = claims("alice");
    claims["exp"] = json!(now() + 3);
    let token = KEY.sign(&claims);
    let mut call = gateway.call("ok").token(&token).open().await;
    let (old, new) =
        (gateway.http("GET", "/mcp").token(&token).open().await, gateway.listen(json!({})).token(&token).open().await);
    let (old, new) = (old.finish().await, new.finish().await);
    assert_eq!((old.status, old.broken, &new.result()["resultType"]), (200, false, &json!("complete")));
    backend.feed_message(json!({"jsonrpc": "2.0", "id": 1, "result": {"content": []}}));
    assert_eq!(call.message().await.unwrap()["result"], json!({"content": []}));
}

#[tokio::test]
async fn a_stream_ends_when_its_route_stops_admitting_it() {
    let (backend, gateway) = standard().await;
    let changes: [fn(&mut Resources); 2] = [
        |it| it.auth["audiences"] = json!(["other"]),
        |it| it.policy["http"] = json!({"rules": ["request.method == 'POST'"]}),
    ];
    for change in changes {
        let mut resources = Resources::new(&backend);
        gateway.apply(&resources);
        let stream = gateway.http("GET", "/mcp").open().await;
        change(&mut resources);
        gateway.apply(&resources);
        let reply = stream.finish().await;
        assert_eq!((reply.status, reply.broken), (200, false));
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_closes_the_backends_stream() {
    let (backend, gateway) = behind(|_| Answer::sse().fed()).await;
    let stream = gateway.call("ok").open().await;
    assert_eq!(backend.open_feeds(), 1);
    drop(stream);
    eventually(async || backend.open_feeds() == 0).await;
}

#[tokio::test]
async fn a_quiet_stream_ends_when_its_key_is_withdrawn() {
    let (issuer, backend) = (Server::start(|_| Answer::json(KEY.jwks())).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    resources.auth["jwks"] = json!({"uri": issuer.url("/keys")});
    resources.auth["jwksCacheSeconds"] = json!(1);
    let gateway = resources.start();
    let stream = gateway.http("GET", "/mcp").open().await;
    issuer.script(|_| Answer::json(json!({"keys": []})));
    pause(10.0).await;
    let reply = stream.finish().await;
    assert_eq!((reply.text.as_str(), reply.broken), ("", false));
}

#[tokio::test]
async fn a_stream_is_watched_while_its_backend_holds_back_the_head() {
    let (backend, gateway) = behind(|seen| mcp(seen).after(6.0)).await;
    let mut stream = gateway.http("GET", "/mcp").open().await;
    let mut resources = Resources::new(&backend);
    resources.policy = allowing(&["a"]);
    gateway.apply(&resources);
    for list in ["tools", "prompts", "resources"] {
        assert_eq!(stream.message().await.unwrap()["method"], format!("notifications/{list}/list_changed"));
    }
    for uri in ["file:///secret", "file:///pub/a"] {
        backend.feed_message(updated(uri));
    }
    assert_eq!(stream.message().await, Some(updated("file:///pub/a")));

    backend.script(|seen| mcp(seen).after(600.0));
    let stream = gateway.http("GET", "/mcp").open().await;
    gateway.apply_config(&Default::default());
    assert!(!stream.finish().await.broken);
}
