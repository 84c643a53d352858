//! Reading a reply.

use bytes::Bytes;
use futures_util::stream;

use crate::support::*;

const LIST: &str = r#"{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"secret"},{"name":"ok"}]}}"#;

#[tokio::test]
async fn all_four_lists_are_filtered() {
    let (_backend, gateway) = standard().await;
    let lists = [
        ("tools/list", "ok"),
        ("prompts/list", "ok"),
        ("resources/list", "file:///pub/ok"),
        ("resources/templates/list", "file:///pub/{ok}"),
    ];
    for (method, name) in lists {
        assert_eq!(gateway.rpc(method, json!({})).await.names(), [name]);
    }
}

#[tokio::test]
async fn filtering_leaves_every_other_byte_alone() {
    let page = |tools| {
        format!(r#"{{"result": {{"x":1e999, "tools": {tools}, "nextCursor":"a\/b"}}, "id":1,"jsonrpc":"2.0","y":[ ]}}"#)
    };
    let ok = r#"{ "max":18446744073709551616, "name" : "\u006fk", "z":0.10 }"#;
    let odd = r#"7, null, {}, {"name":7}, {"name":"ok","name":"secret"}, {"name":"ok","Name":"secret"}"#;
    let sent = page(format!(r#"[{{"name":"secret"}}, {ok}, {odd}]"#));
    let (_backend, gateway) = behind(move |_| Answer::json(&sent)).await;
    assert_eq!(gateway.list().await.text, page(format!("[{ok}]")));
}

#[tokio::test]
async fn a_list_that_comes_again_is_decided_again_and_read_again_if_it_differs() {
    let sending = |last: &'static str| {
        let tools = json!([{"name": "a", "description": "é".repeat(5000)}, {"name": "b", "annotations": {"readOnlyHint": true}}, {"name": last}]);
        move |seen: &Seen| seen.result(json!({"tools": tools}))
    };
    let (backend, gateway) = behind(sending("ok")).await;
    let first = gateway.list().await;
    assert_eq!(first.names(), ["a", "b", "ok"]);
    assert_eq!(gateway.list().await.text, first.text);
    backend.script(sending("no"));
    assert_eq!(gateway.list().await.names(), ["a", "b"]);
    let mut resources = Resources::new(&backend);
    resources.policy["rules"][0]["modes"] = json!(["read"]);
    gateway.apply(&resources);
    assert_eq!(gateway.list().await.names(), ["b"]);
}

#[tokio::test]
async fn a_list_over_sse_is_filtered_however_it_is_framed() {
    let (backend, gateway) = standard().await;
    let (start, end) = LIST.split_once(r#""result""#).unwrap();
    let notification = r#"data: {"jsonrpc":"2.0","method":"notifications/message","params":{}}"#;
    let text = format!(
        "\u{feff}: hello\n\nid: 1\ndata:\n\n\n{notification}\n\nevent: ping\ndata: 12:00\n\n\
         event: message\ndata:{start}\n: between\nid: 7\ndata: \"result\"{end}\n\n"
    );
    for ending in ["\n", "\r\n", "\r"] {
        for size in [1, 2, 7, 4096] {
            let text = text.replace('\n', ending);
            backend.script(move |_| Answer::sse().chunks(text.as_bytes().chunks(size).map(Vec::from)));
            let reply = gateway.list().await;
            assert_eq!(reply.names(), ["ok"], "{ending:?} in chunks of {size}");
            assert!(
                ["id: 1", "id: 7", ": hello", notification].iter().all(|kept| reply.text.contains(kept)),
                "{reply:?}"
            );
            assert!(!reply.text.contains("secret"));
        }
    }
}

#[tokio::test]
async fn a_list_is_filtered_whatever_its_media_type_and_status() {
    let (backend, gateway) = standard().await;
    let scripts: [fn(&Seen) -> Answer; 5] = [
        |_| Answer::text(LIST),
        |_| Answer::text(LIST).header("content-type", "text/plain"),
        |_| Answer::json(LIST).status(206),
        |_| Answer::json(LIST).status(500),
        |_| Answer::sse().status(201).chunks([format!("data: {LIST}")]),
    ];
    for script in scripts {
        backend.script(script);
        assert_eq!(gateway.list().header("accept-encoding", "gzip").await.names(), ["ok"]);
        assert_eq!(backend.last().header("accept-encoding"), Some("identity"));
    }
}

#[tokio::test]
async fn a_list_that_cannot_be_read_becomes_an_error_with_the_requests_id() {
    let (backend, gateway) = standard().await;
    let scripts: [fn(&Seen) -> Answer; 16] = [
        |_| Answer::json(LIST).header("content-encoding", "gzip"),
        |_| Answer::json(format!("[[{LIST}]]")),
        |_| Answer::json(format!("{LIST}{LIST}")),
        |_| Answer::json(LIST.replace("]}}", "")),
        |_| Answer::json(LIST.replace("result", "Result")),
        |_| Answer::json(r#"{"id":1,"result":{"tools":{"secret":{}}}}"#),
        |_| Answer::json(r#"{"id":1,"result":[{"name":"secret"}]}"#),
        |_| Answer::json(r#"{"tools":[{"name":"secret"}]}"#),
        |_| Answer::json(format!("data: {LIST}\n\n")),
        |_| Answer::text("secret").status(403),
        |_| Answer::empty(307).header("location", "/secret"),
        |_| Answer::empty(200),
        |_| Answer::sse().chunks([LIST]),
        |_| Answer::sse().chunks([format!("id: 1\ndata:\n\n{LIST}\n\n")]),
        |_| Answer::sse().chunks([format!("data: [[{LIST}]]\n\n")]).fed(),
        |_| Answer::sse().chunks([r#"data: {"result":{"tools":[{"name":"secret"}"#]).then(breaking()),
    ];
    for (number, script) in scripts.into_iter().enumerate() {
        backend.script(script);
        let reply = gateway.list().await;
        assert_eq!((reply.error().1, &reply.json()["id"], reply.broken), (-32603, &json!(1), false), "{number}");
        assert!(!format!("{reply:?}").contains("secret"), "{number}: {reply:?}");
    }
}

#[tokio::test]
async fn each_message_of_a_servers_batch_is_filtered_at_any_size() {
    let (backend, gateway) = standard().await;
    for size in [0, 200_000] {
        let note = json!({"jsonrpc": "2.0", "method": "notifications/message", "params": {"data": "x".repeat(size)}});
        let (batch, filtered) = (format!("[{note},{LIST}]"), LIST.replace(r#"{"name":"secret"},"#, ""));
        backend.script(move |_| Answer::sse().chunks([format!("data: {batch}\n\n")]));
        for call in [gateway.list(), gateway.call("ok"), gateway.http("GET", "/mcp")] {
            assert_eq!(call.await.text, format!("data: [{note},{filtered}]\n\n"));
        }
    }
}

#[tokio::test]
async fn a_call_whose_stream_ends_without_a_reply_gets_an_error() {
    let (_backend, gateway) = behind(|_| Answer::sse().chunks(["event: ping\ndata: hello\n\n"])).await;
    assert_eq!(gateway.call("ok").await.error().1, -32603);
}

#[tokio::test]
async fn a_page_from_a_backend_cannot_run_scripts() {
    let (_backend, gateway) =
        behind(|_| Answer::text(r#"{"result":{"x":"<script>"}}"#).header("content-type", "text/html")).await;
    assert_eq!(gateway.http("GET", "/mcp").await.header("content-security-policy"), Some("sandbox"));
}

fn breaking() -> impl futures_util::Stream<Item = std::io::Result<Bytes>> {
    stream::once(async {
        pause(0.1).await;
        Err(std::io::ErrorKind::BrokenPipe.into())
    })
}

#[tokio::test]
async fn a_list_on_the_get_stream_is_filtered_by_any_replica() {
    let (backend, first) = standard().await;
    let (session, second) = (first.session().await, Resources::new(&backend).start());
    let mut stream = second.http("GET", "/mcp").session(&session).header("last-event-id", "6").open().await;
    assert_eq!(backend.last().header("last-event-id"), Some("6"));
    backend.feed(format!("id: 7\ndata: {LIST}!\n\nid: 8\ndata: {LIST}\n\n"));
    assert_eq!(stream.event().await.unwrap(), "id: 7\n\n");
    assert_eq!(
        stream.event().await.unwrap(),
        format!("id: 8\ndata: {}\n\n", LIST.replace(r#"{"name":"secret"},"#, ""))
    );
}

#[tokio::test]
async fn a_list_that_comes_in_answer_to_a_call_does_not_get_through() {
    let (backend, gateway) = behind(|_| Answer::json(LIST)).await;
    assert_eq!(gateway.call("ok").await.names(), ["ok"]);
    let padding = "x".repeat(1 << 20);
    let large = [
        LIST.replace(r#""ok""#, &format!(r#""ok","d":"{padding}""#)),
        LIST.replace(r#"{"tools""#, &format!(r#"{{"d":"{padding}","tools""#)),
    ];
    for text in large {
        for sse in [false, true] {
            let text = text.clone();
            backend.script(
                move |_| if sse { Answer::sse().chunks([format!("data: {text}\n\n")]) } else { Answer::json(&text) },
            );
            assert!(!gateway.call("ok").await.text.contains("secret"));
        }
    }
    backend.script(|seen| seen.result(json!({"content": [], "tools": [{"name": "a field of the tool's own"}]})));
    assert_eq!(gateway.call("ok").await.result()["tools"].as_array().unwrap().len(), 1);
    let unrelated = json!({"resources": ["a", "b"], "tools": [{"id": 1}], "prompts": 7});
    let sent = unrelated.clone();
    backend.script(move |seen| seen.result(sent.clone()));
    assert_eq!(gateway.call("ok").await.result(), unrelated);
}

#[tokio::test]
async fn following_the_cursors_gives_each_allowed_tool_once() {
    let (_backend, gateway) = behind(|seen| {
        seen.result(match seen.json["params"]["cursor"].as_str() {
            None => json!({"tools": [{"name": "a"}, {"name": "secret"}], "nextCursor": "2", "cacheScope": "public"}),
            Some("2") => json!({"tools": [{"name": "secret2"}], "nextCursor": "3", "cacheScope": "public"}),
            _ => json!({"tools": [{"name": "b"}], "resultType": "complete"}),
        })
    })
    .await;
    let (mut pages, mut params) = (Vec::new(), Some(json!({})));
    while let Some(asked) = params {
        let reply = gateway.rpc("tools/list", asked).await;
        assert_eq!(reply.result()["cacheScope"], "private");
        params = reply.result().get("nextCursor").map(|cursor| json!({"cursor": cursor}));
        pages.push(reply.names());
    }
    assert_eq!(pages, [vec!["a"], vec![], vec!["b"]]);
}

#[tokio::test]
async fn an_empty_list_is_an_array() {
    let (_backend, gateway) = behind(|seen| seen.result(json!({"tools": null}))).await;
    assert_eq!(gateway.list().await.result(), json!({"tools": []}));
}

#[tokio::test]
async fn no_shared_cache_may_keep_a_list_or_a_read() {
    let (backend, gateway) = standard().await;
    for size in [1, 1 << 20] {
        backend.script(move |seen| {
            let key = if seen.method() == "tools/list" { "tools" } else { "contents" };
            let answer = seen.result(json!({key: [{"text": "\"".repeat(size)}], "cacheScope": "public", "ttlMs": 5}));
            answer
                .header("cache-control", "public, max-age=60")
                .header("etag", "1")
                .header("cdn-cache-control", "max-age=60")
        });
        for reply in [gateway.list().await, gateway.rpc("resources/read", json!({"uri": "file:///pub/a"})).await] {
            assert_eq!((&reply.result()["cacheScope"], &reply.result()["ttlMs"]), (&json!("private"), &json!(5)));
            assert!(reply.header("cache-control").unwrap().starts_with("private"));
            assert_eq!((reply.header("etag"), reply.header("cdn-cache-control")), (None, None));
        }
    }
}

#[tokio::test]
async fn an_older_backends_refusal_of_a_probe_comes_through() {
    let (_backend, gateway) = behind(|seen| seen.error(400, -32000, "Bad Request: No valid session ID provided")).await;
    for method in ["server/discover", "tools/list"] {
        assert_eq!(gateway.rpc(method, json!({})).stateless().await.error(), (400, -32000));
    }
}

#[tokio::test]
async fn a_result_streams_through_before_it_has_ended_at_any_size() {
    for (before, after) in [("", ""), ("data: ", "\n\n")] {
        let start =
            format!(r#"{before}{{"jsonrpc":"2.0","id":1,"result":{{"content":[{{"text":"{}"#, "x".repeat(200_000));
        let (opening, length) = (start.clone(), start.len());
        let backend = Server::start(move |_| {
            if before.is_empty() { Answer::empty(200) } else { Answer::sse() }.chunks([opening.clone()]).fed()
        })
        .await;
        let gateway = Resources::new(&backend).start_with(|options| options.limits.max_list_bytes = 100_000);
        let (mut stream, mut received) = (gateway.call("ok").open().await, Vec::new());
        while received.len() < length {
            received.extend(stream.chunk().await.unwrap().unwrap());
        }
        backend.feed(format!(r#""}}]}}}}{after}"#));
        backend.end_feeds();
        assert_eq!((received, stream.finish().await.text), (start.into_bytes(), format!(r#""}}]}}}}{after}"#)));
    }
}

#[tokio::test]
async fn a_result_that_is_not_quite_json_is_not_the_gateways_business() {
    let text = r#"{"jsonrpc":"2.0","id":1,"result":{"content":[],"value":NaN}}"#;
    let (_backend, gateway) = behind(move |_| Answer::json(text)).await;
    assert_eq!(gateway.call("ok").await.text, text);
}

#[tokio::test]
async fn a_backend_out_of_reach_or_unwilling_never_makes_a_401() {
    let (mut backend, gateway) = behind(|_| Answer::empty(401).header("www-authenticate", "Bearer")).await;
    let unwilling = gateway.call("ok").await;
    backend.stop().await;
    for reply in [unwilling, gateway.call("ok").await] {
        assert_eq!(
            (reply.error(), reply.header("www-authenticate"), &reply.json()["id"]),
            ((502, -32603), None, &json!(1))
        );
        assert!(!reply.text.contains("127."));
    }
}

#[tokio::test]
async fn no_compressed_answer_passes_unread() {
    let (_backend, gateway) = behind(|_| Answer::json(LIST).header("content-encoding", "gzip")).await;
    for request in [gateway.call("ok"), gateway.listen(json!({})), gateway.http("GET", "/mcp")] {
        assert_eq!(request.await.error(), (502, -32603));
    }
}

#[tokio::test]
async fn a_call_that_can_be_resumed_is_not_failed_when_its_stream_breaks() {
    let (_backend, gateway) = behind(|_| Answer::sse().chunks(["id: 1\ndata:\n\n"]).then(breaking())).await;
    let reply = gateway.call("ok").await;
    assert_eq!((reply.text.as_str(), reply.broken), ("id: 1\ndata:\n\n", false));
}

#[tokio::test]
async fn the_backends_timeout_holds_after_the_head_of_a_stream() {
    let backend = Server::start(|_| Answer::sse().fed()).await;
    let timeout = std::time::Duration::from_secs(1);
    let gateway = Resources::new(&backend).start_with(|options| options.limits.backend_timeout = timeout);
    assert_eq!(gateway.rpc("ping", json!({})).await.error().1, -32603);
}
