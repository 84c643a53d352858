//! Which tokens are for access, and whom they name.

use crate::support::*;

fn typed(media_type: &str, more: &Value) -> String {
    let mut claims = claims("alice");
    claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    KEY.sign_text(&json!({"alg": "RS256", "kid": "k1", "typ": media_type}).to_string(), &claims.to_string())
}

/// A token with these claims in place of `sub`.
fn naming(names: &Value) -> String {
    let mut claims = claims("");
    claims.as_object_mut().unwrap().remove("sub");
    claims.as_object_mut().unwrap().extend(names.as_object().unwrap().clone());
    KEY.sign(&claims)
}

#[tokio::test]
async fn a_token_that_is_not_for_access_is_refused() {
    let (backend, gateway) = standard().await;
    let logout_event = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    for (media_type, more, why) in [
        ("JWT", json!({"typ": "Refresh"}), "refresh token"),
        ("JWT", json!({"typ": "REFRESH"}), "refresh token"),
        ("JWT", json!({"typ": "Offline"}), "refresh token"),
        ("at+jwt", json!({"token_use": "refresh"}), "refresh token"),
        ("JWT", json!({"token_type": "refresh_token"}), "refresh token"),
        ("JWT", json!({"token_type": "urn:ietf:params:oauth:token-type:refresh_token"}), "refresh token"),
        ("JWT", json!({"tokenName": "refresh_token"}), "refresh token"),
        ("JWT", json!({"type": "refresh"}), "refresh token"),
        ("rt+jwt", json!({}), "refresh token"),
        ("logout+jwt", json!({}), "logout token"),
        ("application/Logout+JWT; charset=utf-8", json!({}), "logout token"),
        ("JWT", json!({"typ": "Logout"}), "logout token"),
        ("JWT", logout_event, "logout token"),
        ("secevent+jwt", json!({}), "not that of an access token"),
        ("dpop+jwt", json!({}), "not that of an access token"),
        ("JWT", json!({"typ": "RegistrationAccessToken"}), "not that of an access token"),
    ] {
        let reply = gateway.call("ok").token(&typed(media_type, &more)).await;
        assert_eq!(reply.status, 401, "{media_type} {more}");
        assert!(reply.header("www-authenticate").unwrap().contains(why), "{reply:?}");
    }
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn access_tokens_and_id_tokens_work_however_they_are_labelled() {
    let (_backend, gateway) = standard().await;
    for (media_type, more) in [
        ("JWT", json!({"typ": "Bearer"})),
        ("JWT", json!({"typ": "ID", "nonce": "n"})),
        ("JWT", json!({"typ": "DPoP"})),
        ("JWT", json!({"token_use": "id"})),
        ("JWT", json!({"scope": "offline_access refresh_token", "type": "refresher", "events": ["a"]})),
        ("JWT", json!({"typ": 7})),
        ("application/at+jwt", json!({"token_type": "access_token"})),
        ("id_token+jwt", json!({})),
        ("", json!({})),
    ] {
        assert_eq!(gateway.call("ok").token(&typed(media_type, &more)).await.status, 200, "{media_type} {more}");
    }
}

#[tokio::test]
async fn the_first_subject_claim_that_is_present_names_the_caller() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let machine = naming(&json!({"client_id": "ci"}));
    assert_eq!(resources.start().call("ok").token(&machine).await.status, 401);

    resources.auth["subjectClaims"] = json!(["sub", "client_id", "app.id"]);
    resources.policy = json!({"rules": [{"effect": "allow", "subjects": ["user:ci"], "tools": ["ok"]}]});
    let gateway = resources.start();
    gateway.call("ok").token(&machine).await.result();
    assert_eq!(gateway.audit(1).await[0]["subject"], "ci");
    for names in [json!({"sub": null, "client_id": "ci"}), json!({"app": {"id": "ci"}})] {
        gateway.call("ok").token(&naming(&names)).await.result();
    }
    let person = naming(&json!({"sub": "alice", "client_id": "ci"}));
    assert_eq!(gateway.call("ok").token(&person).await.error(), (200, -32602));
    for names in [json!({}), json!({"sub": "", "client_id": "ci"}), json!({"sub": 7, "client_id": "ci"})] {
        let reply = gateway.call("ok").token(&naming(&names)).await;
        assert!(reply.status == 401 && reply.text.contains("subjectClaims"), "{names}: {reply:?}");
    }
}

#[tokio::test]
async fn machines_without_sub_do_not_share_sessions() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.auth["subjectClaims"] = json!(["sub", "client_id"]);
    let gateway = resources.start();
    let [one, other] = ["one", "other"].map(|name| naming(&json!({"client_id": name})));
    let started = gateway.rpc("initialize", json!({"protocolVersion": "2025-11-25"})).token(&one).await;
    let session = started.header("mcp-session-id").unwrap();
    gateway.call("ok").session(session).token(&one).await.result();
    assert_eq!(gateway.call("ok").session(session).token(&other).await.status, 404);
}

#[tokio::test]
async fn subject_claims_hold_for_opaque_tokens_and_decision_points() {
    let issuer = Server::start(|seen| match seen.target.as_str() {
        "/introspect" => Answer::json(json!({"active": true, "aud": "mcp", "client_id": "ci", "exp": now() + 600})),
        _ => Answer::json(json!({"allow": true})),
    })
    .await;
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let secret = resources.secret("client", "s3cret");
    resources.auth["introspection"] =
        json!({"url": issuer.url("/introspect"), "clientId": "gate", "clientSecretRef": secret});
    resources.policy = json!({"pdp": {"url": issuer.url("")}});
    assert_eq!(resources.start().call("ok").token("opaque").await.status, 401);
    resources.auth["subjectClaims"] = json!(["sub", "client_id"]);
    resources.start().call("ok").token("opaque").await.result();
    assert_eq!(issuer.last().json["principal"]["sub"], "ci");
}

#[tokio::test]
async fn a_step_up_names_the_routes_scopes_even_if_the_token_does_not() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.route["scopesSupported"] = json!(["roles", "mcp"]);
    let rule = json!({"effect": "allow", "subjects": ["*"], "tools": ["ok"], "scopes": ["write"], "stepUp": true});
    resources.policy = json!({"rules": [rule]});
    let reply = resources.start().call("ok").token(&typed("JWT", &json!({"scope": "mcp email"}))).await;
    let challenge = reply.header("www-authenticate").unwrap();
    assert!(challenge.contains(r#"scope="email mcp roles write""#), "{challenge}");
}
