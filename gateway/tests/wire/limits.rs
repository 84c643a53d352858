//! Sizes, counts and clients that are too slow.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::*;

const SHORT: Duration = Duration::from_millis(400);

async fn send(gateway: &Running, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.gateway.address()).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// What the gateway says before it closes the connection.
async fn until_closed(mut stream: TcpStream) -> String {
    let mut text = Vec::new();
    tokio::time::timeout(PATIENCE, stream.read_to_end(&mut text)).await.expect("a close").ok();
    String::from_utf8_lossy(&text).into()
}

fn head(token: &str, framing: &str) -> String {
    format!(
        "POST /mcp HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {token}\r\ncontent-type: application/json\r\n{framing}\r\n\r\n"
    )
}

#[tokio::test]
async fn what_is_over_a_size_limit_is_refused_with_that_limit() {
    let (backend, gateway) = standard().await;
    let large = json!({"name": "ok", "arguments": {"text": "x".repeat(16 << 20)}});
    let (body, header) =
        (|| gateway.rpc("tools/call", large.clone()), || gateway.call("ok").header("x-padding", &"x".repeat(65 << 10)));
    for (call, status, limit) in [
        (body(), 413, "16777216"),
        (body().http2(), 413, "16777216"),
        (header(), 431, "65536"),
        (header().http2(), 431, "65536"),
    ] {
        let reply = call.await;
        assert!(reply.status == status && reply.text.contains(limit), "{reply:?}");
    }
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn a_client_that_writes_all_before_it_reads_still_gets_its_413() {
    let backend = Server::start(mcp).await;
    let gateway = Resources::new(&backend).start_with(|options| options.limits.max_request_bytes = 1000);
    let body = "x".repeat(12 << 20);
    let framings = [
        (format!("content-length: {}", body.len()), body.clone()),
        ("transfer-encoding: chunked".into(), format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len())),
    ];
    for (framing, body) in framings {
        let mut stream = send(&gateway, &(head(&token("alice"), &framing) + &body)).await;
        let mut start = [0; 12];
        stream.read_exact(&mut start).await.unwrap();
        assert_eq!(&start, b"HTTP/1.1 413");
    }
}

#[tokio::test]
async fn a_list_over_its_limit_is_withheld() {
    let backend = Server::start(mcp).await;
    let gateway = Resources::new(&backend).start_with(|options| options.limits.max_list_bytes = 1000);
    for sse in [false, true] {
        backend.script(move |seen| {
            let reply = seen.reply(json!({"tools": [{"name": "ok", "description": "x".repeat(1000)}]}));
            if sse { Answer::sse().chunks([format!("data: {reply}\n\n")]) } else { Answer::json(reply) }
        });
        assert!(gateway.list().await.json()["error"]["message"].as_str().unwrap().contains("limit of 1000 bytes"));
    }
}

#[tokio::test]
async fn a_request_is_authenticated_before_its_body_is_read() {
    let (_backend, gateway) = standard().await;
    for framing in ["content-length: 100", "content-length: 100\r\nexpect: 100-continue"] {
        let mut start = [0; 12];
        send(&gateway, &head("bad", framing)).await.read_exact(&mut start).await.unwrap();
        assert_eq!(&start, b"HTTP/1.1 401");
    }
}

#[tokio::test]
async fn a_request_that_holds_its_body_back_is_decided_by_the_rules_of_the_moment() {
    let (backend, gateway) = standard().await;
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "ok"}}).to_string();
    type Change = fn(&mut Resources);
    let changes: [(Change, &str); 3] = [
        (|it| it.policy = allowing(&["a"]), "Access denied"),
        (|it| it.auth["audiences"] = json!(["other"]), "HTTP/1.1 401"),
        (|it| it.auth["audiences"] = json!(["other", "mcp"]), "content"),
    ];
    for (change, expected) in changes {
        let mut resources = Resources::new(&backend);
        gateway.apply(&resources);
        let framing = format!("content-length: {}\r\nexpect: 100-continue\r\nconnection: close", body.len());
        let mut held = send(&gateway, &head(&token("alice"), &framing)).await;
        held.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();
        change(&mut resources);
        gateway.apply(&resources);
        held.write_all(body.as_bytes()).await.unwrap();
        assert!(until_closed(held).await.contains(expected), "{expected}");
    }
    assert_eq!(backend.take().len(), 1);
}

#[tokio::test]
async fn slow_headers_slow_bodies_and_idle_connections_are_closed() {
    let backend = Server::start(mcp).await;
    let gateway =
        Resources::new(&backend).start_with(|it| (it.limits.header_timeout, it.limits.body_timeout) = (SHORT, SHORT));
    for start in ["", "P", "POST /mcp HTTP/1.1\r\nhost: x\r\n"] {
        assert_eq!(until_closed(send(&gateway, start).await).await, "");
    }
    let mut dripping = send(&gateway, "GET /none HTTP/1.1\r\nhost: x\r\n\r\n").await;
    assert!(dripping.read(&mut [0; 1000]).await.unwrap() > 0);
    dripping.write_all(b"GET / HTTP/1.1\r\nx: ").await.unwrap();
    eventually(async || dripping.write_all(b"x").await.is_err()).await;
    assert!(
        until_closed(send(&gateway, &head(&token("alice"), "content-length: 100")).await)
            .await
            .starts_with("HTTP/1.1 408")
    );

    let gateway = Resources::new(&backend).start_with(|options| options.limits.idle_timeout = SHORT);
    assert!(
        until_closed(send(&gateway, "GET /none HTTP/1.1\r\nhost: x\r\n\r\n").await).await.starts_with("HTTP/1.1 404")
    );
}

#[tokio::test]
async fn connections_beyond_the_limit_wait() {
    let backend = Server::start(mcp).await;
    let gateway = Resources::new(&backend).start_with(|options| options.limits.max_connections = 1);
    let first = gateway.http("GET", "/mcp").open().await;
    let second = tokio::spawn(gateway.call("ok").into_future());
    pause(0.5).await;
    assert_eq!(backend.methods(), ["GET"]);
    drop(first);
    second.await.unwrap().result();
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_the_backend_back_and_is_cut() {
    let sent = Arc::new(AtomicUsize::new(0));
    let counter = sent.clone();
    let backend = Server::start(move |_| {
        let (counter, event) = (counter.clone(), Bytes::from(format!(": {}\n\n", "x".repeat(1 << 14))));
        Answer::sse().then(futures_util::stream::repeat(event).take(1 << 16).map(move |event| {
            counter.fetch_add(event.len(), Ordering::Relaxed);
            Ok(event)
        }))
    })
    .await;
    let gateway = Resources::new(&backend).start_with(|options| options.limits.write_timeout = SHORT);
    for call in [gateway.call("ok"), gateway.call("ok").http2()] {
        let _unread = call.open().await;
        eventually(async || gateway.admin("/metrics").await.text.contains("mcpgate_open_connections 0")).await;
    }
    assert!(sent.load(Ordering::Relaxed) < 128 << 20);
}

#[tokio::test]
async fn a_backend_that_does_not_answer_a_list_times_out() {
    let backend = Server::start(|seen| mcp(seen).after(60.0)).await;
    let gateway = Resources::new(&backend).start_with(|options| options.limits.backend_timeout = SHORT);
    assert_eq!(gateway.list().await.error(), (504, -32603));
    backend.script(|_| Answer::sse().fed());
    assert_eq!(gateway.list().await.error().1, -32603);
}
