//! Readiness, stopping, and what the gateway tells its operators.

use crate::support::*;

#[tokio::test]
async fn a_gateway_is_not_ready_before_its_first_configuration() {
    let (backend, gateway) = (Server::start(mcp).await, Running::unconfigured(|_| {}));
    let statuses = async || {
        [gateway.admin("/healthz").await.status, gateway.admin("/readyz").await.status, gateway.call("ok").await.status]
    };
    assert_eq!(statuses().await, [200, 503, 503]);
    gateway.apply(&Resources::new(&backend));
    assert_eq!(statuses().await, [200, 200, 200]);
}

#[tokio::test]
async fn a_route_that_lacks_its_issuer_or_a_policy_answers_503() {
    let (backend, gateway) = standard().await;
    let (mut without_issuer, mut without_policy) =
        (Resources::new(&backend).compile(), Resources::new(&backend).compile());
    without_issuer.issuers.clear();
    without_policy.policies.clear();
    for config in [without_issuer, without_policy] {
        gateway.apply_config(&config);
        assert_eq!(gateway.call("ok").await.error(), (503, -32603));
    }
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn stopping_fails_readiness_closes_idle_streams_and_lets_calls_finish() {
    let backend =
        Server::start(|seen| if seen.json["params"]["name"] == "a" { Answer::sse().fed() } else { mcp(seen) }).await;
    let running = Resources::new(&backend).start_with(|options| options.drain_delay_seconds = 2);
    let (call, idle) = (running.call("a").open().await, running.http("GET", "/mcp").http2().open().await);
    let (ready, late) = (running.admin("/readyz"), running.call("ok"));
    let stopping = tokio::spawn(running.gateway.stop());
    tokio::task::yield_now().await;
    assert_eq!(ready.await.status, 503);
    let late = late.await;
    assert_eq!((late.status, late.header("connection")), (200, Some("close")));
    assert!(!idle.finish().await.broken);
    assert!(!stopping.is_finished());
    backend.feed_message(json!({"jsonrpc": "2.0", "id": 1, "result": {"content": []}}));
    backend.end_feeds();
    call.finish().await.result();
    stopping.await.unwrap();
    assert_eq!(backend.methods(), ["tools/call", "GET", "tools/call"]);
}

#[tokio::test]
async fn an_audit_record_says_who_asked_for_what_and_why_it_was_decided() {
    let (backend, gateway) = standard().await;
    let arguments = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"ok","arguments":{"a":
        1.10}}}"#;
    gateway.post(arguments).await.result();
    gateway.call("odd\"\n{").await.error();
    let records = gateway.audit(2).await;
    let expected = json!({
        "route": "team/route", "issuer": ISSUER, "subject": "alice", "method": "tools/call", "name": "ok", "decision": "allow",
        "policy": "team/policy", "rule": "open", "configVersion": "v1", "backend": "one", "source": "127.0.0.1", "arguments": null,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&records[0][key], value, "{key}");
    }
    records[0]["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!((&records[1]["name"], &records[1]["decision"]), (&json!("odd\"\n{"), &json!("deny")));

    let gateway = Resources::new(&backend).start_with(|options| options.audit_arguments = true);
    gateway.post(arguments).await.result();
    assert_eq!(gateway.audit(1).await[0]["arguments"], json!({"a": 1.1}));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn audit_records_that_cannot_be_written_are_counted() {
    let backend = Server::start(mcp).await;
    let gateway = Resources::new(&backend).start_with(|options| options.audit_log = "/dev/full".into());
    gateway.call("ok").await.result();
    eventually(async || gateway.admin("/metrics").await.text.contains("mcpgate_audit_records_lost_total 1\n")).await;
}

#[tokio::test]
async fn metrics_hold_no_text_of_a_callers_and_go_with_their_route() {
    let (_backend, gateway) = standard().await;
    for call in [
        gateway.call("ok"),
        gateway.call("odd"),
        gateway.rpc("odd", json!({})),
        gateway.http("ODD", "/mcp"),
        gateway.http("GET", "/odd"),
    ] {
        call.token(&token("odd")).await;
    }
    let text = gateway.admin("/metrics").await.text;
    let expected = [
        r#"mcpgate_decisions_total{route="team/route",method="tools/call",decision="allow"} 1"#,
        r#"mcpgate_decisions_total{route="team/route",method="tools/call",decision="deny"} 1"#,
        r#"mcpgate_decisions_total{route="team/route",method="other",decision="deny"} 1"#,
        r#"mcpgate_requests_total{route="team/route",code="200"} 3"#,
        r#"mcpgate_request_duration_seconds_count{route="team/route"} 4"#,
        "mcpgate_unrouted_requests_total 1",
    ];
    assert!(expected.iter().all(|line| text.contains(line)) && !text.to_lowercase().contains("odd"), "{text}");
    gateway.apply_config(&Default::default());
    assert!(!gateway.admin("/metrics").await.text.contains("team/route"));
}

#[tokio::test]
async fn a_span_continues_the_callers_trace_and_is_the_backends_parent() {
    let (collector, backend) = (Server::start(|_| Answer::empty(200)).await, Server::start(mcp).await);
    let running = Resources::new(&backend).start_with(|options| options.otlp_endpoint = Some(collector.url("")));
    // Ids that are also text, so that they can be found in the protobuf.
    let (trace, parent) = ("61".repeat(16), "62".repeat(8));
    let traceparent = format!("00-{trace}-{parent}-01");
    running.call("ok").header("traceparent", &traceparent).await.result();
    running.rpc("tools/call", json!({"name": "ok", "_meta": {"traceparent": traceparent}})).await.result();
    for seen in backend.take() {
        let sent = seen.header("traceparent").unwrap();
        assert!(sent.contains(&trace) && !sent.contains(&parent), "{sent}");
    }
    assert_eq!(running.audit(2).await[1]["traceId"], trace);
    running.gateway.stop().await;
    let exports = collector.take();
    assert!(exports.iter().all(|export| export.target == "/v1/traces"));
    let exported: String = exports.into_iter().map(|export| export.text).collect();
    for part in [&"a".repeat(16), &"b".repeat(8), "mcpgate.decision", "team/route"] {
        assert_eq!(exported.matches(part).count(), 2, "{part}");
    }
}
