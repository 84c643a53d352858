//! Sealed sessions and tasks.

use mcpgate_policy::config::{Config, Endpoint};

use crate::support::*;

#[tokio::test]
async fn a_session_is_its_callers_alone_on_its_own_route() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let mut other = resources.route.clone();
    other["path"] = json!("/other");
    resources.add("McpRoute", "other", other);
    let gateway = resources.start();
    let session = gateway.session().await;
    assert!(!session.contains("backend-session"));
    backend.take();
    let cut = session.chars().skip(1).collect::<String>();
    for (path, subject, id) in [
        ("/mcp", "bob", &*session),
        ("/other", "alice", &session),
        ("/mcp", "alice", "backend-session"),
        ("/mcp", "alice", &cut),
    ] {
        for call in [gateway.call("ok"), gateway.http("GET", "/"), gateway.http("DELETE", "/")] {
            assert_eq!(call.path(path).token(&token(subject)).session(id).await.status, 404);
        }
    }
    assert!(backend.take().is_empty());
    assert_eq!(gateway.http("DELETE", "/mcp").session(&session).await.status, 200);
    assert_eq!(backend.last().header("mcp-session-id"), Some("backend-session"));
}

#[tokio::test]
async fn a_session_goes_on_under_a_refreshed_tokens_claims() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.policy = json!({"rules": [{"effect": "allow", "subjects": ["group:staff"], "tools": ["ok"]}]});
    let gateway = resources.start();
    let (session, mut promoted) = (gateway.session().await, claims("alice"));
    promoted["groups"] = json!(["staff"]);
    assert_eq!(gateway.call("ok").session(&session).await.error(), (200, -32602));
    gateway.call("ok").session(&session).token(&KEY.sign(&promoted)).await.result();
}

#[tokio::test]
async fn any_replica_serves_a_session_through_restarts_and_key_rotation() {
    let backend = Server::start(|seen| match seen.method() {
        "initialize" => mcp(seen),
        _ => mcp(seen).header("mcp-session-id", "backend-session"),
    })
    .await;
    let mut resources = Resources::new(&backend);
    let mut replicas = [resources.start(), resources.start(), resources.start()];
    let session = replicas[0].session().await;
    resources.session_keys.insert(0, "the next key");
    replicas[0] = resources.start();
    for replica in &replicas {
        let reply = replica.call("ok").session(&session).await;
        assert_eq!((reply.status, reply.header("mcp-session-id")), (200, Some(&*session)));
    }
    resources.session_keys.pop();
    assert_eq!(resources.start().call("ok").session(&session).await.status, 404);
}

fn with_pods(resources: &Resources, pods: &[(&Server, bool)]) -> Config {
    let mut config = resources.compile();
    let route = std::sync::Arc::make_mut(config.routes.values_mut().next().unwrap());
    route.backends[0].endpoints =
        Some(pods.iter().map(|(pod, ready)| Endpoint { address: pod.address, ready: *ready }).collect());
    config
}

#[tokio::test]
async fn a_session_stays_on_its_pod_and_ends_with_it() {
    let (mut own, b, c) = (Server::start(mcp).await, Server::start(mcp).await, Server::start(mcp).await);
    let (resources, gateway) = (Resources::new(&own), Running::unconfigured(|_| {}));
    gateway.apply_config(&with_pods(&resources, &[(&own, true), (&b, false), (&c, false)]));
    let session = gateway.session().await;
    gateway.apply_config(&with_pods(&resources, &[(&own, false), (&b, true), (&c, true)]));
    for _ in 0..4 {
        gateway.call("ok").session(&session).await.result();
        gateway.call("ok").await.result();
    }
    assert_eq!([&own, &b, &c].map(|pod| pod.take().len()), [5, 2, 2]);

    gateway.apply_config(&with_pods(&resources, &[(&b, true)]));
    assert_eq!(gateway.call("ok").session(&session).await.status, 404);
    own.stop().await;
    gateway.apply_config(&with_pods(&resources, &[(&own, true), (&b, true)]));
    assert_eq!(gateway.call("ok").session(&session).await.status, 404);
    for _ in 0..2 {
        gateway.call("ok").session(&gateway.session().await).await.result();
    }
    gateway.apply_config(&with_pods(&resources, &[]));
    assert_eq!(gateway.call("ok").await.error(), (503, -32603));
}

#[tokio::test]
async fn a_session_that_the_backend_has_lost_is_404() {
    let (backend, gateway) = standard().await;
    let session = gateway.session().await;
    for (status, message, expected) in
        [(404, "Not found", 404), (400, "Bad Request: No valid session ID provided", 404), (400, "Bad version", 400)]
    {
        backend.script(move |seen| seen.error(status, -32000, message));
        assert_eq!(gateway.list().session(&session).await.status, expected, "{message}");
    }
}

#[tokio::test]
async fn a_task_answers_only_to_the_caller_who_created_it_on_every_replica() {
    const RELATED: &str = "io.modelcontextprotocol/related-task";
    let task = json!({"taskId": "t1", "status": "working", "createdAt": "now", "statusMessage": "x".repeat(100_000)});
    let eras = [
        (json!({"task": {"taskId": "t1"}}), "/task/taskId"),
        (json!({"resultType": "task", "taskId": "t1"}), "/taskId"),
        (json!({"resultType": "task", "taskId": "t1", "statusMessage": "x".repeat(200_000)}), "/taskId"),
    ];
    for (created, pointer) in eras {
        let task = task.clone();
        let (backend, first) = behind(move |seen| match seen.method() {
            "tools/call" => seen.result(created.clone()),
            "tasks/result" => seen.result(json!({"content": [], "_meta": {RELATED: {"taskId": "t1"}}})),
            "GET" => mcp(seen),
            _ => seen.result(task.clone()),
        })
        .await;
        let id = first.call("ok").await.result().pointer(pointer).unwrap().as_str().unwrap().to_owned();
        assert_ne!(id, "t1");
        let second = Resources::new(&backend).start();
        backend.take();
        for (subject, id) in [("bob", &*id), ("alice", "t1")] {
            let mut requests = ["tasks/get", "tasks/result", "tasks/update", "tasks/cancel"]
                .map(|method| (method, json!({"taskId": id})))
                .to_vec();
            requests.push(("subscriptions/listen", json!({"notifications": {"taskIds": [id]}})));
            requests.push(("tools/call", json!({"name": "ok", "_meta": {RELATED: {"taskId": id}}})));
            for (method, params) in requests {
                assert_eq!(second.rpc(method, params).token(&token(subject)).await.error(), (200, -32602), "{method}");
            }
        }
        assert_eq!(second.rpc("tasks/list", json!({})).await.result(), json!({"tasks": []}));
        assert!(backend.take().is_empty());

        assert_eq!(second.rpc("tasks/get", json!({"taskId": id})).header("mcp-name", &id).await.result()["taskId"], id);
        let seen = backend.last();
        assert_eq!((&seen.json["params"]["taskId"], seen.header("mcp-name")), (&json!("t1"), Some("t1")));
        assert_eq!(second.rpc("tasks/result", json!({"taskId": id})).await.result()["_meta"][RELATED]["taskId"], id);
        let mut stream = second.http("GET", "/mcp").open().await;
        backend.feed_message(
            json!({"jsonrpc": "2.0", "method": "notifications/tasks/status", "params": {"taskId": "t1"}}),
        );
        assert_eq!(stream.message().await.unwrap()["params"]["taskId"], id);
    }
}

#[tokio::test]
async fn capabilities_say_that_lists_change_and_that_tasks_are_not_listed() {
    let offered = json!({"tools": {}, "resources": {"subscribe": true, "listChanged": false}, "tasks": {"list": {}, "cancel": {}}, "x": 1});
    let (_backend, gateway) = behind(move |seen| seen.result(json!({"capabilities": offered}))).await;
    let expected = json!({"tools": {"listChanged": true}, "resources": {"subscribe": true, "listChanged": true}, "tasks": {"cancel": {}}, "x": 1});
    for method in ["initialize", "server/discover"] {
        assert_eq!(gateway.rpc(method, json!({})).await.result()["capabilities"], expected);
    }
}

#[tokio::test]
async fn an_error_that_only_mentions_a_session_does_not_end_it() {
    let (backend, gateway) = behind(|seen| match seen.method() {
        "tools/call" => seen.error(400, -32602, "Invalid session_id argument"),
        _ => mcp(seen),
    })
    .await;
    assert_eq!(gateway.call("ok").session(&gateway.session().await).await.error(), (400, -32602));
    assert_eq!(backend.methods(), ["initialize", "tools/call", "ping"]);
}
