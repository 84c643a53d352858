//! What must not connect, disconnect or use an account.

use super::{accounts::*, issuer::MockIssuer, world::*};
use crate::support::*;

#[tokio::test]
async fn a_link_passed_to_someone_else_is_refused() {
    let world = Accounts::new().await;
    let mallory = world.person("mallory").await;
    let link = world.link("connect", &mallory).await;
    let (alice, mut browser) = (world.person("alice").await, world.browser());
    assert_page(&world.page(&mut browser, &link).await, "wrong_person");
    assert_page(&browser.open(&format!("{link}x")).await, "invalid_link");

    // Nor can she finish a trip that mallory began.
    world.person("mallory").await;
    let at_provider = world.leave(&mut world.browser(), &link).await;
    assert_page(&browser.open(&world.provider.authorize(&at_provider)).await, "invalid_state");
    assert!(world.provider.token_requests().is_empty());
    assert_eq!([world.tools(&mallory).await, world.tools(&alice).await], [["connect"], ["connect"]]);
}

#[tokio::test]
async fn the_page_without_a_link_does_not_connect() {
    let world = Accounts::new().await;
    let token = world.person("alice").await;
    assert!(!world.page(&mut world.browser(), PAGE).await.text.contains("<form"));
    let mut browser = world.connect("connect", &token).await;
    let page = browser.open(PAGE).await;
    let click = browser.form(&page, &[("decision", "connect")]);
    assert_page(&browser.send(click).await, "invalid_request");
}

#[tokio::test]
async fn a_callback_refuses_state_and_links_made_for_another() {
    let (mut world, other, two) = (Accounts::new().await, MockIssuer::start().await, Server::start(mcp).await);
    world.world.change(|it| {
        it.merge_with(&two);
        (it.route["backends"][1]["credentials"], it.policy) = (oauth_at(&other), allowing(&["*connect"]));
    });
    world.world.add_route("auth");
    let (token, mut browser) = (world.person("alice").await, world.browser());
    let link = world.link("one_connect", &token).await;
    for elsewhere in ["team/route/two", "team/other/one"] {
        assert_page(&browser.open(&link.replace("team/route/one", elsewhere)).await, "invalid_link");
    }
    let back = world.provider.authorize(&world.leave(&mut browser, &link).await);
    for elsewhere in ["team/route/two", "team/other/one", "team/auth"] {
        assert_page(&browser.open(&back.replace("team/route/one", elsewhere)).await, "invalid_state");
    }
    assert_page(&browser.open(&with_query(&back, &[("iss", &other.name())])).await, "issuer_mismatch");
    let back = world.provider.authorize(&world.leave(&mut browser, &link).await);
    assert_page(&browser.open(&with_query(&back, &[("iss", "")])).await, "issuer_mismatch");

    // The state of a login is no good at a backend's callback.
    let login = world.issuer.authorize(&browser.consent(&[]).await);
    assert_page(&browser.open(&login.replace("team/auth", "team/route/one")).await, "invalid_state");
    assert!(world.provider.token_requests().is_empty() && other.token_requests().is_empty());
}

#[tokio::test]
async fn a_state_works_once_and_a_code_only_with_its_own_state() {
    let world = Accounts::new().await;
    let (token, mut browser) = (world.person("alice").await, world.browser());
    let link = world.link("connect", &token).await;
    let stolen = query(&world.provider.authorize(&world.leave(&mut browser, &link).await))["code"].clone();
    let back = world.provider.authorize(&world.leave(&mut browser, &link).await);
    assert_page(&browser.open(&with_query(&back, &[("code", &stolen)])).await, "provider_refused");
    assert_eq!(world.tools(&token).await, ["connect"]);

    let at_provider = world.leave(&mut browser, &link).await;
    let (back, mut copy) = (world.provider.authorize(&at_provider), browser.clone());
    assert_eq!(location(&browser.open(&back).await), PAGE);
    world.provider.token_requests();
    assert_page(&copy.clone().open(&back).await, "invalid_state");
    assert_page(&copy.open(&world.provider.authorize(&at_provider)).await, "invalid_state");
    assert!(world.provider.token_requests().is_empty());
}

#[tokio::test]
async fn another_site_or_person_cannot_disconnect() {
    let world = Accounts::new().await;
    let mallorys_page = world.connect("connect", &world.person("mallory").await).await.open(PAGE).await;
    let token = world.person("alice").await;
    let mut browser = world.connect("connect", &token).await;
    let page = browser.open(PAGE).await;
    assert_eq!(page.header("x-frame-options"), Some("DENY"));
    for (click, reason) in [
        (browser.form(&page, &[]).header("origin", "https://evil.example"), "cross_site"),
        (browser.form(&page, &[]).header("origin", "null"), "cross_site"),
        (browser.form(&page, &[("csrf_token", "")]), "invalid_csrf_token"),
        (browser.form(&mallorys_page, &[]), "invalid_csrf_token"),
    ] {
        assert_page(&browser.send(click).await, reason);
    }
    assert_page(&browser.form(&page, &[]).await, "invalid_csrf_token");
    browser.open(&format!("{PAGE}?decision=disconnect")).await;
    assert_eq!(world.tools(&token).await, ["ok"]);
}

#[tokio::test]
async fn another_issuer_cannot_claim_a_persons_account() {
    let mut world = Accounts::new().await;
    let name = world.issuer.name();
    world.world.change(|it| {
        let keys = json!({"inline": KEY.jwks().to_string()});
        it.add("McpJwtAuth", "impostor", json!({"issuer": name, "audiences": ["impostor"], "jwks": keys}));
        it.route["authRefs"] = json!([{"name": "auth"}, {"name": "impostor"}]);
    });
    world.connect("connect", &world.person("alice").await).await;
    let token = |audience| KEY.sign(&json!({"iss": name, "aud": audience, "sub": "alice", "exp": now() + 300}));
    assert_eq!(world.credential(&token(ROUTE_URL)).await, "Bearer issuer-access-1");
    assert!(world.tools(&token("impostor")).await.is_empty());
    assert_eq!(world.gateway().call("ok").token(&token("impostor")).await.error(), (200, -32602));
    assert!(world.backend.take().is_empty());
}

#[tokio::test]
async fn tokens_do_not_follow_a_change_of_where_they_go() {
    let (mut world, elsewhere) = (Accounts::new().await, MockIssuer::start().await);
    let token = world.person("alice").await;
    world.connect("connect", &token).await;
    let route = world.resources.route.clone();
    for (pointer, value) in [
        ("/url", elsewhere.server.url("/mcp")),
        ("/credentials/oauth/issuer", elsewhere.name()),
        ("/credentials/oauth/clientId", "another".into()),
    ] {
        world.world.change(|it| *it.backend().pointer_mut(pointer).unwrap() = json!(value));
        assert_eq!(world.tools(&token).await, ["connect"], "{pointer}");
        world.world.change(|it| it.route = route.clone());
    }
    world.world.add_route("auth");
    let claims =
        json!({"iss": world.issuer.name(), "aud": format!("{PUBLIC_URL}/other"), "sub": "alice", "exp": now() + 300});
    assert_eq!(world.gateway().list().path("/other").token(&KEY.sign(&claims)).await.names(), ["connect"]);
    assert_eq!(world.tools(&token).await, ["ok"]);

    // Changing the scopes makes the gateway discover again, and the document now names another token URL.
    world.provider.state().document = json!({"token_endpoint": elsewhere.server.url("/token")});
    world.world.change(|it| it.backend()["credentials"]["oauth"]["scopes"] = json!(["more"]));
    world.backend.script(|_| Answer::empty(401));
    assert_eq!(world.tools(&token).await, ["connect"]);
    assert!(elsewhere.server.take().is_empty());
}
