//! The attacks that the MCP authorization specification, OAuth 2.1 and RFC 9700 name.

use futures_util::future::join_all;

use super::{issuer::MockIssuer, world::*};
use crate::support::*;

#[tokio::test]
async fn confused_deputy_no_one_reaches_the_issuer_or_gets_a_code_without_consent() {
    let world = World::new().await;
    let mut victim = world.browser();
    let own = world.issuer.authorize(&victim.consent(&[]).await);
    location(&victim.open(&own).await);
    // Having consented before, even to the same client, skips nothing.
    let page = victim.open(&world.authorization_url(&[("prompt", "none")])).await;
    assert!(page.status == 200 && page.header("location").is_none() && !page.text.contains("/authorize?"));

    // Someone consents in their own browser, and passes the issuer's link on.
    let link = world.browser().consent(&[]).await;
    world.issuer.token_requests();
    assert_page(&victim.open(&world.issuer.authorize(&link)).await, "invalid_state");
    assert_eq!(world.issuer.token_requests().len(), 0);
}

#[tokio::test]
async fn csrf_a_consent_form_works_only_from_its_own_browser_site_and_route() {
    let mut world = World::new().await;
    world.add_route("auth");
    let (mut browser, mut other) = (world.browser(), world.browser());
    let page = browser.open(&world.authorization_url(&[])).await;
    other.open(&world.authorization_url(&[])).await;
    let form = |changes| world.browser().form(&page, changes);
    assert_page(&other.send(form(&[])).await, "invalid_csrf_token");
    assert_page(&form(&[]).await, "invalid_csrf_token");
    for token in [&[("csrf_token", "")], &[("csrf_token", "AAAA")]] {
        assert_page(&browser.send(form(token)).await, "invalid_csrf_token");
    }
    assert_page(&browser.send(form(&[]).path("/.well-known/mcpgate/consent/team/other")).await, "invalid_csrf_token");
    for (name, value) in [("origin", "https://evil.example"), ("origin", "null"), ("sec-fetch-site", "same-site")] {
        assert_page(&browser.send(form(&[]).header(name, value)).await, "cross_site");
    }
    assert_eq!(browser.open(&world.endpoint("consent")).await.status, 405);
    location(&browser.send(form(&[]).header("sec-fetch-site", "same-origin")).await);
}

#[tokio::test]
async fn clickjacking_and_injection_the_page_cannot_be_framed_and_names_stay_text() {
    let world = World::new().await;
    let uri = "https://client.example/\"><script>x</script>";
    let name = "<img src=x onerror=alert(1)>\u{202e}\nClaude";
    let client = world.try_register(json!({"client_name": name, "redirect_uris": [uri]})).await.json();
    let changes = [("client_id", client["client_id"].as_str().unwrap()), ("redirect_uri", uri), ("scope", "<b>")];
    let page = world.authorize(&changes).await;
    assert!(page.text.contains("&#60;img src=x onerror=alert(1)&#62; Claude"), "{}", page.text);
    assert!(page.text.contains("<strong>client.example</strong>") && page.text.matches("<form").count() == 1);
    assert!(!["<script", "<img", "<b>", "\u{202e}"].iter().any(|markup| page.text.contains(markup)));
    for page in [page, world.authorize(&[("client_id", "unknown")]).await] {
        let policy = page.header("content-security-policy").unwrap();
        assert!(policy.starts_with("default-src 'none';") && policy.ends_with("frame-ancestors 'none'"));
        let headers = ["x-frame-options", "cache-control", "referrer-policy", "access-control-allow-origin"];
        assert_eq!(headers.map(|name| page.header(name)), [Some("DENY"), Some("no-store"), Some("same-origin"), None]);
    }
}

#[tokio::test]
async fn open_redirect_only_an_exact_registered_uri_is_used_and_never_for_an_error() {
    let mut world = World::new().await;
    world.client_id = world.register(&[REDIRECT, "http://127.0.0.1:1234/cb", "http://localhost/cb?a=1"]).await;
    let near = "https://client.example/back/ https://client.example/back?x=1 https://client.example/back#x \
        https://client.example:444/back https://CLIENT.example/back http://client.example/back \
        https://client.example/x/../back https://client.example.evil.example/back https://client.example@evil.example/back \
        http://127.0.0.1:1234/other http://127.0.0.1:1@evil.example/cb http://127.0.0.1.evil.example/cb \
        http://127.0.0.1:99999/cb http://[::1]:1234/cb http://localhost:1/cb https://127.0.0.1:1234/cb";
    for uri in near.split_ascii_whitespace().chain([""]) {
        assert_page(&world.authorize(&[("redirect_uri", uri)]).await, "invalid_redirect_uri");
    }
    for (uri, start) in [("http://127.0.0.1:9/cb", "?code="), ("http://localhost:9/cb?a=1", "&code=")] {
        assert!(world.authorize(&[("redirect_uri", uri)]).await.text.contains("a program on this computer"));
        assert!(location(&world.callback(&[("redirect_uri", uri)]).await).starts_with(&format!("{uri}{start}")));
    }
    assert_page(&world.authorize(&[("response_type", "token")]).await, "unsupported_response_type");
    let twice = format!("{}&redirect_uri=https://evil.example/", world.authorization_url(&[]));
    assert_page(&world.browser().open(&twice).await, "invalid_request");
}

#[tokio::test]
async fn an_unsafe_redirect_uri_cannot_be_registered() {
    let world = World::new().await;
    let unsafe_uris = "javascript:alert(1) javascript://claude.ai/%0aalert(1) data:text/html,x file:///x ftp://h/x /back \
        http://client.example/back http://127.0.0.1.evil.example/ http://localhost@evil.example/ https:evil.example \
        https://good.example@evil.example/ https://evil.example\\@good.example/ https://h.example/#x \
        https://h.example/?iss=x https://h\u{e9}.example/ x-safari-https://evil.example/";
    for uri in unsafe_uris.split_ascii_whitespace().chain(["https://h.example/\r\nSet-Cookie:x"]) {
        let reply = world.try_register(json!({"redirect_uris": [REDIRECT, uri]})).await;
        assert_eq!(oauth_error(&reply), (400, "invalid_redirect_uri".into()), "{uri}");
    }
    assert_eq!(world.try_register(json!({})).await.status, 400);
    world.register(&["cursor://anysphere.cursor-mcp/oauth/callback", "http://[::1]/"]).await;
}

#[tokio::test]
async fn redirect_hosts_hold_at_every_step() {
    let mut world = World::new().await;
    let mut browser = world.browser();
    let callback = world.issuer.authorize(&browser.consent(&[]).await);
    let cookies = browser.cookies;
    world.change(|it| it.auth["login"]["redirectHosts"] = json!(["Claude.ai", "cursor://anysphere.cursor-mcp"]));
    assert_page(&world.authorize(&[]).await, "invalid_redirect_uri");
    let mut browser = world.browser();
    browser.cookies = cookies;
    assert_page(&browser.open(&callback).await, "invalid_redirect_uri");

    let refused = [REDIRECT, "https://x.claude.ai/", "https://claude.ai.evil.example/", "vscode://claude.ai/"];
    let allowed = ["https://claude.ai/cb", "http://localhost:1/", "cursor://anysphere.cursor-mcp/cb"];
    assert_eq!(world.try_register(json!({"redirect_uris": refused})).await.status, 400);
    let all = [&refused[..], &allowed].concat();
    assert_eq!(world.try_register(json!({"redirect_uris": all})).await.json()["redirect_uris"], json!(allowed));
}

#[tokio::test]
async fn impersonation_a_client_cannot_choose_its_id_or_become_the_subject() {
    let world = World::with(|it| it.auth["subjectClaims"] = json!(["email", "client_id", "sub"])).await;
    let metadata =
        json!({"client_id": "ci", "redirect_uris": [REDIRECT], "token_endpoint_auth_method": "client_secret_post"});
    let client = world.try_register(metadata).await.json();
    assert!(client["client_id"].as_str().unwrap().starts_with("mcpgate-dcr.") && client.get("client_secret").is_none());
    assert_eq!(client["token_endpoint_auth_method"], "none");
    for id in ["ci", "gateway", &format!("{}x", world.client_id)] {
        assert_page(&world.authorize(&[("client_id", id)]).await, "invalid_client");
    }
    assert_page(&world.callback(&[]).await, "invalid_id_token");
    for grant_type in ["client_credentials", "password"] {
        assert_eq!(oauth_error(&world.redeem("x", &[("grant_type", grant_type)]).await).1, "unsupported_grant_type");
    }
}

#[tokio::test]
async fn pkce_cannot_be_left_out_or_downgraded() {
    let world = World::new().await;
    let method = "code_challenge_method";
    for change in [("code_challenge", ""), ("code_challenge", "short"), (method, ""), (method, "plain")] {
        assert_page(&world.authorize(&[change]).await, "invalid_request");
    }
    let code = world.code(&[]).await;
    for verifier in ["", &challenge(VERIFIER), &VERIFIER.to_uppercase()] {
        assert_eq!(world.redeem(&code, &[("code_verifier", verifier)]).await.status, 400);
    }
    let weak = world.code(&[("code_challenge", &challenge("weak"))]).await;
    assert_eq!(oauth_error(&world.redeem(&weak, &[("code_verifier", "weak")]).await), invalid_grant());
}

#[tokio::test]
async fn a_code_is_bound_to_its_client_and_redirect_and_is_no_other_kind_of_token() {
    let world = World::new().await;
    let (code, other) = (world.code(&[]).await, world.register(&[REDIRECT]).await);
    for change in [("client_id", other.as_str()), ("client_id", ""), ("redirect_uri", "https://client.example/x")] {
        assert_eq!(world.redeem(&code, &[change]).await.status, 400);
    }
    for token in [code.clone(), code.replace("mcpgate_ac_", "mcpgate_rt_")] {
        assert_eq!(oauth_error(&world.refresh(&token).await), invalid_grant());
    }
    let tokens = Tokens::of(&world.redeem(&code, &[]).await);
    assert!(!world.can_call("ok", &code).await && !world.can_call("ok", &tokens.refresh).await);
}

#[tokio::test]
async fn a_replayed_code_is_refused_and_ends_its_grant() {
    let world = World::new().await;
    let code = world.code(&[]).await;
    let first = Tokens::of(&world.redeem(&code, &[]).await);
    world.redeem(&code, &[("code_verifier", &VERIFIER.to_uppercase())]).await;
    let second = Tokens::of(&world.refresh(&first.refresh).await);
    assert_eq!(oauth_error(&world.redeem(&code, &[]).await), invalid_grant());
    assert_eq!(oauth_error(&world.refresh(&second.refresh).await), invalid_grant());

    let code = world.code(&[]).await;
    let replies = join_all((0..8).map(|_| world.redeem(&code, &[]).into_future())).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
}

#[tokio::test]
async fn code_injection_and_a_replayed_state_fail_at_the_callback() {
    let world = World::new().await;
    let stolen = query(&world.issuer.authorize(&world.browser().consent(&[]).await))["code"].clone();
    let mut browser = world.browser();
    let at_issuer = browser.consent(&[]).await;
    let callback = world.issuer.authorize(&at_issuer);
    assert_page(&browser.clone().open(&with_query(&callback, &[("code", &stolen)])).await, "issuer_refused");
    assert_page(&browser.clone().open(&with_query(&callback, &[("state", "")])).await, "invalid_request");
    let longer = format!("{}x", query(&callback)["state"]);
    assert_page(&browser.clone().open(&with_query(&callback, &[("state", &longer)])).await, "invalid_state");

    // The clone keeps the cookie that the callback deletes.
    location(&browser.clone().open(&callback).await);
    assert_page(&browser.open(&world.issuer.authorize(&at_issuer)).await, "invalid_state");
}

#[tokio::test]
async fn mix_up_one_issuer_is_never_handed_anothers_code() {
    let (mut world, evil) = (World::new().await, MockIssuer::start().await);
    world.change(|it| {
        let auth = login_at(&evil, it, "evil");
        it.add("McpJwtAuth", "evil", auth);
    });
    world.add_route("evil");
    let honest_request = world.browser().consent(&[]).await;
    world.route = "other";
    world.client_id = world.register(&[REDIRECT]).await;

    // The other issuer sends the browser on to the honest one, with its own state, nonce and challenge.
    let mut browser = world.browser();
    let asked = query(&browser.consent(&[]).await);
    let copied = ["state", "nonce", "code_challenge"].map(|name| (name, asked[name].as_str()));
    let callback = world.issuer.authorize(&with_query(&honest_request, &copied));
    assert_page(&browser.clone().open(&callback).await, "invalid_state");
    // Even at the other callback, the answer names the wrong issuer, or none although one was promised.
    let misdirected = callback.replace("/team/auth?", "/team/evil?");
    for url in [misdirected.clone(), with_query(&misdirected, &[("iss", "")])] {
        assert_page(&browser.clone().open(&url).await, "issuer_mismatch");
    }
    assert_eq!((evil.token_requests().len(), world.issuer.token_requests().len()), (0, 0));
}

#[tokio::test]
async fn mix_up_another_namespaces_issuer_is_not_handed_a_code_although_all_names_match() {
    let (mut world, evil) = (World::new().await, MockIssuer::start().await);
    world.change(|it| {
        let first = it.others.len();
        let (auth, mut route) = (login_at(&evil, it, "login"), it.route.clone());
        route["path"] = json!("/other");
        it.add("McpJwtAuth", "auth", auth);
        it.add("McpRoute", "route", route);
        for object in &mut it.others[first..] {
            object["metadata"]["namespace"] = json!("rival");
        }
    });
    let honest_request = world.browser().consent(&[]).await;
    let registration = world.try_register(json!({"redirect_uris": [REDIRECT]}));
    let client = registration.path("/.well-known/mcpgate/register/rival/route").await.json();
    let url = world.authorization_url(&[("client_id", client["client_id"].as_str().unwrap())]);

    let mut browser = world.browser();
    let page = browser.open(&url.replace("/team/route?", "/rival/route?")).await;
    let asked = query(&location(&browser.send(browser.form(&page, &[])).await));
    assert!(asked["redirect_uri"].ends_with("/callback/rival/auth"));
    let copied = ["state", "nonce", "code_challenge"].map(|name| (name, asked[name].as_str()));
    let callback = world.issuer.authorize(&with_query(&honest_request, &copied));
    assert_page(&browser.clone().open(&callback).await, "invalid_state");
    assert_page(&browser.open(&callback.replace("/team/auth?", "/rival/auth?")).await, "issuer_mismatch");
    assert_eq!((evil.token_requests().len(), world.issuer.token_requests().len()), (0, 0));
}

#[tokio::test]
async fn an_id_token_must_be_the_issuers_for_this_client_and_this_login() {
    let world = World::new().await;
    for claims in [
        json!({"iss": "https://other.example"}),
        json!({"aud": "other"}),
        json!({"aud": ROUTE_URL}),
        json!({"aud": null}),
        json!({"aud": ["gateway", "other"], "azp": "other"}),
        json!({"nonce": "other"}),
        json!({"nonce": null}),
        json!({"exp": now() - 100}),
        json!({"sub": null}),
        json!({"typ": "Refresh"}),
    ] {
        world.issuer.state().claims = claims;
        assert_page(&world.callback(&[]).await, "invalid_id_token");
    }
    world.issuer.state().claims = Value::Null;
    world.issuer.state().signer = Some(Signer::new("RS256", "k1"));
    assert_page(&world.callback(&[]).await, "invalid_id_token");
    world.issuer.state().answer = json!({"id_token": null});
    assert_page(&world.callback(&[]).await, "invalid_id_token");
}

#[tokio::test]
async fn a_discovery_document_cannot_name_another_issuer_or_lead_out_of_reach() {
    let other = Server::start(mcp).await;
    let changes = [
        ("issuer", other.url("")),
        ("token_endpoint", other.url("/token")),
        ("authorization_endpoint", other.url("/authorize")),
        ("authorization_endpoint", "javascript:alert(1)".into()),
    ];
    for (field, url) in changes {
        let world = World::new().await;
        world.issuer.state().document = json!({field: url});
        // As a cluster compiles it for a tenant.
        let mut config = world.resources.compile();
        let issuer = std::sync::Arc::make_mut(config.issuers.get_mut("team/auth").unwrap());
        issuer.login.as_mut().unwrap().reach.hosts = Some(vec![world.issuer.server.address.to_string()]);
        world.gateways.iter().for_each(|gateway| gateway.apply_config(&config));
        assert_page(&world.authorize(&[]).await, "issuer_unavailable");
    }
    assert!(other.take().is_empty());
}

#[tokio::test]
async fn audience_everything_works_on_its_own_route_only() {
    let mut world = World::with(|it| it.auth["audiences"] = json!(["shared-by-all-routes"])).await;
    world.add_route("auth");
    let (tokens, code) = (world.log_in(&[]).await, world.code(&[]).await);
    for gateway in &world.gateways {
        assert_eq!(gateway.call("ok").token(&tokens.access).await.status, 200);
        assert_eq!(gateway.call("ok").token(&tokens.access).path("/other").await.status, 401);
    }
    let elsewhere = [("resource", "https://mcp.example.com/other")];
    assert_page(&world.authorize(&elsewhere).await, "invalid_target");
    assert_eq!(oauth_error(&world.redeem(&code, &elsewhere).await).1, "invalid_target");
    assert_eq!(world.authorize(&[("resource", "HTTPS://MCP.example.com/mcp/")]).await.status, 200);

    world.route = "other";
    assert_page(&world.authorize(&[]).await, "invalid_client");
    assert_eq!(oauth_error(&world.redeem(&code, &[]).await), invalid_grant());
    assert_eq!(oauth_error(&world.refresh(&tokens.refresh).await), invalid_grant());
}

#[tokio::test]
async fn a_token_of_the_gateways_is_never_shown_to_an_introspection_endpoint() {
    let (mut world, endpoint) = (World::new().await, Server::start(|_| Answer::json(json!({"active": false}))).await);
    let secret = json!({"name": "login", "key": "value"});
    let introspection = json!({"url": endpoint.url("/"), "clientId": "c", "clientSecretRef": secret});
    world.change(|it| it.add("McpJwtAuth", "opaque", json!({"issuer": "opaque", "introspection": introspection})));
    world.add_route("opaque");
    let tokens = world.log_in(&[]).await;
    for token in [&tokens.access, &tokens.refresh, "another"] {
        assert_eq!(world.gateway().call("ok").token(token).path("/other").await.status, 401);
    }
    assert_eq!(endpoint.take().iter().map(|seen| fields(&seen.text)["token"].clone()).collect::<Vec<_>>(), ["another"]);
}

#[tokio::test]
async fn ssrf_a_client_id_that_points_inward_is_not_dialled() {
    let (world, listener) = (World::new().await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    for host in ["127.0.0.1", "localhost", "2130706433", "0x7f.1", "[::ffff:7f00:1]", "x@127.0.0.1"] {
        for scheme in ["https", "http"] {
            let id = format!("{scheme}://{host}:{port}/client.json");
            assert_page(&world.authorize(&[("client_id", &id)]).await, "invalid_client");
        }
    }
    assert!(listener.accept().is_err());
    let records = [world.gateways[0].audit(6).await, world.gateways[1].audit(6).await];
    assert!(json!(records).to_string().contains("its host has an address that is not public"));
}

#[tokio::test]
async fn a_backend_on_the_same_origin_cannot_read_or_set_the_cookies() {
    let world =
        World::with(|it| (it.route["protocol"], it.policy) = (json!("Http"), json!({"http": {"rules": ["true"]}})))
            .await;
    world.backend.script(|_| {
        let page = Answer::text("<script></script>").header("content-type", "text/html");
        page.header("set-cookie", "__Host-mcpgate-browser=chosen; Path=/; Secure").header("clear-site-data", "\"*\"")
    });
    let (token, mut browser) = (world.log_in(&[]).await.access, world.browser());
    browser.consent(&[]).await;
    let reply = browser.send(world.request("GET", ROUTE_URL).token(&token)).await;
    let headers = ["set-cookie", "clear-site-data", "content-security-policy"].map(|name| reply.header(name));
    assert_eq!((reply.status, headers), (200, [None, None, Some("sandbox")]));
    assert_eq!(world.backend.last().header("cookie"), None);
}

#[tokio::test]
async fn a_backend_cannot_ask_for_reports_on_the_origin_or_widen_a_service_worker() {
    const NAMES: [&str; 4] = ["nel", "report-to", "reporting-endpoints", "service-worker-allowed"];
    let world =
        World::with(|it| (it.route["protocol"], it.policy) = (json!("Http"), json!({"http": {"rules": ["true"]}})))
            .await;
    world.backend.script(|_| NAMES.into_iter().fold(Answer::text("x"), |answer, name| answer.header(name, "/")));
    let token = world.log_in(&[]).await.access;
    let reply = world.request("GET", ROUTE_URL).token(&token).await;
    assert_eq!((reply.status, NAMES.map(|name| reply.header(name))), (200, [None; 4]));
}

#[tokio::test]
async fn open_endpoints_limit_the_size_of_what_they_take() {
    let world = World::new().await;
    assert_eq!(world.try_register(json!({"redirect_uris": [REDIRECT], "x": "x".repeat(64 << 10)})).await.status, 413);
    assert_eq!(world.try_register(json!({"redirect_uris": vec![REDIRECT; 100]})).await.status, 400);
    assert_page(&world.authorize(&[("state", &"x".repeat(1025))]).await, "invalid_request");
    let state = "x".repeat(1024);
    assert_eq!(query(&location(&world.callback(&[("state", &state)]).await))["state"], state);
}

#[tokio::test]
async fn large_bodies_stay_within_the_memory_budget_and_do_not_stop_small_ones() {
    // The share of all login requests then has room for one large body.
    let world = World::start(|_| {}, |options| options.limits.max_buffered_bytes = 2 << 20).await;
    let (padding, mut unfinished) = ("x".repeat(5000), Vec::new());
    let path = "/.well-known/mcpgate/register/team/route";
    let start = format!("POST {path} HTTP/1.1\r\nhost: mcp.example.com\r\ncontent-length: 6000\r\n\r\n{padding}");
    let large = json!({"redirect_uris": [REDIRECT], "x": padding});
    assert_eq!(world.try_register(large.clone()).await.status, 201);
    eventually(async || {
        for running in &world.gateways {
            let mut stream = std::net::TcpStream::connect(running.gateway.address()).unwrap();
            std::io::Write::write_all(&mut stream, start.as_bytes()).unwrap();
            unfinished.push(stream);
        }
        world.try_register(large.clone()).await.text.contains("Too much is being held in memory")
    })
    .await;
    for _ in &world.gateways {
        world.register(&[REDIRECT]).await;
    }
    drop(unfinished);
    eventually(async || world.try_register(large.clone()).await.status == 201).await;
}
