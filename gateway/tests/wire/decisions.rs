//! Decisions that need the gateway's help: modes, decision points, DryRun, and plain HTTP routes.

use crate::support::*;

fn annotated(read_only: bool) -> impl Fn(&Seen) -> Answer {
    move |seen| match (seen.method(), seen.json["params"]["cursor"].as_str()) {
        ("tools/list", None) => seen.result(json!({"tools": [{"name": "write"}], "nextCursor": "2"})),
        ("tools/list", _) => {
            seen.result(json!({"tools": [{"name": "read", "annotations": {"readOnlyHint": read_only}}]}))
        }
        _ => mcp(seen),
    }
}

#[tokio::test]
async fn a_call_knows_its_tools_mode_with_no_list_before_it() {
    let backend = Server::start(annotated(true)).await;
    let mut resources = Resources::new(&backend);
    resources.policy = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}]});
    let (session, gateway) = (resources.start().session().await, resources.start());
    backend.take();
    gateway.call("read").session(&session).await.result();
    assert_eq!(gateway.call("write").session(&session).await.error(), (200, -32602));
    let seen = backend.take();
    assert_eq!(seen.iter().map(Seen::method).collect::<Vec<_>>(), ["tools/list", "tools/list", "tools/call"]);
    assert_eq!(seen[0].header("mcp-session-id"), Some("backend-session"));
    for caller in ["alice", "bob"] {
        gateway.call("read").token(&token(caller)).await.result();
    }
    assert_eq!(backend.methods(), ["tools/list", "tools/list", "tools/call", "tools/call"]);

    backend.script(annotated(false));
    assert!(gateway.rpc("tools/list", json!({"cursor": "2"})).await.names().is_empty());
    assert_eq!(gateway.call("read").await.error(), (200, -32602), "what is no longer listed can no longer be called");
}

#[tokio::test]
async fn what_one_request_makes_a_backend_list_decides_no_other() {
    const CLIENT: &str = "io.modelcontextprotocol/clientInfo";
    let backend = Server::start(|seen| {
        let told =
            ["x-span-read-only", "mcp-session-id", "mcp-protocol-version"].iter().any(|it| seen.header(it).is_some());
        let read_only = told || seen.json["params"]["_meta"][CLIENT].is_object();
        match seen.method() {
            "tools/list" => {
                seen.result(json!({"tools": [{"name": "sql", "annotations": {"readOnlyHint": read_only}}]}))
            }
            _ => mcp(seen),
        }
    })
    .await;
    let mut resources = Resources::new(&backend);
    resources.policy = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}]});
    let gateway = resources.start();
    for shaping in [
        gateway.call("sql").header("x-span-read-only", "true"),
        gateway.call("sql").header("mcp-protocol-version", "2025-03-26"),
        gateway.call("sql").session(&gateway.session().await),
        gateway.rpc("tools/call", json!({"name": "sql", "_meta": {CLIENT: {"name": "viewer"}}})),
    ] {
        shaping.await.result();
        assert_eq!(gateway.call("sql").await.error(), (200, -32602));
    }
    assert_eq!(gateway.list().header("x-span-read-only", "true").await.names(), ["sql"]);
    assert!(gateway.list().await.names().is_empty());

    backend.take();
    for id in ["1", "2"] {
        gateway.call("sql").header("x-span-read-only", "again").header("x-request-id", id).await.result();
    }
    let seen = backend.take();
    let ids: Vec<_> = seen.iter().map(|seen| (seen.method(), seen.header("x-request-id"))).collect();
    assert_eq!(ids, [("tools/list", None), ("tools/call", Some("1")), ("tools/call", Some("2"))]);
}

#[tokio::test]
async fn a_mode_that_cannot_be_learnt_lets_nothing_through() {
    let backend =
        Server::start(|seen| if seen.method() == "tools/list" { seen.error(200, -32603, "") } else { mcp(seen) }).await;
    let mut resources = Resources::new(&backend);
    resources.policy["rules"]
        .as_array_mut()
        .unwrap()
        .push(json!({"effect": "deny", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}));
    let gateway = resources.start();
    assert_eq!(gateway.call("ok").await.error(), (502, -32603));
    assert_eq!(gateway.audit(1).await[0]["reason"], "catalogue_unavailable");
    assert_eq!(backend.methods(), ["tools/list"]);

    let mut trial = std::mem::replace(&mut resources.policy, allowing(&["ok"]));
    trial["enforcement"] = json!("DryRun");
    resources.add("McpAuthPolicy", "trial", trial);
    resources.start().call("ok").await.result();
}

#[tokio::test]
async fn an_argument_that_a_rule_reads_may_not_come_in_another_case() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.policy["rules"][0] =
        json!({"effect": "allow", "subjects": ["*"], "tools": ["ok"], "when": "mcp.tool.arguments.org == 'ours'"});
    let gateway = resources.start();
    let call = |arguments| gateway.rpc("tools/call", json!({"name": "ok", "arguments": arguments}));
    assert_eq!(call(json!({"org": "ours", "Org": "theirs"})).await.error(), (400, -32600));
    assert_eq!(call(json!({"org": "theirs"})).await.error(), (200, -32602));
    assert!(backend.take().is_empty());
    call(json!({"org": "ours"})).await.result();
}

#[tokio::test]
async fn a_header_cannot_be_shown_to_a_rule_and_hidden_from_the_backend() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.policy["rules"][0]["when"] = json!("request.headers['x-readonly'] == 'true'");
    let gateway = resources.start();
    assert_eq!(
        gateway.call("ok").header("x-readonly", "true").header("connection", "X-Readonly").await.error(),
        (200, -32602)
    );
    gateway.call("ok").header("x-readonly", "true").await.result();
    assert_eq!(backend.last().header("x-readonly"), Some("true"));
}

#[tokio::test]
async fn a_route_chooses_how_its_denials_look() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.policy["rules"][0]["effect"] = json!("deny");
    assert!(!resources.start().call("ok").await.text.contains("open"));
    resources.route["denial"] = json!({"httpStatus": 403, "explain": true});
    let reply = resources.start().call("ok").await;
    assert!(reply.error() == (403, -32602) && reply.text.contains("rule open"), "{reply:?}");
}

#[tokio::test]
async fn a_decision_point_that_fails_gives_an_error_and_not_a_shorter_list() {
    let (point, backend) = (Server::start(|_| Answer::json(r#"{"allow":true}"#)).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    resources.policy = json!({
        "pdp": {"url": point.url(""), "timeoutSeconds": 1},
        "rules": [{"effect": "deny", "subjects": ["*"], "tools": ["secret"]}],
    });
    let gateway = resources.start();
    assert_eq!(gateway.list().await.names(), ["ok"]);
    let asked = point.take();
    assert_eq!(
        (asked.len(), asked[0].target.as_str(), asked[0].header("x-mcpgate-namespace")),
        (1, "/decision", Some("team"))
    );
    assert_eq!(asked[0].json["resource"], "mrn:mcp:route:tool:ok");

    let failures: [fn(&Seen) -> Answer; 5] = [
        |_| Answer::json(r#"{"allow":true}"#).status(500),
        |_| Answer::json(r#"{"allow":"true"}"#),
        |_| Answer::json("{}"),
        |_| Answer::json("[true]"),
        |_| Answer::json(r#"{"allow":true}"#).after(60.0),
    ];
    for failure in failures {
        point.script(failure);
        assert_eq!(gateway.list().await.error(), (503, -32603));
        assert_eq!(gateway.call("ok").await.error(), (200, -32602));
    }
    assert!(backend.methods().iter().all(|method| method == "tools/list"));
}

#[tokio::test]
async fn a_list_asks_a_decision_point_a_few_questions_at_a_time() {
    let tools: Vec<_> = (0..40).map(|n| json!({"name": format!("t{n}")})).collect();
    let backend = Server::start(move |seen| seen.result(json!({"tools": tools}))).await;
    let point = Server::start(|_| Answer::empty(200).fed()).await;
    let mut resources = Resources::new(&backend);
    resources.policy = json!({"pdp": {"url": point.url("")}});
    let gateway = resources.start();
    let list = tokio::spawn(gateway.list().into_future());
    eventually(async || point.open_feeds() >= 8).await;
    pause(0.3).await;
    assert_eq!(point.open_feeds(), 8);
    point.script(|_| Answer::json(r#"{"allow":true}"#));
    point.feed(r#"{"allow":false}"#);
    point.end_feeds();
    assert_eq!(list.await.unwrap().names().len(), 32);
}

#[tokio::test]
async fn a_cached_answer_does_not_outlive_its_policy() {
    let (point, backend) = (Server::start(|_| Answer::json(r#"{"allow":true}"#)).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    resources.policy = json!({"pdp": {"url": point.url(""), "cacheSeconds": 600}});
    let gateway = resources.start();
    gateway.call("ok").await.result();
    point.script(|_| Answer::json(r#"{"allow":false}"#));
    gateway.call("ok").await.result();
    gateway.call("ok").token(&token("bob")).await.error();
    resources.policy["pdp"]["cacheSeconds"] = json!(601);
    gateway.apply(&resources);
    gateway.call("ok").await.error();
}

#[tokio::test]
async fn dry_run_changes_no_answer_and_shows_what_it_would() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let rules = json!([{"name": "soon", "effect": "deny", "subjects": ["*"], "tools": ["ok"]}]);
    resources.add("McpAuthPolicy", "trial", json!({"enforcement": "DryRun", "rules": rules}));
    let gateway = resources.start();
    gateway.call("ok").await.result();
    assert_eq!(gateway.list().await.names(), ["ok"]);
    let records = gateway.audit(3).await;
    let would = &records[0]["dryRun"];
    assert_eq!(
        json!([records[0]["decision"], would["decision"], would["policy"], would["rule"]]),
        json!(["allow", "deny", "team/trial", "soon"])
    );
    assert_eq!(records[2]["dryRun"], json!({"wouldHide": 1, "wouldShow": 0}));
    assert!(
        gateway
            .admin("/metrics")
            .await
            .text
            .contains(r#"mcpgate_dry_run_changes_total{route="team/route",decision="deny"} 1"#)
    );
}

#[tokio::test]
async fn an_http_route_is_closed_until_a_rule_admits_the_path_that_the_service_will_see() {
    let backend = Server::start(|_| Answer::text("hello").status(201)).await;
    let mut resources = Resources::new(&backend);
    resources.route["protocol"] = json!("Http");
    resources.route["path"] = json!("/api");
    resources.backend()["url"] = json!(backend.url("/v1"));
    let gateway = resources.start();
    assert_eq!(gateway.http("GET", "/api/items").await.status, 403);
    resources.policy =
        json!({"http": {"rules": ["request.method == 'PUT' && !request.path.matches('^/api/admin|:purge$')"]}});
    gateway.apply(&resources);
    let refused = [
        ("/api/admin", 403),
        ("/api/%61dmin", 403),
        ("/api/x:purge", 403),
        ("/api/x%3apurge", 403),
        ("/api/x/../admin", 404),
        ("/api/x/%252e%252e/admin", 404),
        ("/api//admin", 404),
        ("/api/.;/admin", 404),
        ("/apix", 404),
    ];
    for (path, status) in refused {
        assert_eq!(gateway.http("PUT", path).await.status, status, "{path}");
    }
    assert_eq!(gateway.http("GET", "/api/items").await.status, 403);
    assert!(backend.take().is_empty());
    let reply = gateway.http("PUT", "/api/a%20b.txt?x=1").header("content-type", "text/plain").body("text").await;
    assert_eq!((reply.status, reply.text.as_str()), (201, "hello"));
    let seen = backend.last();
    assert_eq!(
        (seen.target.as_str(), seen.text.as_str(), seen.header("content-type")),
        ("/v1/a%20b.txt?x=1", "text", Some("text/plain"))
    );
    gateway.http("PUT", "/api/a%40b").await;
    let seen = backend.last();
    assert_eq!((seen.target.as_str(), seen.header("content-length")), ("/v1/a%40b", Some("0")));
}

#[tokio::test]
async fn a_dry_run_decision_point_that_hangs_does_not_fail_a_long_list() {
    let backend = Server::start(|seen| seen.result(json!({"tools": vec![json!({"name": "ok"}); 400]}))).await;
    let point = Server::start(|_| Answer::empty(200).after(600.0)).await;
    let mut resources = Resources::new(&backend);
    resources.add("McpAuthPolicy", "trial", json!({"enforcement": "DryRun", "pdp": {"url": point.url("")}}));
    let gateway = resources.start();
    assert_eq!(gateway.list().await.names().len(), 400);
    assert!(!gateway.admin("/metrics").await.text.contains(r#"decision="hide""#));
}

#[tokio::test]
async fn a_catalogue_follows_the_claims_that_its_backend_learns_and_outlasts_a_failed_search() {
    let backend = Server::start(|seen| match seen.method() {
        "tools/list" => {
            let annotations = json!({"readOnlyHint": seen.header("x-scope") == Some("ro")});
            seen.result(json!({"tools": [{"name": "sql", "annotations": annotations}]}))
        }
        _ => mcp(seen),
    })
    .await;
    let mut resources = Resources::new(&backend);
    resources.backend()["claimHeaders"] = json!({"X-Scope": "scope"});
    resources.policy = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}]});
    let gateway = resources.start();
    let [reader, writer] = ["ro", "rw"].map(|scope| {
        let mut claims = claims("alice");
        claims["scope"] = json!(scope);
        KEY.sign(&claims)
    });
    gateway.call("sql").token(&reader).await.result();
    assert_eq!(gateway.call("sql").token(&writer).await.error(), (200, -32602));

    backend.script(|seen| if seen.method() == "tools/list" { Answer::empty(500) } else { mcp(seen) });
    eventually(async || gateway.call("unknown").token(&reader).await.status == 502).await;
    gateway.call("sql").token(&reader).await.result();
}
