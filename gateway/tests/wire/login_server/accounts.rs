//! `credentials.oauth`: connecting a person's own account at a backend, using it, and disconnecting it.

use std::ops::Deref;

use futures_util::future::join_all;
use mcpgate_policy::config::Secret;

use super::{issuer::MockIssuer, world::*};
use crate::support::*;

pub const PAGE: &str = "https://mcp.example.com/.well-known/mcpgate/connect/team/route/one";
const LIST_CHANGED: &str = "notifications/tools/list_changed";

/// A world whose backend `one` takes only tokens of `provider`.
pub struct Accounts {
    pub world: World,
    pub provider: MockIssuer,
}

impl Deref for Accounts {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

pub fn oauth_at(provider: &MockIssuer) -> Value {
    let secret = json!({"name": "login", "key": "value"});
    json!({"oauth": {"issuer": provider.name(), "clientId": "gateway", "clientSecretRef": secret, "scopes": ["repo"]}})
}

/// A server that answers 401 to all but the provider's tokens from this one on.
fn taking_tokens_from(first: u32) -> impl Fn(&Seen) -> Answer + Send + Sync + 'static {
    move |seen| match seen.header("authorization").and_then(|it| it.strip_prefix("Bearer issuer-access-")) {
        Some(number) if number.parse::<u32>().unwrap() >= first => mcp(seen),
        _ => Answer::empty(401),
    }
}

impl Accounts {
    pub async fn new() -> Self {
        let provider = MockIssuer::start().await;
        let world = World::with(|resources| {
            resources.backend()["credentials"] = oauth_at(&provider);
            resources.policy = allowing(&["*connect", "*ok"]);
        })
        .await;
        world.backend.script(taking_tokens_from(1));
        Self { world, provider }
    }

    /// From now on, the issuer logs browsers in as this person. Returns an MCP client's token for them.
    pub async fn person(&self, subject: &str) -> String {
        self.issuer.state().claims = json!({"sub": subject});
        self.log_in(&[]).await.access
    }

    pub async fn link(&self, tool: &str, token: &str) -> String {
        let result = self.gateway().call(tool).token(token).await.result();
        let url = result["_meta"]["mcpgate.dev/connect"]["url"].as_str().unwrap_or_else(|| panic!("{result}"));
        assert!(result["content"][0]["text"].as_str().unwrap().ends_with(url), "{result}");
        url.into()
    }

    /// Opens a page, and logs in on the way if need be.
    pub async fn page(&self, browser: &mut Browser<'_>, url: &str) -> Reply {
        let first = browser.open(url).await;
        if first.status != 303 {
            return first;
        }
        let back = browser.open(&self.issuer.authorize(&location(&first))).await;
        browser.open(&location(&back)).await
    }

    /// Clicks on Connect. Returns the URL at the provider.
    pub async fn leave(&self, browser: &mut Browser<'_>, link: &str) -> String {
        let page = self.page(browser, link).await;
        let click = browser.form(&page, &[]);
        location(&browser.send(click).await)
    }

    pub async fn connect(&self, tool: &str, token: &str) -> Browser<'_> {
        let mut browser = self.browser();
        let at_provider = self.leave(&mut browser, &self.link(tool, token).await).await;
        let back = browser.open(&self.provider.authorize(&at_provider)).await;
        assert!(browser.open(&location(&back)).await.text.contains("is connected"));
        browser
    }

    pub async fn tools(&self, token: &str) -> Vec<String> {
        self.gateway().list().token(token).await.names()
    }

    /// The credential with which a call of `ok` last reached the backend.
    pub async fn credential(&self, token: &str) -> String {
        let reply = self.gateway().call("ok").token(token).await;
        assert!(reply.result()["params"]["name"] == "ok" && !format!("{reply:?}").contains("issuer-"), "{reply:?}");
        self.backend.last().header("authorization").unwrap().into()
    }

    async fn session(&self, token: &str) -> String {
        let params =
            json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "t", "version": "1"}});
        let reply = self.gateway().rpc("initialize", params).token(token).await;
        assert_eq!(reply.result()["protocolVersion"], "2025-06-18");
        assert_eq!(reply.result()["capabilities"]["tools"]["listChanged"], true);
        reply.header("mcp-session-id").unwrap().into()
    }
}

async fn disconnect(browser: &mut Browser<'_>) {
    let page = browser.open(PAGE).await;
    let click = browser.form(&page, &[]);
    let back = browser.send(click).await;
    assert!(browser.open(&location(&back)).await.text.contains("is not connected"));
}

#[tokio::test]
async fn a_session_goes_on_through_connecting_and_disconnecting() {
    let world = Accounts::new().await;
    let token = world.person("alice").await;
    let session = world.session(&token).await;
    let ready = json!({"jsonrpc": "2.0", "method": "notifications/initialized"});
    assert_eq!(world.gateway().post(ready).token(&token).session(&session).await.status, 202);
    let tools = async || world.gateway().list().token(&token).session(&session).await.names();
    assert_eq!(tools().await, ["connect"]);
    let prompts = world.gateway().rpc("prompts/list", json!({})).token(&token).session(&session).await;
    assert!(prompts.names().is_empty());
    let mut streams = Vec::new();
    for gateway in &world.gateways {
        streams.push(gateway.http("GET", "/mcp").token(&token).session(&session).open().await);
    }
    assert!(world.backend.take().is_empty());

    let mut browser = world.connect("connect", &token).await;
    for stream in &mut streams {
        assert_eq!(stream.message().await.unwrap()["method"], LIST_CHANGED);
    }
    assert_eq!([tools().await, tools().await], [["ok"], ["ok"]]);
    let listed = world.backend.take().into_iter().find(|seen| seen.method() == "tools/list").unwrap();
    assert_eq!(listed.header("authorization"), Some("Bearer issuer-access-1"));
    assert_eq!(listed.header("mcp-session-id"), Some("backend-session"));

    // The backend's own stream has been opened meanwhile, and closes with the account.
    eventually(async || world.backend.open_feeds() == 2).await;
    disconnect(&mut browser).await;
    assert_eq!([tools().await, tools().await], [["connect"], ["connect"]]);
    eventually(async || world.backend.open_feeds() == 0).await;
    for stream in &mut streams {
        let mut methods = Vec::new();
        while methods.len() < 3 {
            methods.push(stream.message().await.unwrap()["method"].clone());
        }
        assert_eq!(methods[2], LIST_CHANGED);
    }

    let mut records = world.gateways[0].audit(1).await;
    records.extend(world.gateways[1].audit(1).await);
    for step in ["page", "connect", "callback", "disconnect"] {
        let record = records.iter().find(|it| it["method"] == format!("login/account_{step}")).unwrap();
        assert!(record["backend"] == "one" && record.to_string().contains("alice"), "{record}");
    }
    assert!(!json!(records).to_string().contains("issuer-"));
}

#[tokio::test]
async fn a_stateless_client_connects_on_a_merged_route() {
    let (mut world, two) = (Accounts::new().await, Server::start(mcp).await);
    world.world.change(|it| it.merge_with(&two));
    world.world.change(|it| it.policy = allowing(&["*connect", "*ok"]));
    let token = world.person("alice").await;
    assert_eq!(world.tools(&token).await, ["one_connect", "two_ok"]);
    let result = world.gateway().call("one_connect").stateless().token(&token).await.result();
    assert_eq!((&result["resultType"], &result["isError"]), (&json!("complete"), &json!(false)));
    let mut stream = world.gateway().listen(json!({"toolsListChanged": true})).token(&token).open().await;
    assert_eq!(stream.message().await.unwrap()["method"], "notifications/subscriptions/acknowledged");

    world.connect("one_connect", &token).await;
    assert_eq!(stream.message().await.unwrap()["method"], LIST_CHANGED);
    assert_eq!(world.tools(&token).await, ["one_ok", "two_ok"]);
    assert!(two.take().iter().all(|seen| seen.header("authorization").is_none()));
}

#[tokio::test]
async fn discovery_and_lists_are_valid_without_sessions() {
    let world = Accounts::new().await;
    let token = world.person("alice").await;
    for method in ["server/discover", "tools/list", "resources/list"] {
        let result = world.gateway().rpc(method, json!({})).stateless().token(&token).await.result();
        let fields = json!([result["resultType"], result["cacheScope"], result["ttlMs"]]);
        assert_eq!(fields, json!(["complete", "private", 0]), "{method}");
    }
    let prompt = world.gateway().rpc("prompts/get", json!({"name": "ok"})).token(&token).await;
    assert!(prompt.error() == (200, -32602) && prompt.text.contains("call the tool connect"), "{prompt:?}");
}

#[tokio::test]
async fn a_backend_with_an_older_revision_ends_the_session_that_began_without_it() {
    let world = Accounts::new().await;
    let token = world.person("alice").await;
    let session = world.session(&token).await;
    world.connect("connect", &token).await;
    world.backend.script(|seen| seen.result(json!({"protocolVersion": "2025-03-26", "capabilities": {}})));
    assert_eq!(world.gateway().list().token(&token).session(&session).await.status, 404);
}

#[tokio::test]
async fn policies_decide_who_gets_a_link() {
    let mut world = Accounts::new().await;
    let token = world.person("alice").await;
    world.world.change(|it| it.policy = allowing(&["ok"]));
    assert!(world.tools(&token).await.is_empty());
    for tool in ["connect", "secret"] {
        let reply = world.gateway().call(tool).token(&token).await;
        assert!(reply.error() == (200, -32602) && !reply.text.contains("link="), "{reply:?}");
    }
    // An allowed call of another tool does not run, and gives the link.
    assert_eq!(world.gateway().call("ok").token(&token).await.result()["isError"], true);
    world.connect("ok", &token).await;
    assert_eq!(world.tools(&token).await, ["ok"]);

    let reads = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}]});
    world.world.change(|it| it.policy = reads);
    let bob = world.person("bob").await;
    assert_eq!(world.tools(&bob).await, ["connect"]);
    world.link("connect", &bob).await;
}

#[tokio::test]
async fn each_person_has_their_own_token_and_catalogue() {
    let mut world = Accounts::new().await;
    world.world.change(|it| it.backend()["expose"] = json!({"listedOnly": true}));
    let alice = world.person("alice").await;
    // Both replicas have now cached the list that has only `connect`.
    world.link("connect", &alice).await;
    world.link("connect", &alice).await;
    world.connect("connect", &alice).await;
    let bob = world.person("bob").await;
    for _ in 0..2 {
        assert_eq!(world.credential(&alice).await, "Bearer issuer-access-1");
    }
    for _ in 0..2 {
        assert_eq!(world.gateway().call("ok").token(&bob).await.error(), (200, -32602));
    }
    assert_eq!(world.tools(&bob).await, ["connect"]);
    world.connect("connect", &bob).await;
    assert_eq!(world.credential(&bob).await, "Bearer issuer-access-2");
    assert_eq!(world.credential(&alice).await, "Bearer issuer-access-1");
}

#[tokio::test]
async fn an_expired_token_is_refreshed_once_for_all_replicas() {
    let world = Accounts::new().await;
    let token = world.person("alice").await;
    world.provider.state().answer = json!({"expires_in": 1});
    world.connect("connect", &token).await;
    world.provider.token_requests();
    world.provider.state().answer = json!({});
    world.provider.state().delay = 0.3;
    pause(1.1).await;
    join_all((0..8).map(|_| world.gateway().call("ok").token(&token).into_future())).await;
    let used: Vec<_> = world.backend.take().iter().map(|it| it.header("authorization").unwrap().to_owned()).collect();
    assert_eq!(used, ["Bearer issuer-access-2"; 8]);
    assert_eq!(world.provider.token_requests().len(), 1);
    assert_eq!(world.metric(r#"mcpgate_login_requests_total{step="account_refresh",result="ok"}"#).await, 1);
}

#[tokio::test]
async fn a_401_gets_one_refresh_and_then_ends_the_account() {
    let world = Accounts::new().await;
    let token = world.person("alice").await;
    world.connect("connect", &token).await;
    world.backend.script(taking_tokens_from(2));
    assert_eq!(world.credential(&token).await, "Bearer issuer-access-2");

    // An outage of the provider ends nothing.
    world.backend.script(taking_tokens_from(3));
    world.provider.state().failure = Some((503, "temporarily_unavailable"));
    assert_eq!(world.gateway().call("ok").token(&token).await.status, 503);
    world.provider.state().failure = None;
    assert_eq!(world.credential(&token).await, "Bearer issuer-access-3");

    world.backend.script(taking_tokens_from(99));
    world.link("ok", &token).await;
    assert_eq!(world.backend.take().len(), 2);
    assert_eq!(world.tools(&token).await, ["connect"]);
}

#[tokio::test]
async fn a_refused_refresh_ends_the_account() {
    for failure in [(400, "invalid_grant"), (200, "bad_refresh_token")] {
        let world = Accounts::new().await;
        let token = world.person("alice").await;
        world.connect("connect", &token).await;
        world.backend.script(taking_tokens_from(2));
        world.provider.state().failure = Some(failure);
        assert_eq!(world.tools(&token).await, ["connect"]);
    }
}

#[tokio::test]
async fn fixed_urls_and_a_resource_work_without_discovery() {
    let mut world = Accounts::new().await;
    let (authorize, token_url) = (world.provider.server.url("/authorize"), world.provider.server.url("/token"));
    world.world.change(|it| {
        let oauth = &mut it.backend()["credentials"]["oauth"];
        oauth.as_object_mut().unwrap().remove("issuer");
        (oauth["authorizationUrl"], oauth["tokenUrl"]) = (json!(authorize), json!(token_url));
        (oauth["resource"], oauth["extraParameters"]) = (json!("https://a.example/b"), json!({"prompt": "consent"}));
    });
    let (token, mut browser) = (world.person("alice").await, world.browser());
    let at_provider = world.leave(&mut browser, &world.link("connect", &token).await).await;
    let asked = query(&at_provider);
    assert_eq!(
        ["redirect_uri", "scope", "code_challenge_method", "resource", "prompt"].map(|name| asked[name].as_str()),
        [PAGE.replace("connect", "callback").as_str(), "repo", "S256", "https://a.example/b", "consent"]
    );
    assert_eq!(location(&browser.open(&world.provider.authorize(&at_provider)).await), PAGE);
    let seen = world.provider.server.take();
    assert!(seen.len() == 1 && fields(&seen[0].text)["resource"] == "https://a.example/b", "{seen:?}");
    assert_eq!(world.credential(&token).await, "Bearer issuer-access-1");
}

#[tokio::test]
async fn an_account_outlives_the_session_keys() {
    let mut world = Accounts::new().await;
    world.connect("connect", &world.person("alice").await).await;
    let before = world.metric("mcpgate_store_operations_total").await;
    world.world.change(|it| it.session_keys.insert(0, "the next key that all replicas share"));
    // Saving the durable key for the new session key takes the two replicas at least seven operations.
    eventually(async || world.metric("mcpgate_store_operations_total").await >= before + 7).await;
    world.world.change(|it| it.session_keys.truncate(1));
    assert_eq!(world.credential(&world.person("alice").await).await, "Bearer issuer-access-1");
}

#[tokio::test]
async fn a_store_outage_fails_only_the_backend_with_accounts() {
    let (provider, two, mut store) = (MockIssuer::start().await, Server::start(mcp).await, Server::start(mcp).await);
    store.stop().await;
    let adjust = |resources: &mut Resources| {
        resources.backend()["credentials"] = oauth_at(&provider);
        resources.merge_with(&two);
    };
    let url = Secret::new(format!("redis://{}", store.address));
    let world = World::start(adjust, |options| options.store.url = Some(url.clone())).await;
    let token = KEY.sign(&json!({"iss": world.issuer.name(), "aud": ROUTE_URL, "sub": "alice", "exp": now() + 300}));
    assert_eq!(world.gateway().list().token(&token).await.names(), ["two_ok"]);
    assert_eq!(world.gateway().call("two_ok").token(&token).await.result()["params"]["name"], "ok");
    let reply = world.gateway().call("one_ok").token(&token).await;
    assert!(reply.status == 503 && reply.text.contains("store") && !reply.text.contains("127."), "{reply:?}");
    assert!(world.backend.take().is_empty());
}
