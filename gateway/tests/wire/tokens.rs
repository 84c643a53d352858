//! Which tokens are accepted.

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use crate::support::*;

fn with(key: &str, value: Value) -> Value {
    let mut claims = claims("alice");
    claims[key] = value;
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    claims
}

async fn status(gateway: &Running, claims: &Value) -> u16 {
    gateway.call("ok").token(&KEY.sign(claims)).await.status
}

#[tokio::test]
async fn each_of_the_ten_algorithms_works_when_listed_and_only_then() {
    let backend = Server::start(mcp).await;
    let (mut resources, gateway) = (Resources::new(&backend), Running::unconfigured(|_| {}));
    for algorithm in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"] {
        let mut signer = if algorithm.starts_with('E') { Signer::new(algorithm, "k1") } else { KEY.clone() };
        signer.algorithm = algorithm;
        resources.auth["jwks"]["inline"] = signer.jwks().to_string().into();
        let good = signer.sign(&claims("alice"));
        let forged =
            format!("{}.{}", signer.sign(&claims("bob")).rsplit_once('.').unwrap().0, good.rsplit_once('.').unwrap().1);
        for (listed, expected) in [(algorithm, 200), (if algorithm == "RS256" { "PS256" } else { "RS256" }, 401)] {
            resources.auth["algorithms"] = json!([listed]);
            gateway.apply(&resources);
            assert_eq!(gateway.call("ok").token(&good).await.status, expected, "{algorithm} with {listed} listed");
            assert_eq!(gateway.call("ok").token(&forged).await.status, 401, "{algorithm}");
        }
    }
}

#[tokio::test]
async fn a_token_that_lacks_anything_gets_401() {
    let (backend, gateway) = standard().await;
    let mut bad: Vec<_> = ["aud", "iss", "sub", "exp"].map(|key| with(key, Value::Null)).into();
    bad.extend([
        with("aud", json!("other")),
        with("aud", json!([])),
        with("iss", json!(format!("{ISSUER}/"))),
        with("iss", json!([ISSUER])),
        with("sub", json!("")),
        with("sub", json!(7)),
        with("exp", json!(now() - 1)),
        with("exp", json!("4000000000")),
        with("nbf", json!(now() + 600)),
        with("nbf", json!("0")),
    ]);
    let mut tokens: Vec<_> = bad.iter().map(|claims| KEY.sign(claims)).collect();
    let good = claims("alice").to_string();
    let unsigned = |header: &str| KEY.sign_text(header, &good).rsplit_once('.').unwrap().0.to_owned();
    let symmetric = unsigned(r#"{"alg":"HS256","kid":"k1"}"#);
    let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, KEY.jwk().to_string().as_bytes()), symmetric.as_bytes());
    tokens.extend([
        format!("{}.", unsigned(r#"{"alg":"none"}"#)),
        format!("{}.", unsigned(r#"{"alg":"RS256"}"#)),
        format!("{symmetric}.{}", BASE64_URL_SAFE_NO_PAD.encode(mac)),
        KEY.sign_text(r#"{"alg":"RS256","crit":["x"],"x":1}"#, &good),
        KEY.sign_text(r#"{"alg":"RS256"}"#, &good.replace('{', r#"{"sub":"bob","#)),
        "opaque".into(),
        "..".into(),
    ]);
    for token in &tokens {
        let reply = gateway.call("ok").token(token).await;
        assert_eq!(reply.status, 401, "{token}");
        assert!(reply.header("www-authenticate").unwrap().contains(r#"error="invalid_token""#));
    }
    assert!(backend.take().is_empty());
    let audit = json!(gateway.audit(tokens.len()).await).to_string();
    assert!(
        tokens.iter().filter(|token| token.len() > 10).all(|token| !audit.contains(token.split('.').nth(1).unwrap()))
    );
}

#[tokio::test]
async fn tokens_as_issuers_vary_them_are_accepted() {
    let (_backend, gateway) = standard().await;
    for claims in [with("aud", json!(["other", "mcp"])), with("exp", json!(4e9 + 0.5)), with("nbf", json!(now()))] {
        assert_eq!(status(&gateway, &claims).await, 200, "{claims}");
    }
    let without_key_id = KEY.sign_text(r#"{"alg":"RS256","typ":"at+jwt"}"#, &claims("alice").to_string());
    assert_eq!(gateway.call("ok").header("authorization", &format!("bearer  {without_key_id}")).await.status, 200);
}

#[tokio::test]
async fn clock_skew_is_allowed_for() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.auth["clockSkewSeconds"] = json!(120);
    let gateway = resources.start();
    for (key, time, expected) in
        [("exp", now() - 60, 200), ("exp", now() - 180, 401), ("nbf", now() + 60, 200), ("nbf", now() + 180, 401)]
    {
        assert_eq!(status(&gateway, &with(key, json!(time))).await, expected, "{key}");
    }
}

#[tokio::test]
async fn a_cached_token_is_refused_once_it_expires() {
    let (_backend, gateway) = standard().await;
    let expiry = now() + 3;
    assert_eq!(status(&gateway, &with("exp", json!(expiry))).await, 200);
    eventually(async || now() >= expiry).await;
    assert_eq!(status(&gateway, &with("exp", json!(expiry))).await, 401);
}

#[tokio::test]
async fn without_audiences_a_token_must_name_the_routes_own_url() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.auth.as_object_mut().unwrap().remove("audiences");
    let mut other = resources.route.clone();
    other["path"] = json!("/other");
    resources.add("McpRoute", "other", other);
    let gateway = resources.start();
    let token = KEY.sign(&with("aud", json!(format!("{PUBLIC_URL}/mcp"))));
    assert_eq!(gateway.call("ok").token(&token).await.status, 200);
    assert_eq!(gateway.call("ok").token(&token).path("/other").await.status, 401);
    assert_eq!(status(&gateway, &with("aud", json!(PUBLIC_URL))).await, 401);
}

#[tokio::test]
async fn a_token_without_an_audience_passes_only_by_a_listed_client_id() {
    let (backend, gateway) = standard().await;
    let of_client = |key: &str, id: &str| {
        let mut claims = with("aud", Value::Null);
        claims[key] = json!(id);
        claims
    };
    assert_eq!(status(&gateway, &of_client("client_id", "abc")).await, 401);
    let mut resources = Resources::new(&backend);
    resources.auth["clientIds"] = json!(["abc"]);
    gateway.apply(&resources);
    let mut for_another = of_client("client_id", "abc");
    for_another["aud"] = json!("other");
    for (claims, expected) in [
        (of_client("client_id", "abc"), 200),
        (of_client("azp", "abc"), 200),
        (of_client("azp", "x"), 401),
        (for_another, 401),
    ] {
        assert_eq!(status(&gateway, &claims).await, expected, "{claims}");
    }
}

#[tokio::test]
async fn each_issuer_of_a_route_vouches_only_for_its_own_name() {
    let (backend, second) = (Server::start(mcp).await, Signer::new("ES256", "k1"));
    let mut resources = Resources::new(&backend);
    resources.auth["algorithms"] = json!(["RS256", "ES256"]);
    let keys = resources.secret("keys", &second.jwks().to_string());
    let spec = json!({"issuer": "https://b.example.com", "audiences": ["mcp"], "algorithms": ["RS256", "ES256"], "jwks": {"secretRef": keys}});
    resources.add("McpJwtAuth", "second", spec);
    resources.route["authRefs"] = json!([{"name": "auth"}, {"name": "second"}]);
    let (gateway, of_second) = (resources.start(), with("iss", json!("https://b.example.com")));
    for (signer, claims, expected) in [
        (&*KEY, claims("alice"), 200),
        (&second, claims("alice"), 401),
        (&second, of_second.clone(), 200),
        (&*KEY, of_second.clone(), 401),
    ] {
        assert_eq!(gateway.call("ok").token(&signer.sign(&claims)).await.status, expected);
    }
    let session = gateway.session().await;
    assert_eq!(gateway.call("ok").token(&second.sign(&of_second)).session(&session).await.status, 404);
}

#[tokio::test]
async fn groups_are_found_where_issuers_put_them_or_count_as_undetermined() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.auth["groupClaims"] =
        json!(["groups", "realm_access.roles", "https://x.example/groups", "cognito:groups"]);
    resources.policy = json!({"rules": [
        {"effect": "allow", "subjects": ["group:staff"], "tools": ["ok"]},
        {"effect": "allow", "subjects": ["*"], "tools": ["a"]},
        {"effect": "deny", "subjects": ["group:interns"], "tools": ["a"]},
    ]});
    let gateway = resources.start();
    let overage = KEY.sign(&with("_claim_names", json!({"groups": "src1"})));
    assert_eq!(gateway.call("a").token(&overage).await.error().1, -32602);
    assert!(gateway.audit(1).await[0]["reason"].as_str().unwrap().contains("undetermined"));
    for claims in [
        with("realm_access", json!({"roles": ["staff"]})),
        with("https://x.example/groups", json!("staff")),
        with("cognito:groups", json!(["staff"])),
    ] {
        gateway.call("ok").token(&KEY.sign(&claims)).await.result();
    }
    assert_eq!(gateway.call("ok").await.error().1, -32602);
}

#[tokio::test]
async fn a_32_kb_token_passes_over_both_versions_of_http() {
    let (_backend, gateway) = standard().await;
    let token = KEY.sign(&with("padding", json!("x".repeat(24_500))));
    assert!(token.len() > 32 << 10);
    gateway.call("ok").token(&token).await.result();
    gateway.call("ok").token(&token).http2().await.result();
}

#[tokio::test]
async fn anonymous_callers_need_the_flag_and_a_rule() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.route = json!({"path": "/mcp", "allowUnauthenticated": true, "backends": resources.route["backends"]});
    assert_eq!(resources.start().call("ok").await.status, 503);
    let gateway = resources.start_with(|options| options.allow_unauthenticated = true);
    gateway.call("ok").without("authorization").await.result();
    assert_eq!(gateway.call("secret").without("authorization").await.error().1, -32602);
}

#[tokio::test]
async fn an_opaque_token_is_introspected_once() {
    let mut issuer = Server::start(|seen| {
        let mut answer = match seen.text.split('&').next().unwrap() {
            "token=good" => with("iss", Value::Null),
            "token=foreign" => with("aud", json!("other")),
            "token=refresh" => with("token_type", json!("Refresh")),
            "token=unlabelled" => with("aud", Value::Null),
            "token=labelled" => with("aud", json!([])),
            "token=huge" => with("groups", json!(vec![0; 40_000])),
            "token=odd" => return Answer::json(json!({"error": "unsupported_token_type"})).status(400),
            _ => return Answer::json(with("active", json!(false))),
        };
        (answer["active"], answer["client_id"]) = (json!(true), json!("app"));
        if answer["aud"] == json!([]) {
            answer["token_type"] = json!("Bearer");
        }
        Answer::json(answer)
    })
    .await;
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let secret = resources.secret("client", "s:cret\n");
    resources.auth["introspection"] =
        json!({"url": issuer.url("/introspect"), "clientId": "gate", "clientSecretRef": secret});
    resources.auth["clientIds"] = json!(["app"]);
    let gateway = resources.start();
    let refused = ["revoked", "foreign", "refresh", "unlabelled", "odd"].map(|token| (token, 401));
    for (token, expected) in [("good", 200), ("good", 200), ("labelled", 200), ("huge", 503)].into_iter().chain(refused)
    {
        assert_eq!(gateway.call("ok").token(token).await.status, expected, "{token}");
    }
    let asked = issuer.take();
    assert_eq!((asked.len(), asked[0].header("authorization")), (8, Some("Basic Z2F0ZTpzJTNBY3JldA==")));
    issuer.stop().await;
    assert_eq!(gateway.call("ok").token("new").await.status, 503);
}
