//! Two gateways with a login, a browser, and an MCP client.

use std::{cell::Cell, collections::BTreeMap, sync::Arc};

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use mcpgate_gateway::Options;
use url::{Url, form_urlencoded};

use super::issuer::MockIssuer;
use crate::support::*;

pub const ROUTE_URL: &str = "https://mcp.example.com/mcp";
pub const REDIRECT: &str = "https://client.example/back";
pub const VERIFIER: &str = "a-verifier-that-has-at-least-forty-three-characters";

pub type Fields = BTreeMap<String, String>;
/// Parameters that replace those of a correct request. An empty one is left out.
pub type Changes<'a> = &'a [(&'a str, &'a str)];

pub fn fields(text: &str) -> Fields {
    form_urlencoded::parse(text.as_bytes()).into_owned().collect()
}

pub fn query(url: &str) -> Fields {
    fields(url.split_once('?').unwrap().1)
}

fn encode(correct: Changes<'_>, changes: Changes<'_>) -> String {
    let all: BTreeMap<_, _> = correct.iter().chain(changes).copied().collect();
    form_urlencoded::Serializer::new(String::new()).extend_pairs(all.iter().filter(|it| !it.1.is_empty())).finish()
}

pub fn with_query(url: &str, changes: Changes<'_>) -> String {
    let (base, old) = url.split_once('?').map_or((url, Fields::new()), |(base, query)| (base, fields(query)));
    let old: Vec<_> = old.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    format!("{base}?{}", encode(&old, changes))
}

pub fn challenge(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, verifier.as_bytes()))
}

pub fn location(reply: &Reply) -> String {
    assert_eq!(reply.status, 303, "{reply:?}");
    reply.header("location").unwrap().into()
}

/// Checks that the reply is an error page with this reason, which sends the browser nowhere.
#[track_caller]
pub fn assert_page(reply: &Reply, reason: &str) {
    let names_reason = reply.text.contains(&format!("<code>{reason}</code>"));
    let shown = reply.text.split("<main>").nth(1);
    assert!(reply.status >= 400 && reply.header("location").is_none() && names_reason, "{} {shown:?}", reply.status);
}

pub fn oauth_error(reply: &Reply) -> (u16, String) {
    (reply.status, reply.json()["error"].as_str().unwrap_or_else(|| panic!("{reply:?}")).into())
}

pub fn invalid_grant() -> (u16, String) {
    (400, "invalid_grant".into())
}

pub fn login_at(issuer: &MockIssuer, resources: &mut Resources, secret_name: &str) -> Value {
    let secret = resources.secret(secret_name, "s3cret");
    json!({"issuer": issuer.name(), "login": {"clientId": "gateway", "clientSecretRef": secret}})
}

pub struct World {
    pub issuer: MockIssuer,
    pub backend: Server,
    pub resources: Resources,
    pub gateways: [Running; 2],
    /// The route that the client talks to.
    pub route: &'static str,
    pub client_id: String,
    turn: Cell<usize>,
}

pub struct Tokens {
    pub access: String,
    pub refresh: String,
    pub answer: Value,
}

impl Tokens {
    pub fn of(reply: &Reply) -> Self {
        assert_eq!(reply.status, 200, "{reply:?}");
        let answer = reply.json();
        let [access, refresh] = ["access_token", "refresh_token"].map(|it| answer[it].as_str().unwrap_or("").into());
        Self { access, refresh, answer }
    }
}

impl World {
    pub async fn new() -> Self {
        Self::with(|_| {}).await
    }

    pub async fn with(adjust: impl FnOnce(&mut Resources)) -> Self {
        let mut world = Self::start(adjust, |_| {}).await;
        world.client_id = world.register(&[REDIRECT]).await;
        world
    }

    pub async fn start(adjust: impl FnOnce(&mut Resources), flags: impl Fn(&mut Options)) -> Self {
        let (issuer, backend) = (MockIssuer::start().await, Server::start(mcp).await);
        let mut resources = Resources::new(&backend);
        resources.auth = login_at(&issuer, &mut resources, "login");
        adjust(&mut resources);
        let memory = Arc::<mcpgate_store::Memory>::default();
        let gateways = [(); 2].map(|()| {
            resources.start_with(|options| {
                options.store.memory = Some(memory.clone());
                flags(options);
            })
        });
        Self { issuer, backend, resources, gateways, route: "route", client_id: String::new(), turn: Cell::new(0) }
    }

    pub fn change(&mut self, adjust: impl FnOnce(&mut Resources)) {
        adjust(&mut self.resources);
        self.gateways.iter().for_each(|gateway| gateway.apply(&self.resources));
    }

    /// Adds the route `other` at `/other`, with this McpJwtAuth.
    pub fn add_route(&mut self, auth: &str) {
        self.change(|resources| {
            let mut route = resources.route.clone();
            (route["path"], route["authRefs"]) = (json!("/other"), json!([{"name": auth}]));
            resources.add("McpRoute", "other", route);
        });
    }

    pub fn gateway(&self) -> &Running {
        &self.gateways[self.turn.replace(self.turn.get() + 1) % 2]
    }

    /// A request without a token to a URL of the gateway's.
    pub fn request(&self, method: &str, url: &str) -> Call {
        Call::new(self.gateway().gateway.address(), method, url.strip_prefix(PUBLIC_URL).unwrap())
    }

    pub fn endpoint(&self, name: &str) -> String {
        format!("{PUBLIC_URL}/.well-known/mcpgate/{name}/team/{}", self.route)
    }

    pub fn form(&self, endpoint: &str, correct: Changes<'_>, changes: Changes<'_>) -> Call {
        let call = self.request("POST", &self.endpoint(endpoint));
        call.header("content-type", "application/x-www-form-urlencoded").body(encode(correct, changes))
    }

    pub fn try_register(&self, metadata: Value) -> Call {
        let call = self.request("POST", &self.endpoint("register"));
        call.header("content-type", "application/json").body(metadata.to_string())
    }

    pub async fn register(&self, uris: &[&str]) -> String {
        let reply = self.try_register(json!({"client_name": "Test client", "redirect_uris": uris})).await;
        assert_eq!(reply.status, 201, "{reply:?}");
        reply.json()["client_id"].as_str().unwrap().into()
    }

    pub fn authorization_url(&self, changes: Changes<'_>) -> String {
        let correct = [
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", REDIRECT),
            ("state", "client state"),
            ("code_challenge", &challenge(VERIFIER)),
            ("code_challenge_method", "S256"),
        ];
        format!("{}?{}", self.endpoint("authorize"), encode(&correct, changes))
    }

    pub fn browser(&self) -> Browser<'_> {
        Browser { world: self, cookies: Fields::new() }
    }

    /// The page that a new browser gets for an authorization request.
    pub async fn authorize(&self, changes: Changes<'_>) -> Reply {
        self.browser().open(&self.authorization_url(changes)).await
    }

    /// What the callback answers at the end of a login.
    pub async fn callback(&self, changes: Changes<'_>) -> Reply {
        let mut browser = self.browser();
        let at_issuer = browser.consent(changes).await;
        browser.open(&self.issuer.authorize(&at_issuer)).await
    }

    pub async fn code(&self, changes: Changes<'_>) -> String {
        query(&location(&self.callback(changes).await))["code"].clone()
    }

    pub fn redeem(&self, code: &str, changes: Changes<'_>) -> Call {
        let correct = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("client_id", &self.client_id),
            ("redirect_uri", REDIRECT),
            ("code_verifier", VERIFIER),
        ];
        self.form("token", &correct, changes)
    }

    pub async fn log_in(&self, changes: Changes<'_>) -> Tokens {
        Tokens::of(&self.redeem(&self.code(changes).await, &[]).await)
    }

    pub fn refresh(&self, token: &str) -> Call {
        self.form("token", &[("grant_type", "refresh_token"), ("refresh_token", token)], &[])
    }

    pub fn revoke(&self, token: &str) -> Call {
        self.form("revoke", &[("token", token), ("client_id", &self.client_id)], &[])
    }

    /// Whether a call of the tool reaches the backend.
    pub async fn can_call(&self, tool: &str, token: &str) -> bool {
        self.backend.take();
        self.gateway().call(tool).token(token).await;
        self.backend.methods().contains(&"tools/call".into())
    }

    /// The sum of a metric's series that start with this text, on both replicas.
    pub async fn metric(&self, start: &str) -> u64 {
        let text = self.gateways[0].admin("/metrics").await.text + &self.gateways[1].admin("/metrics").await.text;
        text.lines()
            .filter(|line| line.starts_with(start))
            .map(|it| it.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }
}

#[derive(Clone)]
pub struct Browser<'a> {
    world: &'a World,
    pub cookies: Fields,
}

impl Browser<'_> {
    pub async fn send(&mut self, call: Call) -> Reply {
        let cookies: Vec<_> = self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply = call.header("cookie", &cookies.join("; ")).await;
        for line in reply.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()) {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            assert!(
                name.starts_with("__Host-") && line.ends_with("; Path=/; HttpOnly; SameSite=Lax; Secure"),
                "{line}"
            );
            match line.contains("Max-Age=0;") {
                true => self.cookies.remove(name),
                false => self.cookies.insert(name.into(), value.into()),
            };
        }
        reply
    }

    pub async fn open(&mut self, url: &str) -> Reply {
        self.send(self.world.request("GET", url)).await
    }

    /// The request that a click on the page's first button makes.
    pub fn form(&self, page: &Reply, changes: Changes<'_>) -> Call {
        assert_eq!(page.status, 200, "{}", page.text);
        let after = |start: &str| page.text.split(start).nth(1).unwrap().split('"').next().unwrap();
        let correct =
            [("csrf_token", after(r#"name="csrf_token" value=""#)), ("decision", after(r#"name="decision" value=""#))];
        let action = Url::parse(after(r#"<form method="post" action=""#)).unwrap();
        self.world.form("consent", &correct, changes).path(action.path()).header("origin", PUBLIC_URL)
    }

    /// Opens the consent page and accepts. Returns the URL at the issuer.
    pub async fn consent(&mut self, changes: Changes<'_>) -> String {
        let page = self.open(&self.world.authorization_url(changes)).await;
        location(&self.send(self.form(&page, &[])).await)
    }
}
