//! The cookies by which a load balancer finds a session's server.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::*;

/// A server that sets these cookies at `initialize`, with the session's number in place of `#`.
fn setting(cookies: Vec<String>) -> impl Fn(&Seen) -> Answer {
    let sessions = AtomicUsize::new(1);
    move |seen| match seen.method() {
        "initialize" => {
            let number = sessions.fetch_add(1, Ordering::Relaxed).to_string();
            cookies.iter().fold(mcp(seen), |answer, cookie| answer.header("set-cookie", &cookie.replace('#', &number)))
        }
        _ => mcp(seen),
    }
}

#[tokio::test]
async fn a_sessions_cookies_go_back_through_any_replica_and_stay_hidden_from_the_client() {
    let backend = Server::start(setting(vec!["lb=node#; Path=/; HttpOnly".into(), "zone=a=b".into()])).await;
    let resources = Resources::new(&backend);
    let (gateway, replica) = (resources.start(), resources.start());
    let started = gateway.rpc("initialize", json!({"protocolVersion": "2025-11-25"})).await;
    assert!(!format!("{started:?}").contains("node1") && started.header("set-cookie").is_none(), "{started:?}");
    let (first, second) = (started.header("mcp-session-id").unwrap(), gateway.session().await);
    assert!(backend.take().iter().all(|seen| seen.header("cookie").is_none()));

    for call in [replica.call("ok"), replica.list(), replica.http("GET", "/mcp"), replica.http("DELETE", "/mcp")] {
        assert_eq!(call.session(first).header("cookie", "lb=forged").open().await.status, 200);
        assert_eq!(backend.last().headers.get_all("cookie").iter().collect::<Vec<_>>(), ["lb=node1; zone=a=b"]);
    }
    replica.call("ok").session(&second).await.result();
    assert_eq!(backend.last().header("cookie"), Some("lb=node2; zone=a=b"));
    replica.call("ok").await.result();
    assert_eq!(backend.last().header("cookie"), None);
}

#[tokio::test]
async fn removed_malformed_and_oversized_cookies_are_left_out() {
    let large = format!("large={}", "x".repeat(4000));
    let cookies = ["a=1", "gone=1", "gone=x; Max-Age=0", "empty=", "bare; Path=/", "=x", &large, "a=2", "b=3"];
    let (backend, gateway) = behind(setting(cookies.map(String::from).into())).await;
    gateway.call("ok").session(&gateway.session().await).await.result();
    assert_eq!(backend.last().header("cookie"), Some("a=2; b=3"));
}

#[tokio::test]
async fn a_credential_that_is_a_cookie_shares_one_header_with_the_sessions() {
    let backend = Server::start(setting(vec!["lb=node#".into()])).await;
    let mut resources = Resources::new(&backend);
    resources.backend()["credentials"] =
        json!({"header": {"name": "Cookie", "secretRef": resources.secret("login", "login=s3cret")}});
    let gateway = resources.start();
    gateway.call("ok").session(&gateway.session().await).await.result();
    assert_eq!(backend.last().headers.get_all("cookie").iter().collect::<Vec<_>>(), ["login=s3cret; lb=node1"]);
}

#[tokio::test]
async fn on_a_merged_route_each_backend_gets_only_its_own_cookies() {
    let (one, two) = (Server::start(setting(vec!["lb=node#".into()])).await, Server::start(mcp).await);
    let mut resources = Resources::new(&one);
    resources.merge_with(&two);
    let session = resources.start().session().await;
    assert_eq!(resources.start().list().session(&session).await.names(), ["one_ok", "two_ok"]);
    assert_eq!((one.last().header("cookie"), two.last().header("cookie")), (Some("lb=node1"), None));
}
