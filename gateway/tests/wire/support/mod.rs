//! A gateway with one route, and what it takes to talk to it.

mod client;
mod server;
mod signer;

use std::time::Duration;

pub use client::{Call, Reply};
use mcpgate_gateway::{Gateway, Options};
use mcpgate_policy::{Environment, Object, config::Config};
pub use serde_json::{Value, json};
pub use server::{Answer, Seen, Server, mcp};
pub use signer::{ISSUER, KEY, Signer, claims, now, token};

pub const PUBLIC_URL: &str = "https://mcp.example.com";

/// The route `/mcp`. Whoever has a token may use `ok`, `a`, `b` and `file:///pub/**`, and nothing called `secret`.
#[derive(Clone)]
pub struct Resources {
    pub auth: Value,
    pub route: Value,
    pub policy: Value,
    pub others: Vec<Value>,
    pub session_keys: Vec<&'static str>,
}

impl Resources {
    pub fn new(backend: &Server) -> Self {
        Self {
            auth: json!({"issuer": ISSUER, "audiences": ["mcp"], "clockSkewSeconds": 0, "jwks": {"inline": KEY.jwks().to_string()}}),
            route: json!({"path": "/mcp", "authRefs": [{"name": "auth"}], "backends": [{"name": "one", "url": backend.url("/mcp")}]}),
            policy: allowing(&["ok", "a", "b"]),
            others: Vec::new(),
            session_keys: vec!["a key that all replicas of a test share"],
        }
    }

    pub fn backend(&mut self) -> &mut Value {
        &mut self.route["backends"][0]
    }

    /// Makes the route a merged one, on which the tool `ok` is `one_ok` and `two_ok`.
    pub fn merge_with(&mut self, two: &Server) {
        self.route["backends"].as_array_mut().unwrap().push(json!({"name": "two", "url": two.url("/mcp")}));
        self.policy = allowing(&["*_ok"]);
    }

    /// Makes the route a plain HTTP one at `/api`, open to whoever has a token.
    pub fn make_plain(&mut self) {
        (self.route["protocol"], self.route["path"]) = (json!("Http"), json!("/api"));
        self.policy = json!({"http": {"rules": ["true"]}});
    }

    pub fn add(&mut self, kind: &str, name: &str, spec: Value) {
        self.others.push(resource(kind, name, spec));
    }

    /// Adds a Secret, and returns a reference to its value.
    pub fn secret(&mut self, name: &str, value: &str) -> Value {
        let metadata = json!({"name": name, "namespace": "team"});
        self.others
            .push(json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": {"value": value}}));
        json!({"name": name, "key": "value"})
    }

    pub fn compile(&self) -> Config {
        let own = [
            ("McpJwtAuth", "auth", &self.auth),
            ("McpRoute", "route", &self.route),
            ("McpAuthPolicy", "policy", &self.policy),
        ];
        let all =
            own.into_iter().map(|(kind, name, spec)| resource(kind, name, spec.clone())).chain(self.others.clone());
        let objects: Vec<_> = all.map(|value| Object::parse(value).unwrap()).collect();
        let compiled = mcpgate_policy::compile(&objects, &Environment::Files);
        let errors: Vec<_> = compiled.diagnostics.iter().filter(|it| it.is_error()).map(ToString::to_string).collect();
        assert!(errors.is_empty(), "{errors:#?}");
        let session_keys = self.session_keys.iter().copied().map(mcpgate_policy::config::Secret::new).collect();
        Config { session_keys, ..compiled.config }
    }

    pub fn start(&self) -> Running {
        self.start_with(|_| {})
    }

    pub fn start_with(&self, adjust: impl FnOnce(&mut Options)) -> Running {
        let running = Running::unconfigured(adjust);
        running.apply(self);
        running
    }
}

fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "mcpgate.dev/v1alpha1", "kind": kind, "metadata": {"name": name, "namespace": "team"}, "spec": spec})
}

pub fn allowing(names: &[&str]) -> Value {
    json!({"rules": [
        {"name": "open", "effect": "allow", "subjects": ["*"], "tools": names, "prompts": names, "resources": ["file:///pub/**"]},
    ]})
}

/// A well-behaved server behind a gateway.
pub async fn standard() -> (Server, Running) {
    behind(mcp).await
}

pub async fn behind(script: impl Fn(&Seen) -> Answer + Send + Sync + 'static) -> (Server, Running) {
    let backend = Server::start(script).await;
    let gateway = Resources::new(&backend).start();
    (backend, gateway)
}

pub struct Running {
    pub gateway: Gateway,
    audit: tempfile::NamedTempFile,
}

impl Running {
    pub fn unconfigured(adjust: impl FnOnce(&mut Options)) -> Self {
        let audit = tempfile::NamedTempFile::new().unwrap();
        let mut options = Options::default();
        options.listen = "127.0.0.1:0".parse().ok();
        options.admin_listen = options.listen;
        options.public_url = Some(PUBLIC_URL.into());
        options.workers = Some(1);
        options.audit_log = audit.path().display().to_string();
        adjust(&mut options);
        Self { gateway: Gateway::start(options).unwrap(), audit }
    }

    pub fn apply(&self, resources: &Resources) {
        self.apply_config(&resources.compile());
    }

    pub fn apply_config(&self, config: &Config) {
        self.gateway.configurator().apply("v1", config).unwrap();
    }

    /// A request of alice's.
    pub fn http(&self, method: &str, path: &str) -> Call {
        Call::new(self.gateway.address(), method, path).token(&token("alice"))
    }

    pub fn post(&self, body: impl ToString) -> Call {
        let call = self.http("POST", "/mcp").header("content-type", "application/json");
        call.header("accept", "application/json, text/event-stream").body(body.to_string())
    }

    pub fn rpc(&self, method: &str, params: Value) -> Call {
        self.post(json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
    }

    pub fn call(&self, tool: &str) -> Call {
        self.rpc("tools/call", json!({"name": tool}))
    }

    pub fn list(&self) -> Call {
        self.rpc("tools/list", json!({}))
    }

    /// The names on all the pages of a list.
    pub async fn pages(&self, method: &str) -> Vec<String> {
        let (mut names, mut params) = (Vec::new(), json!({}));
        for _ in 0..20 {
            let page = self.rpc(method, params).await;
            names.extend(page.names());
            let Some(cursor) = page.result().get("nextCursor").filter(|it| !it.is_null()).cloned() else {
                return names;
            };
            params = json!({"cursor": cursor});
        }
        panic!("the list does not end: {names:?}")
    }

    pub fn listen(&self, notifications: Value) -> Call {
        self.rpc("subscriptions/listen", json!({"notifications": notifications})).stateless()
    }

    /// Starts a session of alice's.
    pub async fn session(&self) -> String {
        let params = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}});
        self.rpc("initialize", params).await.header("mcp-session-id").expect("a session id").into()
    }

    pub fn admin(&self, path: &str) -> Call {
        Call::new(self.gateway.admin_address().unwrap(), "GET", path)
    }

    /// The audit log, once it has this many records.
    pub async fn audit(&self, records: usize) -> Vec<Value> {
        let read = || std::fs::read_to_string(self.audit.path()).unwrap();
        eventually(async || read().matches('\n').count() >= records).await;
        read().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub const PATIENCE: Duration = Duration::from_secs(30);

pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.expect("the condition never held");
}

pub async fn pause(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}
