//! A server's `requestState` serves only the caller who got it, at the backend that gave it.

use mcpgate_policy::config::{Config, StateSealing};

use crate::support::*;

const STATE: &str = "step \"1\" é";

fn asking(result: Value, as_events: bool) -> impl Fn(&Seen) -> Answer {
    move |seen| match seen.json["params"].get("requestState") {
        Some(_) => mcp(seen),
        None if as_events => Answer::sse().chunks([format!("data: {}\n\n", seen.reply(result.clone()))]),
        None => seen.result(result.clone()),
    }
}

fn input_required() -> Value {
    json!({"resultType": "input_required", "requestState": STATE})
}

fn retry(gateway: &Running, tool: &str, state: &Value) -> Call {
    gateway.rpc("tools/call", json!({"name": tool, "requestState": state})).stateless()
}

async fn state_from(gateway: &Running, tool: &str) -> Value {
    gateway.call(tool).stateless().await.result()["requestState"].take()
}

fn start(resources: &Resources, request_state: StateSealing) -> Running {
    let running = Running::unconfigured(|_| {});
    running.apply_config(&Config { request_state, ..resources.compile() });
    running
}

#[tokio::test]
async fn a_state_comes_back_from_its_caller_through_any_replica_and_from_no_one_else() {
    for as_events in [false, true] {
        let backend = Server::start(asking(input_required(), as_events)).await;
        let resources = Resources::new(&backend);
        let (gateway, replica) = (resources.start(), resources.start());
        for (method, mut params) in [
            ("tools/call", json!({"name": "ok"})),
            ("prompts/get", json!({"name": "ok"})),
            ("resources/read", json!({"uri": "file:///pub/ok"})),
        ] {
            let sealed = gateway.rpc(method, params.clone()).stateless().await.result()["requestState"].take();
            assert!(!sealed.as_str().unwrap().contains("step "));
            params["requestState"] = sealed;
            replica.rpc(method, params.clone()).stateless().await.result();
            assert_eq!(backend.last().json["params"]["requestState"], STATE);
            assert_eq!(replica.rpc(method, params).token(&token("bob")).stateless().await.error(), (200, -32602));
            assert!(backend.take().is_empty());
        }
        let refused = &replica.audit(2).await[1];
        assert_eq!([&refused["decision"], &refused["reason"], &refused["subject"]], ["deny", "not_state_owner", "bob"]);
    }
}

#[tokio::test]
async fn no_other_spelling_gets_a_plain_state_through() {
    let (backend, gateway) = behind(asking(input_required(), false)).await;
    let sealed = state_from(&gateway, "ok").await;
    backend.take();
    for (members, status) in [
        (r#""requestState":"plain""#.to_owned(), 200),
        (r#""request\u0053tate":"plain""#.into(), 200),
        (format!(r#""requestState":"{}A""#, sealed.as_str().unwrap()), 200),
        (r#""RequestState":"plain""#.into(), 400),
        (r#""request_state":"plain""#.into(), 400),
        (r#""requestState":7"#.into(), 400),
        (r#""requestState":["plain"]"#.into(), 400),
        (format!(r#""requestState":{sealed},"requestState":"plain""#), 400),
    ] {
        let body = format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"ok",{members}}}}}"#);
        for call in [gateway.post(&body), gateway.post(&body).stateless()] {
            assert_eq!(call.await.error().0, status, "{members}");
        }
    }
    assert!(backend.take().is_empty());
    for nothing in [json!(null), json!("")] {
        retry(&gateway, "ok", &nothing).await.result();
    }
}

#[tokio::test]
async fn a_result_too_large_to_hold_is_sealed_too() {
    let large = "x".repeat(300 << 10);
    for result in [
        json!({"requestState": large}),
        json!({"content": [], "requestState": large}),
        json!({"content": [], "inputRequests": {"a": {"params": large}}, "requestState": STATE}),
    ] {
        for as_events in [false, true] {
            let (backend, gateway) = behind(asking(result.clone(), as_events)).await;
            retry(&gateway, "ok", &state_from(&gateway, "ok").await).await.result();
            assert!(backend.last().json["params"]["requestState"] == result["requestState"]);
        }
    }
}

#[tokio::test]
async fn on_a_merged_route_a_state_goes_only_to_the_backend_that_gave_it() {
    for as_events in [false, true] {
        let (one, two) = (Server::start(mcp).await, Server::start(asking(input_required(), as_events)).await);
        let mut resources = Resources::new(&one);
        resources.merge_with(&two);
        resources.route["extraMethods"] = json!(["x/extra"]);
        let gateway = resources.start();
        let sealed = state_from(&gateway, "two_ok").await;
        retry(&gateway, "two_ok", &sealed).await.result();
        assert_eq!(two.last().json["params"], json!({"name": "ok", "requestState": STATE}));
        for call in [
            retry(&gateway, "two_ok", &sealed).token(&token("bob")),
            retry(&gateway, "one_ok", &sealed),
            gateway.rpc("x/extra", json!({"requestState": sealed})),
        ] {
            assert_eq!(call.await.error(), (200, -32602));
        }
        assert!(one.take().is_empty() && two.take().is_empty());
    }
}

#[tokio::test]
async fn replicas_one_step_of_an_upgrade_apart_lose_no_call() {
    let backend = Server::start(asking(input_required(), false)).await;
    let resources = Resources::new(&backend);
    let [off, optional, required] =
        [StateSealing::Off, StateSealing::Optional, StateSealing::Required].map(|step| start(&resources, step));
    let (plain, sealed) = (state_from(&off, "ok").await, state_from(&optional, "ok").await);
    assert!(plain == STATE && sealed != STATE);
    for (gateway, state) in
        [(&off, &plain), (&off, &sealed), (&optional, &plain), (&optional, &sealed), (&required, &sealed)]
    {
        retry(gateway, "ok", state).await.result();
        assert_eq!(backend.last().json["params"]["requestState"], STATE);
    }
    assert_eq!(retry(&required, "ok", &plain).await.error(), (200, -32602));

    // While plain states pass, another caller's sealed one cannot be told from them, but it stays sealed.
    retry(&optional, "ok", &sealed).token(&token("bob")).await.result();
    assert_eq!(backend.last().json["params"]["requestState"], sealed);
}
