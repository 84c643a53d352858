//! Merged routes whose backends do what real servers do: take their time, page oddly, link to resources, ask questions.

use std::time::Duration;

use crate::support::*;

async fn pair() -> (Server, Server, Resources) {
    let (one, two) = (Server::start(mcp).await, Server::start(mcp).await);
    let mut resources = Resources::new(&one);
    resources.route["backends"] =
        json!([{"name": "one", "url": one.url("/mcp")}, {"name": "two", "url": two.url("/mcp")}]);
    resources.policy = allowing(&["*_ok", "*_a", "*_b", "*_c"]);
    resources.policy["rules"][0]["resources"] = json!(["file:///pub/**", "ui://app/**"]);
    (one, two, resources)
}

#[tokio::test]
async fn a_backend_that_takes_four_seconds_is_listed_with_the_default_flags() {
    let (one, _two, resources) = pair().await;
    one.script(|seen| mcp(seen).after(4.0));
    let gateway = resources.start();
    let session = gateway.session().await;
    assert_eq!(gateway.list().session(&session).await.names(), ["one_ok", "two_ok"]);
    assert_eq!(one.methods(), ["initialize", "tools/list"]);
}

#[tokio::test]
async fn a_backend_that_has_timed_out_is_not_waited_for_again() {
    let hangs: [fn(&Seen) -> Answer; 2] = [|seen| mcp(seen).after(60.0), |_| Answer::sse().fed()];
    for hang in hangs {
        let (one, _two, resources) = pair().await;
        let gateway = resources.start_with(|options| options.limits.fanout_timeout = Duration::from_secs(3));
        one.script(hang);
        assert_eq!(gateway.list().await.names(), ["two_ok"]);
        // It would now answer within the timeout, so only a list that does not wait for it can leave it out.
        one.script(|seen| mcp(seen).after(2.0));
        one.take();
        eventually(async || {
            assert_eq!(gateway.list().await.names(), ["two_ok"]);
            !one.take().is_empty()
        })
        .await;
        eventually(async || gateway.list().await.names() == ["one_ok", "two_ok"]).await;
    }
}

/// Each page is its cursor, its one tool and the next cursor. Any other cursor gets the first page, or an error.
type Pages = &'static [(Option<&'static str>, &'static str, Option<&'static str>)];

fn paged(pages: Pages, restarts: bool) -> impl Fn(&Seen) -> Answer {
    move |seen| {
        let page = pages.iter().find(|page| page.0 == seen.json["params"]["cursor"].as_str());
        match page.or(pages.first().filter(|_| restarts)) {
            _ if seen.method() != "tools/list" => mcp(seen),
            Some((_, name, next)) => seen.result(json!({"tools": [{"name": name}], "nextCursor": next})),
            None => seen.error(200, -32602, "Invalid cursor"),
        }
    }
}

#[tokio::test]
async fn an_empty_cursor_is_followed_and_no_item_comes_twice() {
    let (one, two, mut resources) = pair().await;
    two.script(|seen| seen.result(json!({"tools": []})));
    resources.backend()["expose"] = json!({"listedOnly": true});
    let cases: [Pages; 6] = [
        &[(None, "a", Some("")), (Some(""), "b", None)],
        &[(None, "a", Some("")), (Some(""), "b", Some("3")), (Some("3"), "c", None)],
        &[(None, "a", Some("2")), (Some("2"), "b", Some("")), (Some(""), "c", Some(""))],
        &[(None, "a", Some(""))],
        &[(None, "a", Some("2")), (Some("2"), "b", Some(""))],
        &[(None, "a", Some("2")), (Some("2"), "b", Some("3")), (Some("3"), "c", Some(""))],
    ];
    for (pages, restarts) in cases.into_iter().flat_map(|pages| [(pages, true), (pages, false)]) {
        one.script(paged(pages, restarts));
        let names: Vec<_> = pages.iter().map(|page| format!("one_{}", page.1)).collect();
        let gateway = resources.start();
        gateway.call(names.last().unwrap()).await.result();
        assert_eq!(gateway.pages("tools/list").await, names, "{pages:?}");
        assert_eq!(mcpgate_gateway::live_catalogue(&one.url("/mcp"), None).await.unwrap().len(), names.len());
    }
}

fn reads(server: &Server) -> usize {
    server.methods().iter().filter(|method| *method == "resources/read").count()
}

#[tokio::test]
async fn a_resource_that_no_list_has_is_read_from_the_backend_that_has_it() {
    let (one, two, mut resources) = pair().await;
    let lacks: [fn(&Seen) -> Answer; 4] = [
        |seen| seen.error(200, -32002, "Resource not found"),
        |seen| seen.error(400, -32602, "Resource not found"),
        |seen| seen.result(json!({"contents": []})),
        |seen| {
            Answer::sse().chunks([
                ": hello\n\n".into(),
                format!("data: {}\n\n", json!({"id": seen.json["id"], "error": {"code": 0}})),
            ])
        },
    ];
    let script = |server: &Server, read: fn(&Seen) -> Answer| {
        server.script(move |seen| match seen.method() {
            "resources/read" => read(seen),
            "resources/templates/list" => seen.result(json!({"resourceTemplates": []})),
            _ => mcp(seen),
        });
    };
    let read = |gateway: &Running| gateway.rpc("resources/read", json!({"uri": "file:///pub/linked"}));
    script(&two, |seen| seen.result(json!({"contents": [{"text": "x".repeat(200_000)}]})));
    for lack in lacks {
        script(&one, lack);
        let gateway = resources.start();
        assert_eq!(read(&gateway).await.result()["contents"][0]["text"], "x".repeat(200_000));
        assert_eq!((reads(&one), reads(&two)), (1, 1));
        let audit = gateway.audit(2).await;
        assert_eq!([&audit[0]["backend"], &audit[1]["backend"]], ["one", "two"]);
    }

    script(&one, lacks[0]);
    resources.policy["rules"][0]["backends"] = json!(["one"]);
    assert_eq!(read(&resources.start()).await.error(), (200, -32002));
    assert_eq!((reads(&one), reads(&two)), (1, 0));
    resources.policy["rules"][0]["backends"] = json!(["two"]);
    read(&resources.start()).await.result();
    assert_eq!((reads(&one), reads(&two)), (0, 1));
}

#[tokio::test]
async fn a_tools_view_is_read_from_the_tools_backend() {
    let (one, two, resources) = pair().await;
    two.script(|seen| match seen.method() {
        "tools/list" => {
            seen.result(json!({"tools": [{"name": "ok", "_meta": {"ui": {"resourceUri": "ui://app/view"}}}]}))
        }
        _ => mcp(seen),
    });
    resources.start().rpc("resources/read", json!({"uri": "ui://app/view"})).await.result();
    assert_eq!((reads(&one), reads(&two)), (0, 1));
}

#[tokio::test]
async fn a_backend_that_asks_something_before_it_lists_is_answered() {
    let (one, _two, resources) = pair().await;
    let gateway = resources.start_with(|options| options.limits.fanout_timeout = PATIENCE);
    let session = gateway.session().await;
    one.script(|seen| if seen.method() == "tools/list" { Answer::sse().fed() } else { mcp(seen) });
    let list = tokio::spawn(gateway.list().session(&session).into_future());
    eventually(async || one.open_feeds() == 1).await;
    let request = one.last();
    for (method, part, expected) in [
        ("ping", "/result", json!({})),
        ("roots/list", "/result", json!({"roots": []})),
        ("elicitation/create", "/result", json!({"action": "cancel"})),
        ("sampling/createMessage", "/error/code", json!(-32601)),
    ] {
        one.feed_message(json!({"jsonrpc": "2.0", "id": method, "method": method}));
        let mut replies = Vec::new();
        eventually(async || {
            replies = one.take();
            !replies.is_empty()
        })
        .await;
        assert_eq!((&replies[0].json["id"], replies[0].json.pointer(part)), (&json!(method), Some(&expected)));
        assert_eq!(replies[0].header("mcp-session-id"), Some("backend-session"));
    }
    one.feed_message(request.reply(json!({"tools": [{"name": "ok"}]})));
    assert_eq!(list.await.unwrap().names(), ["one_ok", "two_ok"]);
}

#[tokio::test]
async fn a_listen_acknowledges_what_the_backends_granted() {
    let (one, two, resources) = pair().await;
    let grants = |granted: Value| {
        move |seen: &Seen| match seen.method() {
            "resources/list" => seen.result(json!({"resources": [{"uri": "file:///pub/1"}, {"uri": "file:///pub/2"}]})),
            "subscriptions/listen" => {
                let params = json!({"notifications": {"resourceSubscriptions": granted}});
                let first = json!({"method": "notifications/subscriptions/acknowledged", "params": params});
                Answer::sse().chunks([": hello\n\n".into(), format!("data: {first}\n\n")]).fed()
            }
            _ => mcp(seen),
        }
    };
    let gateway = resources.start();
    let filter = json!({"toolsListChanged": true, "promptsListChanged": false, "resourceSubscriptions": ["file:///pub/1", "file:///pub/2"]});
    // A backend cannot grant what is another's, or what was not asked for.
    one.script(grants(json!(["file:///pub/2", "file:///secret"])));
    two.script(grants(json!(["file:///pub/1"])));
    let mut stream = gateway.listen(filter.clone()).open().await;
    let expected = json!({"toolsListChanged": true, "resourceSubscriptions": ["file:///pub/2"]});
    assert_eq!(stream.message().await.unwrap()["params"]["notifications"], expected);
    two.feed_message(json!({"method": "notifications/tools/list_changed"}));
    assert_eq!(stream.message().await.unwrap()["method"], "notifications/tools/list_changed");

    let lists = grants(json!([]));
    one.script(
        move |seen| if seen.method() == "subscriptions/listen" { seen.error(404, -32601, "no") } else { lists(seen) },
    );
    let mut stream = gateway.listen(filter).open().await;
    assert_eq!(stream.message().await.unwrap()["params"]["notifications"], json!({"toolsListChanged": true}));
}
