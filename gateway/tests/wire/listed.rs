//! Decisions that depend on what backends list: names without a prefix, `listedOnly`, and a tool's versions.

use crate::support::*;

const DENIED: (u16, i64) = (200, -32602);

/// Lists these names as tools and as prompts, one on each page.
fn listing(names: &'static [&str]) -> impl Fn(&Seen) -> Answer {
    move |seen| {
        let Some(key) = seen.method().strip_suffix("/list") else { return mcp(seen) };
        let page = seen.json["params"]["cursor"].as_str().map_or(0, str::len);
        let next = (page + 1 < names.len()).then(|| "x".repeat(page + 1));
        seen.result(json!({key: [{"name": names[page]}], "nextCursor": next}))
    }
}

fn used(server: &Server) -> Vec<Value> {
    server.take().iter().map(|seen| seen.json["params"]["name"].clone()).filter(Value::is_string).collect()
}

/// The backends `one` and `two` have no prefix, and `three` has `three_`.
async fn unprefixed() -> ([Server; 3], Resources) {
    let one = Server::start(listing(&["both", "a", "three_c"])).await;
    let (two, three) = (Server::start(listing(&["b", "both"])).await, Server::start(listing(&["c"])).await);
    let mut resources = Resources::new(&one);
    resources.route["backends"] = json!([
        {"name": "one", "url": one.url("/mcp"), "prefix": ""},
        {"name": "two", "url": two.url("/mcp"), "prefix": ""},
        {"name": "three", "url": three.url("/mcp")},
    ]);
    resources.policy = allowing(&["*"]);
    ([one, two, three], resources)
}

#[tokio::test]
async fn a_name_without_a_prefix_goes_to_the_one_backend_that_lists_it() {
    let ([one, two, three], resources) = unprefixed().await;
    for (list, method) in [("tools/list", "tools/call"), ("prompts/list", "prompts/get")] {
        let gateway = resources.start();
        assert_eq!(gateway.rpc(method, json!({"name": "both"})).await.error(), DENIED);
        assert_eq!(gateway.audit(1).await[0]["reason"], "name_conflict");
        assert_eq!(gateway.rpc(method, json!({"name": "neither"})).await.error(), DENIED);
        for name in ["a", "b", "three_c"] {
            gateway.rpc(method, json!({"name": name})).await.result();
        }
        assert_eq!([used(&one), used(&two), used(&three)], [["a"], ["b"], ["c"]]);
        assert_eq!(resources.start().pages(list).await, ["b", "three_c", "a"]);
    }
}

#[tokio::test]
async fn a_name_that_only_one_backend_exposes_is_not_contested() {
    let ([one, two, _three], mut resources) = unprefixed().await;
    resources.backend()["expose"] = json!({"exceptTools": ["both"]});
    let gateway = resources.start();
    gateway.call("both").await.result();
    assert_eq!((one.methods().len(), two.methods()), (0, vec!["tools/call".into()]));
    assert_eq!(gateway.pages("tools/list").await, ["b", "three_c", "a", "both"]);
}

#[tokio::test]
async fn no_backend_gains_a_name_because_anothers_list_fails() {
    let ([one, two, _three], resources) = unprefixed().await;
    let gateway = resources.start();
    gateway.call("a").await.result();
    // It says that its list has changed, and then cannot give it. The other takes on its name.
    one.script(|seen| match seen.method() {
        "tools/list" => seen.error(200, -32603, "broken"),
        _ => Answer::sse().chunks(
            [json!({"method": "notifications/tools/list_changed"}), seen.reply(json!({}))]
                .map(|it| format!("data: {it}\n\n")),
        ),
    });
    gateway.call("a").await.result();
    two.script(listing(&["new", "b", "both", "a"]));
    assert_eq!(gateway.pages("tools/list").await, ["three_c", "b"]);
    for name in ["a", "both", "new"] {
        assert_eq!(gateway.call(name).await.error(), (502, -32603), "{name}");
    }
    gateway.call("b").await.result();
    let unaware = resources.start();
    assert_eq!(unaware.call("a").await.error(), (502, -32603));
    unaware.call("three_c").await.result();
    assert_eq!(used(&two), ["b"]);
}

#[tokio::test]
async fn listed_only_refuses_what_the_backend_does_not_list() {
    let backend = Server::start(listing(&["a", "b"])).await;
    let mut resources = Resources::new(&backend);
    resources.policy = allowing(&["*"]);
    resources.start().call("hidden").await.result();
    assert_eq!(backend.methods(), ["tools/call"]);

    resources.backend()["expose"] = json!({"listedOnly": true});
    let gateway = resources.start();
    for method in ["tools/call", "prompts/get"] {
        for name in ["hidden", "B", "3fa85f641c2e_b"] {
            assert_eq!(gateway.rpc(method, json!({"name": name})).await.error(), DENIED);
        }
        gateway.rpc(method, json!({"name": "b"})).await.result();
    }
    let complete = json!({"ref": {"type": "ref/prompt", "name": "hidden"}});
    assert_eq!(gateway.rpc("completion/complete", complete).await.error(), DENIED);
    assert_eq!(gateway.audit(1).await[0]["reason"], "not_listed");
    assert_eq!(used(&backend), ["b", "b"]);

    backend.script(listing(&["new"]));
    assert_eq!(gateway.pages("prompts/list").await, ["new"]);
    gateway.rpc("prompts/get", json!({"name": "new"})).await.result();
    backend.script(|seen| if seen.method() == "tools/list" { Answer::empty(500) } else { mcp(seen) });
    assert_eq!(resources.start().call("new").await.error(), (502, -32603));
}

fn versioned(seen: &Seen) -> Answer {
    let tool = |name, reads: bool| {
        let hints = json!({"readOnlyHint": reads, "destructiveHint": !reads});
        json!({"name": name, "annotations": hints, "_meta": {"fastmcp": {"version": "2"}}})
    };
    match seen.method() {
        "tools/list" => seen.result(json!({"tools": [tool("get", true), tool("wipe", false)]})),
        _ => mcp(seen),
    }
}

fn allow_all_but(mut deny: Value) -> Value {
    (deny["effect"], deny["subjects"], deny["tools"]) = (json!("deny"), json!(["*"]), json!(["*"]));
    json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"]}, deny]})
}

const DESTRUCTIVE: &str = "has(mcp.tool.annotations.destructiveHint) && mcp.tool.annotations.destructiveHint";

#[tokio::test]
async fn annotations_hold_only_for_the_listed_version() {
    let backend = Server::start(versioned).await;
    let mut resources = Resources::new(&backend);
    let call = |gateway: &Running, meta: Value| gateway.rpc("tools/call", json!({"name": "get", "_meta": meta}));
    let version = |version: Value| json!({"fastmcp": {"version": version}});
    for policy in [
        json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}]}),
        allow_all_but(json!({"modes": ["write"]})),
        allow_all_but(json!({"when": DESTRUCTIVE})),
    ] {
        resources.policy = policy;
        let gateway = resources.start();
        for listed in [json!(null), json!("2"), json!("v2.0"), json!({"eq": "2"})] {
            call(&gateway, version(listed)).await.result();
        }
        for other in
            [json!("1"), json!("20"), json!(1), json!({"lt": "2"}), json!({"eq": "1"}), json!({"eq": "2", "lt": "2"})]
        {
            assert_eq!(call(&gateway, version(other.clone())).await.error(), DENIED, "{other}");
        }
        assert_eq!(call(&gateway, json!({"FastMCP": {"version": "1"}})).await.error(), DENIED);
    }

    resources.policy = allow_all_but(json!({"modes": ["read"]}));
    assert_eq!(call(&resources.start(), version(json!("1"))).await.error(), DENIED);
    resources.policy = allowing(&["*"]);
    backend.take();
    call(&resources.start(), version(json!("1"))).await.result();
    assert_eq!(backend.methods(), ["tools/call"]);
}

#[tokio::test]
async fn a_tools_second_address_does_not_get_past_a_deny_by_mode() {
    let backend = Server::start(versioned).await;
    let mut resources = Resources::new(&backend);
    for (modes, deny, denied, allowed) in [
        (json!({}), json!({"modes": ["read"]}), "get", "wipe"),
        (json!({}), json!({"when": DESTRUCTIVE}), "wipe", "get"),
        (json!({"read": ["*"], "write": ["wipe"]}), json!({"modes": ["write"]}), "wipe", "get"),
        (json!({"read": ["get"], "trustAnnotations": false}), json!({"modes": ["read"]}), "get", "wipe"),
    ] {
        resources.backend()["modes"] = modes;
        resources.policy = allow_all_but(deny);
        let gateway = resources.start();
        for start in ["3fa85f641c2e_", "__3fa85f641c2e_", "__3fa85f641c2e___0123456789ab_"] {
            assert_eq!(gateway.call(&format!("{start}{denied}")).await.error(), DENIED, "{}", resources.policy);
            gateway.call(&format!("{start}{allowed}")).await.result();
        }
    }
}

#[tokio::test]
async fn a_catalogue_that_refuses_the_revision_lets_the_client_fall_back() {
    let error = json!({"code": -32022, "message": "Unsupported", "data": {"supported": ["2025-11-25"]}});
    let theirs = error.clone();
    let backend =
        Server::start(move |seen| Answer::json(json!({"id": seen.json["id"], "error": theirs})).status(400)).await;
    let mut resources = Resources::new(&backend);
    resources.policy = allow_all_but(json!({"modes": ["write"]}));
    let gateway = resources.start();
    let reply = gateway.call("get").stateless().await;
    assert_eq!((reply.status, reply.json()), (400, json!({"jsonrpc": "2.0", "id": 1, "error": error})));
    backend.script(|seen| seen.error(400, -32000, "Server not initialized"));
    assert_eq!(gateway.call("get").stateless().await.error(), (400, -32600));
    assert_eq!(backend.methods(), ["tools/list", "tools/list"]);
}
