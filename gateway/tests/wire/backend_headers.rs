//! A backend's `headers`, and the copies of a token that a login proxy adds.

use crate::support::*;

const TOKEN_COPIES: [&str; 10] = [
    "x-auth-request-access-token",
    "x_auth_request_access_token",
    "x-forwarded-access-token",
    "cf-access-jwt-assertion",
    "x-amzn-oidc-accesstoken",
    "x-amzn-oidc-data",
    "x-goog-iap-jwt-assertion",
    "x-ms-token-aad-access-token",
    "x-ms-token-google-id-token",
    "x-ms-token-aad-refresh-token",
];

fn with_all(call: Call, names: &[&str]) -> Call {
    names.iter().fold(call, |call, name| call.header(name, "from-client"))
}

/// Those of the names whose value from the client reached the backend.
fn passed<'a>(seen: &Seen, names: &[&'a str]) -> Vec<&'a str> {
    names.iter().copied().filter(|name| seen.headers.get_all(*name).iter().any(|it| it == "from-client")).collect()
}

#[tokio::test]
async fn a_login_proxys_copy_of_a_token_passes_only_if_it_is_named() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let mut plain = resources.clone();
    plain.make_plain();
    let gateways = [resources.start(), plain.start()];
    for call in [gateways[0].call("ok"), gateways[1].http("DELETE", "/api")] {
        with_all(call, &TOKEN_COPIES).header("x-auth-request-email", "a@example.com").await;
        let seen = backend.last();
        assert_eq!(passed(&seen, &TOKEN_COPIES), [""; 0]);
        assert_eq!(seen.header("x-auth-request-email"), Some("a@example.com"));
    }
    resources.backend()["headers"] = json!({"forward": ["X-Auth-Request-Access-Token", "X-Forwarded-Access-Token"]});
    with_all(resources.start().call("ok"), &TOKEN_COPIES).await.result();
    assert_eq!(passed(&backend.last(), &TOKEN_COPIES), ["x-auth-request-access-token", "x-forwarded-access-token"]);
}

#[tokio::test]
async fn any_other_header_that_repeats_the_token_needs_passthrough() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let copy = format!("Bearer {}", token("alice"));
    resources.backend()["headers"] = json!({"forward": ["X-Jwt"]});
    for passthrough in [false, true] {
        resources.backend()["credentials"] = json!({"passthrough": passthrough});
        resources.start().call("ok").header("x-jwt", &copy).header("mcp-param-text", &copy).await.result();
        let seen = backend.last();
        assert_eq!((seen.header("x-jwt").is_some(), seen.header("mcp-param-text")), (passthrough, Some(&*copy)));
    }
}

#[tokio::test]
async fn fixed_headers_replace_the_clients_in_every_request_to_their_backend() {
    let (one, two) = (Server::start(mcp).await, Server::start(mcp).await);
    let mut resources = Resources::new(&one);
    resources.merge_with(&two);
    let accept = "text/event-stream, application/json";
    resources.backend()["headers"] =
        json!({"set": {"X-Toolsets": "repos", "Host": "localhost:8080", "Accept": accept}});
    let gateway = resources.start();
    let spellings = ["x-toolsets", "x_toolsets", "x.toolsets"];
    let session = gateway.session().await;
    for call in
        [gateway.list(), gateway.call("one_ok").header("connection", "x-toolsets"), gateway.http("DELETE", "/mcp")]
    {
        assert_eq!(with_all(call, &spellings).session(&session).await.status, 200);
    }
    let requests = one.take();
    assert_eq!(requests.len(), 4);
    for seen in requests {
        assert_eq!(passed(&seen, &spellings), [""; 0]);
        for (name, value) in [("x-toolsets", "repos"), ("host", "localhost:8080"), ("accept", accept)] {
            assert_eq!(seen.headers.get_all(name).iter().collect::<Vec<_>>(), [value], "{}", seen.method());
        }
    }
    assert!(two.take().iter().all(|seen| seen.header("x-toolsets") != Some("repos") && seen.host != "localhost:8080"));
}

#[tokio::test]
async fn with_a_forward_list_only_listed_and_standard_headers_pass() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let standard = ["accept-language", "user-agent", "mcp-param-region", "tracestate", "baggage"];
    let others = ["x-request-id", "x_request_id", "x-other", "accepted-role", "content-owner"];
    let all = [&standard[..], &others].concat();
    for (headers, expected) in
        [(json!({}), &others[..]), (json!({"forward": ["X-Request-Id"]}), &others[..1]), (json!({"forward": []}), &[])]
    {
        resources.backend()["headers"] = headers;
        with_all(resources.start().call("ok"), &all).await.result();
        let seen = backend.last();
        assert_eq!(passed(&seen, &all), [&standard[..], expected].concat());
        assert_eq!(seen.header("accept"), Some("application/json, text/event-stream"));
    }
}

#[tokio::test]
async fn rules_see_the_clients_header_and_not_the_fixed_one() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.backend()["headers"] = json!({"set": {"X-Team": "fixed"}});
    resources.policy["http"] = json!({"rules": ["request.headers[?'x-team'].orValue('') == 'own'"]});
    let gateway = resources.start();
    assert_eq!(gateway.call("ok").await.status, 403);
    gateway.call("ok").header("x-team", "own").await.result();
    assert_eq!(backend.last().header("x-team"), Some("fixed"));
}

#[tokio::test]
async fn clients_hear_that_lists_may_have_changed_with_a_fixed_header() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let gateway = resources.start();
    let mut stream = gateway.listen(json!({"toolsListChanged": true})).open().await;
    stream.message().await.unwrap();
    resources.backend()["headers"] = json!({"set": {"X-Toolsets": "repos"}});
    gateway.apply(&resources);
    assert_eq!(stream.message().await.unwrap()["method"], "notifications/tools/list_changed");
}
