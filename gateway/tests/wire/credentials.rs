//! What a backend is told about the caller.

use crate::support::*;

#[tokio::test]
async fn a_backend_gets_its_own_credential_and_never_the_callers_unless_told() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let (secret, own) = (resources.secret("key", " s3cret\n"), format!("Bearer {}", token("alice")));
    let cases = [
        (Value::Null, None, Some("forged")),
        (json!({"bearerSecretRef": secret}), Some("Bearer s3cret"), Some("forged")),
        (json!({"header": {"name": "X-Api-Key", "secretRef": secret}}), None, Some("s3cret")),
        (json!({"passthrough": true}), Some(&*own), Some("forged")),
    ];
    for (credentials, authorization, key) in cases {
        if !credentials.is_null() {
            resources.backend()["credentials"] = credentials;
        }
        resources
            .start()
            .call("ok")
            .header("x-api-key", "forged")
            .header("cookie", "a=b")
            .header("x-forwarded-user", "root")
            .await
            .result();
        let seen = backend.last();
        assert_eq!((seen.header("authorization"), seen.header("x-api-key")), (authorization, key));
        assert_eq!((seen.header("cookie"), seen.header("x-forwarded-user")), (None, None));
    }
}

#[tokio::test]
async fn claim_headers_can_be_neither_forged_nor_removed() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.backend()["claimHeaders"] =
        json!({"X-User": "sub", "X-Name": "profile.name", "X-Groups": "groups", "X-Absent": "absent"});
    let mut claims = claims("alice");
    claims["profile"] = json!({"name": "é\r\nX-Admin: 1"});
    claims["groups"] = json!(["a,b", "c"]);
    let call = resources.start();
    let call = call
        .call("ok")
        .token(&KEY.sign(&claims))
        .header("x-user", "root")
        .header("x_user", "root")
        .header("x-absent", "root");
    call.header("connection", "x-user, x-groups").await.result();
    let seen = backend.last();
    let headers = ["x-user", "x-name", "x-groups", "x_user", "x-absent", "x-admin"].map(|name| seen.header(name));
    assert_eq!(
        headers,
        [Some("alice"), Some("=?base64?w6kNClgtQWRtaW46IDE=?="), Some(r#"["a,b","c"]"#), None, None, None]
    );
}

#[tokio::test]
async fn an_exchanged_token_is_kept_for_its_caller_until_it_expires_or_is_refused() {
    let issue = |seconds| {
        move |seen: &Seen| {
            Answer::json(json!({"access_token": format!("for-{}", seen.text.len()), "expires_in": seconds}))
        }
    };
    let (server, backend) = (Server::start(issue(600)).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    let secret = resources.secret("client", "s3cret");
    let exchange = json!({"url": server.url("/token"), "clientId": "gate", "clientSecretRef": secret, "audience": "files", "scopes": ["a", "b"]});
    resources.backend()["credentials"] = json!({"tokenExchange": exchange});
    let gateway = resources.start();
    for subject in ["alice", "bob", "alice", "bob"] {
        gateway.call("ok").token(&token(subject)).await.result();
    }
    let asked = server.take();
    let issued: Vec<_> = asked.iter().map(|seen| format!("Bearer for-{}", seen.text.len())).collect();
    let sent: Vec<_> = backend.take().iter().map(|seen| seen.header("authorization").unwrap().to_owned()).collect();
    assert_eq!(sent, [issued.clone(), issued].concat());
    for part in
        ["grant-type%3Atoken-exchange", &format!("subject_token={}", token("alice")), "audience=files", "scope=a+b"]
    {
        assert!(asked[0].text.contains(part), "{part}");
    }

    backend.script(|_| Answer::empty(401));
    assert_eq!(gateway.call("ok").await.status, 502);
    backend.script(mcp);
    server.script(issue(0));
    for _ in 0..2 {
        gateway.call("ok").await.result();
    }
    assert_eq!(server.take().len(), 2);

    backend.take();
    server.script(|seen| Answer::json(json!({"error": "invalid_grant", "error_description": seen.text})).status(400));
    let reply = gateway.call("ok").await;
    assert!(
        reply.status == 502 && reply.text.contains("invalid_grant") && !reply.text.contains(&token("alice")),
        "{reply:?}"
    );
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn calls_do_not_queue_for_an_exchange_that_hangs() {
    let (server, backend) = (Server::start(|_| Answer::empty(200).after(600.0)).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    let secret = resources.secret("client", "s3cret");
    let exchange = json!({"url": server.url("/token"), "clientId": "gate", "clientSecretRef": secret});
    resources.backend()["credentials"] = json!({"tokenExchange": exchange});
    let (gateway, token) = (resources.start(), token("alice"));
    // One after another, these would outlast the client's patience.
    let calls = (0..10).map(|_| gateway.call("ok").token(&token).into_future());
    assert!(futures_util::future::join_all(calls).await.iter().all(|reply| reply.status == 502));
}
