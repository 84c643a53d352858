//! Logging in, and what the tokens then do.

use std::process::{Command, Stdio};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use mcpgate_policy::config::Secret;

use super::world::*;
use crate::support::*;

#[tokio::test]
async fn a_client_finds_the_gateway_as_its_authorization_server() {
    let mut world = World::with(|it| it.route["scopesSupported"] = json!(["read", "mcpgate:approve"])).await;
    let get = |world: &World, path: &str| world.request("GET", &format!("{PUBLIC_URL}/.well-known/{path}"));
    assert_eq!(get(&world, "oauth-protected-resource/mcp").await.json()["authorization_servers"], json!([ROUTE_URL]));
    let reply = get(&world, "oauth-authorization-server/mcp").header("host", "evil.example").await;
    assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
    let expected = json!({
        "issuer": ROUTE_URL,
        "authorization_endpoint": world.endpoint("authorize"),
        "token_endpoint": world.endpoint("token"),
        "registration_endpoint": world.endpoint("register"),
        "revocation_endpoint": world.endpoint("revoke"),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
        "code_challenge_methods_supported": ["S256"],
        "authorization_response_iss_parameter_supported": true,
        "client_id_metadata_document_supported": true,
        "scopes_supported": ["read"],
    });
    assert_eq!(reply.json(), expected);
    let preflight = world.request("OPTIONS", &world.endpoint("token")).await;
    assert_eq!((preflight.status, preflight.header("access-control-allow-origin")), (204, Some("*")));

    world.change(|it| it.auth = json!({"issuer": it.auth["issuer"]}));
    let servers = get(&world, "oauth-protected-resource/mcp").await.json()["authorization_servers"].take();
    assert_eq!(servers, json!([world.issuer.name()]));
    assert_eq!(get(&world, "oauth-authorization-server/mcp").await.status, 404);
    assert_eq!(world.authorize(&[]).await.status, 404);
}

async fn log_in_call_refresh_and_revoke(world: &World) {
    let mut browser = world.browser();
    let at_issuer = browser.consent(&[("resource", ROUTE_URL), ("scope", "files")]).await;
    let mut asked = query(&at_issuer);
    for random in ["state", "nonce", "code_challenge"] {
        assert_eq!(asked.remove(random).unwrap().len(), 43);
    }
    let expected = json!({
        "client_id": "gateway", "code_challenge_method": "S256", "response_type": "code",
        "redirect_uri": "https://mcp.example.com/.well-known/mcpgate/callback/team/auth",
        "scope": "openid profile email offline_access",
    });
    assert_eq!(json!(asked), expected);

    let back = location(&browser.open(&world.issuer.authorize(&at_issuer)).await);
    assert!(back.starts_with(&format!("{REDIRECT}?")));
    let back = query(&back);
    assert_eq!((back["state"].as_str(), back["iss"].as_str()), ("client state", ROUTE_URL));
    let reply = world.redeem(&back["code"], &[("resource", ROUTE_URL)]).await;
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    let first = Tokens::of(&reply);
    assert_eq!((&first.answer["expires_in"], &first.answer["token_type"]), (&json!(900), &json!("Bearer")));
    assert!(world.can_call("ok", &first.access).await && world.can_call("ok", &first.access).await);
    assert!(!world.can_call("secret", &first.access).await);

    let second = Tokens::of(&world.refresh(&first.refresh).await);
    assert!(second.refresh != first.refresh && world.can_call("ok", &second.access).await);
    let requests = world.issuer.token_requests();
    assert!(requests.len() == 2 && requests.iter().all(|form| !form.contains_key("resource")));
    assert_eq!(world.revoke(&second.refresh).await.status, 200);
    assert_eq!(oauth_error(&world.refresh(&second.refresh).await), invalid_grant());
}

#[tokio::test]
async fn a_client_logs_in_calls_refreshes_and_revokes() {
    log_in_call_refresh_and_revoke(&World::new().await).await;
}

#[tokio::test]
#[ignore = "needs redis-server: e2e/run store"]
async fn with_redis_the_login_works_and_calls_outlast_an_outage() {
    struct Redis(std::process::Child);
    impl Drop for Redis {
        fn drop(&mut self) {
            self.0.kill().and_then(|()| self.0.wait()).unwrap();
        }
    }
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--requirepass", "pw", "--port", &address.port().to_string()]);
    let redis = Redis(command.stdout(Stdio::null()).spawn().expect("redis-server is installed"));
    eventually(async || std::net::TcpStream::connect(address).is_ok()).await;
    let flags = |options: &mut mcpgate_gateway::Options| {
        (options.store.url, options.store.password) =
            (Some(Secret::new(format!("redis://{address}"))), Some(Secret::new("pw")));
    };
    let mut world = World::start(|_| {}, flags).await;
    world.client_id = world.register(&[REDIRECT]).await;
    log_in_call_refresh_and_revoke(&world).await;

    let tokens = world.log_in(&[]).await;
    drop(redis);
    assert!(world.can_call("ok", &tokens.access).await && world.can_call("ok", &tokens.access).await);
    assert_eq!(oauth_error(&world.refresh(&tokens.refresh).await), (503, "temporarily_unavailable".into()));
    assert_page(&world.callback(&[]).await, "store_unavailable");
}

#[tokio::test]
async fn a_gateway_without_a_store_closes_the_route() {
    let world = World::start(|_| {}, |options| options.store.memory = None).await;
    let reply = world.gateway().call("ok").await;
    assert!(reply.status == 503 && reply.text.contains("--store-url"), "{reply:?}");
    assert_eq!(world.try_register(json!({"redirect_uris": [REDIRECT]})).await.status, 503);
}

#[tokio::test]
async fn only_a_login_that_the_issuer_has_vouched_for_touches_the_store() {
    let world = World::new().await;
    let tokens = world.log_in(&[]).await;
    let before = world.metric("mcpgate_store_operations_total").await;
    for _ in 0..20 {
        assert!(world.can_call("ok", &tokens.access).await);
        world.register(&[REDIRECT]).await;
        world.browser().consent(&[]).await;
    }
    // Each replica saves the store's key once, at some time.
    assert!(before > 0 && world.metric("mcpgate_store_operations_total").await <= before + 6);
}

#[tokio::test]
async fn policies_see_the_id_tokens_claims_and_the_mcp_client() {
    let mut world = World::new().await;
    let rule = |tool, subject: &str| json!({"effect": "allow", "subjects": [subject], "tools": [tool]});
    let client = format!("client:{}", world.client_id);
    world.change(|it| {
        it.policy = json!({"rules": [rule("a", "group:dev"), rule("b", &client), rule("c", "client:gateway")]});
        it.backend()["claimHeaders"] = json!({"x-iss": "iss", "x-sub": "sub", "x-scope": "scope", "x-nonce": "nonce"});
    });
    world.issuer.state().claims = json!({"client_id": "gateway", "scope": "admin", "scp": "admin"});
    let token = world.log_in(&[]).await.access;
    assert!(
        world.can_call("a", &token).await && world.can_call("b", &token).await && !world.can_call("c", &token).await
    );
    world.gateway().call("a").token(&token).await;
    let seen = world.backend.last();
    let expected =
        [Some(world.issuer.name()), Some("alice".into()), Some("openid profile email offline_access".into()), None];
    assert_eq!(["x-iss", "x-sub", "x-scope", "x-nonce"].map(|name| seen.header(name).map(String::from)), expected);

    let direct =
        json!({"iss": world.issuer.name(), "aud": ROUTE_URL, "sub": "bob", "groups": ["dev"], "exp": now() + 300});
    assert!(world.can_call("a", &KEY.sign(&direct)).await);
}

#[tokio::test]
async fn a_token_has_only_the_scopes_that_the_issuer_granted() {
    let world = World::with(|it| {
        it.auth["login"]["scopes"] = json!(["openid"]);
        it.route["scopesSupported"] = json!(["read", "admin", "never-granted", "mcpgate:approve"]);
    })
    .await;
    let scope = async |asked| world.log_in(&[("scope", asked)]).await.answer["scope"].take();
    assert_eq!(scope("read never-granted mcpgate:approve").await, "openid read");
    world.issuer.state().answer = json!({"scope": "openid mcpgate:approve"});
    assert_eq!(scope("").await, "openid");
    world.issuer.state().answer = json!({"scope": null});
    assert_eq!(scope("admin").await, "openid");
    world.issuer.state().answer["access_token"] = KEY.sign(&json!({"scope": "openid read"})).into();
    assert_eq!(scope("read admin").await, "openid read");
    assert_page(&world.authorize(&[("scope", "a\"b")]).await, "invalid_scope");
}

#[tokio::test]
async fn the_issuer_is_asked_only_for_scopes_that_the_route_knows() {
    let rule = |scope: &str, step_up: bool| json!({"effect": "allow", "subjects": ["*"], "tools": [scope], "scopes": [scope], "stepUp": step_up});
    let world = World::with(|it| {
        it.auth["login"]["scopes"] = json!(["openid"]);
        it.route["scopesSupported"] = json!(["read", "unwanted"]);
        it.policy = json!({"rules": [rule("write", true), rule("admin", false)]});
    })
    .await;
    let wanted = "microprofile-jwt read READ offline_access admin write";
    assert_eq!(query(&world.browser().consent(&[("scope", wanted)]).await)["scope"], "openid read write");
}

#[tokio::test]
async fn a_step_up_leads_to_a_token_with_the_scope() {
    let rule = json!({"effect": "allow", "subjects": ["*"], "tools": ["a"], "scopes": ["use:a"], "stepUp": true});
    let world = World::with(|it| it.policy = json!({"rules": [rule]})).await;
    let reply = world.gateway().call("a").token(&world.log_in(&[]).await.access).await;
    assert_eq!(reply.status, 403);
    let scope = reply.header("www-authenticate").unwrap().split(r#" scope=""#).nth(1).unwrap().split('"').next();
    assert!(world.can_call("a", &world.log_in(&[("scope", scope.unwrap())]).await.access).await);
}

#[tokio::test]
async fn backends_get_the_issuers_token_and_clients_never_do() {
    let mut world = World::new().await;
    let before = world.log_in(&[]).await;
    world.change(|it| it.backend()["credentials"] = json!({"passthrough": true}));
    assert_eq!(world.gateway().call("ok").token(&before.access).await.status, 401);

    let tokens = Tokens::of(&world.refresh(&before.refresh).await);
    assert!(tokens.answer["expires_in"].as_u64().unwrap() <= 600);
    let decoded = BASE64_URL_SAFE_NO_PAD.decode(tokens.access.strip_prefix("mcpgate_at_").unwrap()).unwrap();
    assert!(!format!("{}{}", tokens.answer, String::from_utf8_lossy(&decoded)).contains("issuer-"));
    assert_eq!(tokens.answer.get("id_token"), None);
    world.gateway().call("ok").token(&tokens.access).header("x-copy", &tokens.access).await;
    let seen = world.backend.last();
    assert_eq!((seen.header("authorization"), seen.header("x-copy")), (Some("Bearer issuer-access-2"), None));

    let exchanger = Server::start(|_| Answer::json(json!({"access_token": "exchanged"}))).await;
    let secret = json!({"name": "login", "key": "value"});
    let exchange = json!({"url": exchanger.url("/"), "clientId": "gateway", "clientSecretRef": secret});
    world.change(|it| it.backend()["credentials"] = json!({"tokenExchange": exchange}));
    world.gateway().call("ok").token(&tokens.access).await;
    assert_eq!(fields(&exchanger.last().text)["subject_token"], "issuer-access-2");
    assert_eq!(world.backend.last().header("authorization"), Some("Bearer exchanged"));
}

#[tokio::test]
async fn a_person_can_cancel_here_or_at_the_issuer() {
    let world = World::new().await;
    let refused = with_query(REDIRECT, &[("error", "access_denied"), ("state", "client state"), ("iss", ROUTE_URL)]);
    let mut browser = world.browser();
    let page = browser.open(&world.authorization_url(&[])).await;
    let cancelled = browser.send(browser.form(&page, &[("decision", "deny")])).await;
    assert_eq!((query(&location(&cancelled)), cancelled.header("set-cookie")), (query(&refused), None));

    let callback = world.issuer.authorize(&browser.consent(&[]).await);
    let with_error = |error| with_query(&callback, &[("code", ""), ("error", error)]);
    assert_page(&browser.clone().open(&with_error("invalid_scope")).await, "issuer_refused");
    assert_eq!(query(&location(&browser.open(&with_error("access_denied")).await)), query(&refused));
}

#[tokio::test]
async fn one_browser_can_log_in_twice_at_once() {
    let world = World::new().await;
    let (mut browser, url) = (world.browser(), world.authorization_url(&[]));
    let pages = [browser.open(&url).await, browser.open(&url).await];
    let at_issuer =
        [browser.send(browser.form(&pages[0], &[])).await, browser.send(browser.form(&pages[1], &[])).await];
    for reply in &at_issuer {
        let back = browser.open(&world.issuer.authorize(&location(reply))).await;
        assert_eq!(world.redeem(&query(&location(&back))["code"], &[]).await.status, 200);
    }
    assert_eq!(Vec::from_iter(browser.cookies.keys()), ["__Host-mcpgate-browser"]);
}

#[tokio::test]
async fn the_settings_and_the_discovery_document_shape_the_requests_to_the_issuer() {
    let world = World::with(|it| {
        it.auth["login"]["extraParameters"] = json!({"access_type": "offline"});
        it.auth["login"]["accessTokenSeconds"] = json!(1);
        it.auth["jwks"] = json!({"inline": KEY.jwks().to_string()});
    })
    .await;
    world.issuer.state().document = json!({"token_endpoint_auth_methods_supported": ["client_secret_post"]});
    assert_eq!(query(&world.browser().consent(&[]).await)["access_type"], "offline");
    let tokens = world.log_in(&[]).await;
    assert_eq!(world.issuer.token_requests()[0]["client_secret"], "s3cret");
    for gateway in &world.gateways {
        eventually(async || gateway.call("ok").token(&tokens.access).await.text.contains("the token has expired"))
            .await;
    }
}

#[tokio::test]
async fn logins_are_audited_and_counted_without_any_token() {
    let world = World::new().await;
    let tokens = world.log_in(&[]).await;
    let on_first = |call: &dyn Fn() -> Call| {
        while !std::ptr::eq(world.gateway(), &world.gateways[1]) {}
        call()
    };
    on_first(&|| world.refresh(&tokens.refresh)).await;
    on_first(&|| world.refresh("mcpgate_rt_made.1.up00")).await;
    // The registration and the consent went to the first replica, and leave no record. So did the code.
    let records = [world.gateways[1].audit(1).await, world.gateways[0].audit(3).await].concat();
    let summary =
        |it: &Value| json!([it["method"], it["subject"], it["decision"], it["reason"], it["name"] == world.client_id]);
    let expected = [
        json!(["login/callback", "alice", "allow", "authenticated", true]),
        json!(["login/token", "alice", "allow", "authenticated", true]),
        json!(["login/refresh", "alice", "allow", "authenticated", true]),
        json!(["login/refresh", null, "deny", "invalid_grant", false]),
    ];
    assert_eq!(records.iter().map(summary).collect::<Vec<_>>(), expected);
    assert!(!["mcpgate_", "issuer-", "s3cret"].iter().any(|secret| json!(records).to_string().contains(secret)));
    assert_eq!(world.metric(r#"mcpgate_login_requests_total{step="refresh",result="invalid_grant"}"#).await, 1);
    assert_eq!(world.metric(r#"mcpgate_login_requests_total{step="consent",result="ok"}"#).await, 1);
}

#[tokio::test]
async fn the_pages_show_only_added_scopes_and_the_id_of_the_audit_record() {
    let world = World::with(|it| it.route["scopesSupported"] = json!(["read"])).await;
    let page = world.authorize(&[("scope", "openid read")]).await.text;
    assert!(page.contains("<code>read</code>") && !page.contains("<code>openid</code>"), "{page}");
    // The registration went to the first replica, and the page to the second.
    let page = world.authorize(&[("client_id", "unknown")]).await.text;
    let records = world.gateways[0].audit(1).await;
    assert!(page.contains(&format!("<code>{}</code>", records[0]["id"].as_str().unwrap())), "{page}");
}
