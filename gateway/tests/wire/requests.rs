//! Reading a request.

use crate::support::*;

const DENIED: (u16, i64) = (200, -32602);

#[tokio::test]
async fn an_allowed_call_goes_through_byte_for_byte() {
    let answer =
        r#"{ "result":{"content":[],"n":12345678901234567890123,"x":1.10,"u":"\u00e9"} ,"id":1e0,"jsonrpc":"2.0"}"#;
    let (backend, gateway) = behind(move |_| Answer::json(answer).header("x-own", "kept")).await;
    let request = r#"{"params":{"arguments":{"n":1e400,"N":0.10,"s":"\ud800"},"n\u0061me":"ok","x":[]},"method":"tools/call","id":1e0,"jsonrpc":"2.0","y":1}"#;
    let reply = gateway.post(request).header("mcp-param-region", "=?base64?w6k=?=").header("x-own", "kept").await;
    assert_eq!((reply.text.as_str(), reply.header("x-own")), (answer, Some("kept")));
    let seen = backend.last();
    assert_eq!(seen.text, request);
    assert_eq!((seen.header("mcp-param-region"), seen.header("x-own")), (Some("=?base64?w6k=?="), Some("kept")));
}

#[tokio::test]
async fn a_denial_has_the_requests_id_and_a_decision_id_that_is_in_the_audit_log() {
    let (backend, gateway) = standard().await;
    let reply = gateway
        .post(r#"{"jsonrpc":"2.0","id":90071992547409931,"method":"tools/call","params":{"name":"secret"}}"#)
        .await;
    assert_eq!(reply.error(), DENIED);
    assert!(reply.text.contains(r#""id":90071992547409931"#));
    assert_eq!(gateway.audit(1).await[0]["id"], reply.json()["error"]["data"]["decisionId"]);
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn only_plain_json_is_read() {
    let (backend, gateway) = standard().await;
    let refused = [
        gateway.call("secret").header("content-type", "text/plain"),
        gateway.call("secret").header("content-type", "application/json-seq"),
        gateway.call("secret").header("content-type", "application/json; charset=utf-7"),
        gateway.call("secret").without("content-type"),
        gateway.call("secret").header("content-encoding", "gzip"),
        gateway.call("secret").header("content-encoding", "identity").also("content-encoding", "br"),
    ];
    for call in refused {
        assert_eq!(call.await.status, 415);
    }
    assert!(backend.take().is_empty());
    assert!(
        gateway.audit(6).await.iter().all(|it| it["reason"] == "unsupported_media_type" && it["subject"] == "alice")
    );

    gateway.call("ok").header("content-type", "Application/JSON; charset=utf-8").await.result();
    assert_eq!(backend.last().header("content-type"), Some("application/json"));
}

#[tokio::test]
async fn what_cannot_be_read_in_exactly_one_way_is_refused() {
    let (backend, gateway) = standard().await;
    let call = |params: &str| format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}"#);
    let other = |method: &str, params: &str| call(params).replace("tools/call", method);
    let good = call(r#"{"name":"ok"}"#);
    let syntax = [
        String::new(),
        "{".into(),
        format!("{good}{good}"),
        format!("\u{feff}{good}"),
        call(r#"{"name":"ok",}"#),
        call("NaN"),
    ];
    let invalid = [
        format!("[{good}]"),
        "[]".into(),
        "7".into(),
        call(r#"{"name":"ok","Name":"secret"}"#),
        call(r#"{"NAME":"secret"}"#),
        call(r#"{"name":"ok","name":"secret"}"#),
        call(r#"{"name":"ok","n\u0061me":"secret"}"#),
        call(r#"{"name":"ok","arguments":{},"argumentſ":{}}"#),
        call(r#"{"name":"ok","arguments":{"a":[{"b":1,"b":2}]}}"#),
        call(r#"{"name":"ok","arguments":"{}"}"#),
        call(r#"{"name":"ok\ud800"}"#),
        call(r#"{"name":["ok"]}"#),
        call(r#"["ok"]"#),
        call("{}"),
        call(r#"{"name":"ok"},"Params":{"name":"secret"}"#),
        call(r#"{"name":"ok"},"METHOD":"prompts/get""#),
        call(r#"{"name":"ok"},"result":{}"#),
        call(&format!(r#"{{"name":"ok","arguments":{{"a":{}{}}}}}"#, "[".repeat(126), "]".repeat(126))),
        "[".repeat(1 << 20),
        good.replace(r#""id":1,"#, ""),
        good.replace(r#""id":1"#, r#""id":{}"#),
        good.replace("2.0", "1.0"),
        r#"{"jsonrpc":"2.0","id":1,"result":{},"Method":"tools/call","Params":{"name":"secret"}}"#.into(),
        other("resources/read", r#"{"uri":"file:///pub/a","URI":"file:///secret"}"#),
        other("completion/complete", r#"{"ref":{"type":"ref/prompt","name":"ok","Name":"secret"}}"#),
        other("completion/complete", r#"{"ref":{"type":"ref/other","name":"ok"}}"#),
        other("subscriptions/listen", r#"{"notifications":{"ResourceSubscriptions":["file:///secret"]}}"#),
        other("tasks/get", r#"{"tasKId":"t"}"#),
    ];
    for (bodies, code) in [(&syntax[..], -32700), (&invalid[..], -32600)] {
        for body in bodies {
            assert_eq!(gateway.post(body).await.error(), (400, code), "{body:.200}");
        }
    }
    assert_eq!(gateway.post("").body(&b"\"\xff\""[..]).await.error(), (400, -32700));
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn headers_must_say_what_the_body_says() {
    let (backend, gateway) = standard().await;
    let versioned = json!({"name": "ok", "_meta": {"io.modelcontextprotocol/protocolVersion": "2025-11-25"}});
    let refused = [
        gateway.call("ok").header("mcp-method", "tools/list"),
        gateway.call("ok").header("mcp-name", "secret"),
        gateway.call("ok").header("mcp-name", "=?base64?c2VjcmV0?="),
        gateway.call("ok").header("mcp-name", "=?base64?!?="),
        gateway.call("ok").header("mcp-name", "ok").also("mcp-name", "secret"),
        gateway.list().header("mcp-name", "secret"),
        gateway.rpc("tools/call", versioned).stateless(),
    ];
    for call in refused {
        assert_eq!(call.await.error(), (400, -32020));
    }
    assert!(backend.take().is_empty());
    for name in ["ok", "=?base64?b2s=?="] {
        gateway
            .call("ok")
            .header("mcp-method", "tools/call")
            .header("mcp-name", name)
            .header("mcp_name", "secret")
            .await
            .result();
        let seen = backend.last();
        assert_eq!((seen.header("mcp-name"), seen.header("mcp_name")), (Some(name), None));
    }
}

#[tokio::test]
async fn a_method_outside_the_specification_passes_only_if_the_route_lists_it() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.route["extraMethods"] = json!(["vendor/ping"]);
    let gateway = resources.start();
    for method in [
        "vendor/other",
        "Tools/Call",
        "tools/call ",
        "sampling/createMessage",
        "notifications/made_up",
        "tasks/made_up",
    ] {
        assert_eq!(gateway.rpc(method, json!({})).await.error(), (200, -32601));
        assert_eq!(gateway.rpc(method, json!({})).stateless().await.error(), (404, -32601));
        assert_eq!(gateway.post(json!({"jsonrpc": "2.0", "method": method})).await.error(), (400, -32601));
    }
    assert!(backend.take().is_empty());
    gateway.rpc("vendor/ping", json!([1])).await.result();
}

#[tokio::test]
async fn housekeeping_is_open_to_any_authenticated_caller() {
    let (backend, gateway) = standard().await;
    for method in ["initialize", "server/discover", "ping", "logging/setLevel"] {
        gateway.rpc(method, json!({})).await.result();
    }
    let messages = [
        json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}}),
        json!({"jsonrpc": "2.0", "id": 1, "result": {}}),
        json!({"jsonrpc": "2.0", "id": null, "error": {"code": 1, "message": ""}}),
    ];
    for message in messages {
        assert_eq!(gateway.post(message).await.status, 202);
    }
    assert_eq!(backend.take().len(), 7);
}

#[tokio::test]
async fn whatever_names_an_item_is_decided_as_using_it() {
    let (backend, gateway) = standard().await;
    let requests = |name: &str, uri: &str| {
        [
            ("prompts/get", json!({"name": name})),
            ("completion/complete", json!({"ref": {"type": "ref/prompt", "name": name}})),
            ("completion/complete", json!({"ref": {"type": "ref/resource", "uri": format!("{uri}/{{x}}")}})),
            ("resources/read", json!({"uri": uri})),
            ("resources/subscribe", json!({"uri": uri})),
            ("resources/unsubscribe", json!({"uri": uri})),
            ("subscriptions/listen", json!({"notifications": {"resourceSubscriptions": ["file:///pub/a", uri]}})),
        ]
    };
    for (method, params) in requests("secret", "file:///secret") {
        assert_eq!(gateway.rpc(method, params).await.error(), DENIED, "{method}");
    }
    for uri in ["file:///pub/../etc/x", "file:///pub/%2e%2E/etc/x", "file:///pub/..%2fetc/x", "file:///pub/..\\etc"] {
        assert_eq!(gateway.rpc("resources/read", json!({"uri": uri})).await.error(), DENIED, "{uri}");
    }
    assert!(backend.take().is_empty());
    for (method, params) in requests("ok", "file:///pub/b") {
        gateway.rpc(method, params).open().await;
        assert_eq!(backend.methods(), [method]);
    }
}

#[tokio::test]
async fn an_odd_path_gets_full_enforcement_or_404() {
    let (backend, gateway) = standard().await;
    let paths = [
        "//mcp",
        "/mcp//",
        "/mcp/x",
        "/MCP",
        "/x/../mcp",
        "/./mcp",
        "/%2e/mcp",
        "/mcp%2f",
        "/mcp;a",
        "/mcp%",
        "/mcp/.well-known/x",
        "/.well-known/../mcp",
    ];
    for path in paths {
        assert_eq!(gateway.call("secret").path(path).await.status, 404, "{path}");
    }
    for path in ["/%6dcp", "/mcp?x=/.well-known/", "http://other.example.com/mcp"] {
        assert_eq!(gateway.call("secret").path(path).await.error(), DENIED, "{path}");
        assert_eq!(gateway.call("ok").path(path).without("authorization").await.status, 401, "{path}");
    }
    assert_eq!(gateway.http("PUT", "/mcp").await.status, 405);
    assert!(backend.take().is_empty());
    gateway.call("ok").path("/mcp?access_token=x").await.result();
    assert_eq!(backend.last().target, "/mcp");
}

#[tokio::test]
async fn a_route_with_hostnames_answers_only_to_them() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.route["hostnames"] = json!(["mcp.example.com"]);
    let gateway = resources.start();
    for (host, status) in
        [("mcp.example.com", 200), ("MCP.Example.com.:8443", 200), ("other.example.com", 404), ("[::1]", 404)]
    {
        assert_eq!(gateway.call("ok").header("host", host).await.status, status, "{host}");
    }
}

#[tokio::test]
async fn the_old_transport_is_refused_by_name() {
    let (backend, gateway) =
        behind(|_| Answer::sse().chunks(["event: endpoint\ndata: /messages?id=7\n\n"]).fed()).await;
    let mut replies = vec![
        gateway.http("GET", "/mcp").await,
        gateway.http("GET", "/sse").await,
        gateway.http("GET", "/mcp").stateless().await,
    ];
    backend.script(|seen| seen.error(400, -32000, "Bad Request"));
    replies.push(gateway.http("GET", "/mcp").await);
    for reply in replies {
        assert!(reply.text.contains("HTTP+SSE") && !reply.text.contains("/messages"), "{reply:?}");
    }
}
