//! A login server with a clock that the test sets, and with the issuer and the web in memory. Nothing is dialled.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use mcpgate_login::*;
use mcpgate_store::{Backend, Error, Key, Keyring, Memory, Store, Write};
use parking_lot::Mutex;
pub use serde_json::{Value, json};
use url::form_urlencoded;

pub const SITE: &str = "https://gate.example/.well-known/mcpgate";
pub const REDIRECT: &str = "https://client.example/back";
/// The example of RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// Its codes are the nonce, and its ID tokens are plain JSON.
#[derive(Default)]
pub struct MockIssuer {
    pub refreshes_without_id_token: Mutex<bool>,
    pub keys_are_unavailable: Mutex<bool>,
    /// The refresh tokens that it has been sent. It numbers them from zero.
    pub refreshed: Mutex<Vec<String>>,
}

#[async_trait]
impl HttpClient for MockIssuer {
    async fn send(&self, request: Request) -> Result<Response, String> {
        if request.uri().path() != "/token" {
            let [authorize, token] = ["authorize", "token"].map(|name| format!("https://id.example/{name}"));
            let document = json!({"issuer": "id", "authorization_endpoint": authorize, "token_endpoint": token});
            return Ok(Response::new(document.to_string().into()));
        }
        let form: HashMap<_, _> = form_urlencoded::parse(request.body()).into_owned().collect();
        self.refreshed.lock().extend(form.get("refresh_token").cloned());
        let id_token = json!({"iss": "id", "aud": "gateway", "sub": "alice", "nonce": form.get("code")}).to_string();
        let id_token = (form.contains_key("code") || !*self.refreshes_without_id_token.lock()).then_some(id_token);
        let refresh_token = self.refreshed.lock().len().to_string();
        let tokens =
            json!({"token_type": "bearer", "access_token": "a", "refresh_token": refresh_token, "id_token": id_token});
        Ok(Response::new(tokens.to_string().into()))
    }
}

#[async_trait]
impl Verifier for MockIssuer {
    async fn verify(&self, id_token: &str) -> Result<Claims, VerifyError> {
        if *self.keys_are_unavailable.lock() {
            Err(VerifyError::Unavailable)
        } else {
            Ok(serde_json::from_str(id_token).unwrap())
        }
    }

    fn subject(&self, claims: &Claims) -> Result<String, &'static str> {
        Ok(claims["sub"].as_str().unwrap().into())
    }

    fn check_url(&self, _: &str) -> Result<(), String> {
        Ok(())
    }
}

/// Gives the same answer for every URL, but never answers for the path `/stall`.
#[derive(Default)]
pub struct Web {
    pub answer: Mutex<Response>,
    pub fetched: Mutex<Vec<String>>,
}

#[async_trait]
impl HttpClient for Web {
    async fn send(&self, request: Request) -> Result<Response, String> {
        self.fetched.lock().push(request.uri().to_string());
        if request.uri().path() == "/stall" {
            std::future::pending::<()>().await;
        }
        Ok(self.answer.lock().clone())
    }
}

/// The store's backend, which knows the keys that it holds.
#[derive(Default)]
pub struct Records {
    memory: Memory,
    pub keys: Mutex<BTreeSet<String>>,
    /// The next writes of a grant fail, last first. Each says whether it happens all the same.
    pub failures: Mutex<Vec<bool>>,
}

#[async_trait]
impl Backend for Records {
    async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        self.memory.get(key).await
    }

    async fn swap(&self, key: &Key, expected: Option<&[u8]>, new: Option<Write<'_>>) -> Result<bool, Error> {
        let failure = if key.as_str().contains(":grants:") { self.failures.lock().pop() } else { None };
        if let Some(happens) = failure {
            if happens {
                self.memory.swap(key, expected, new).await?;
            }
            return Err(Error::Unavailable("no answer".into()));
        }
        let swapped = self.memory.swap(key, expected, new).await?;
        if swapped && new.is_some() {
            self.keys.lock().insert(key.as_str().into());
        } else if swapped {
            self.keys.lock().remove(key.as_str());
        }
        Ok(swapped)
    }
}

pub struct World {
    pub records: Arc<Records>,
    pub server: Server,
    pub route: Route,
    pub mock: Arc<MockIssuer>,
    pub web: Arc<Web>,
    pub client_id: Mutex<String>,
    pub source: Mutex<std::net::IpAddr>,
    cookies: Mutex<BTreeMap<String, String>>,
    clock: Arc<AtomicU64>,
}

impl Directory for World {
    fn route(&self, key: &str) -> Option<Route> {
        (key == "team/route").then(|| self.route.clone())
    }

    fn issuer(&self, key: &str) -> Option<Arc<Issuer>> {
        (key == "team/auth").then(|| self.route.issuer.clone())
    }
}

pub fn issuer(key: &str, mock: &Arc<MockIssuer>) -> Arc<Issuer> {
    let settings = Settings {
        key: key.into(),
        discovery_urls: vec!["https://id.example/discovery".into()],
        client_id: "gateway".into(),
        access_token_seconds: 900,
        ..Settings::default()
    };
    Arc::new(Issuer::new(settings, mock.clone(), mock.clone()))
}

pub fn text(response: &Response) -> &str {
    str::from_utf8(response.body()).unwrap()
}

pub fn field(response: &Response, name: &str) -> String {
    let json: Value = serde_json::from_slice(response.body()).unwrap();
    json[name].as_str().unwrap_or_else(|| panic!("no {name} in {json}")).into()
}

/// A parameter of the URL that a response redirects to.
pub fn parameter(response: &Response, name: &str) -> String {
    let url = url::Url::parse(response.headers()["location"].to_str().unwrap()).unwrap();
    url.query_pairs().find(|(key, _)| key == name).unwrap().1.into()
}

fn encode(pairs: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

impl World {
    pub async fn new() -> Self {
        let (mock, web, clock) =
            (Arc::<MockIssuer>::default(), Arc::<Web>::default(), Arc::new(AtomicU64::new(1 << 30)));
        let records = Arc::<Records>::default();
        let (store, now) = (Store::new(records.clone()), clock.clone());
        store.set_keys(Keyring::new([&b"key"[..]]).unwrap());
        let server =
            Server::new("https://gate.example", store.into(), web.clone()).with_clock(move || now.load(Relaxed));
        let route = Route {
            key: "team/route".into(),
            public_url: "https://gate.example/mcp".into(),
            scopes_supported: Vec::new(),
            step_up_scopes: Vec::new(),
            forwards_tokens: false,
            issuer: issuer("team/auth", &mock),
        };
        let source = Mutex::new([127, 0, 0, 1].into());
        let world = Self {
            records,
            server,
            route,
            mock,
            web,
            clock,
            source,
            client_id: <_>::default(),
            cookies: <_>::default(),
        };
        *world.client_id.lock() = field(&world.register().await, "client_id");
        world
    }

    pub fn wait(&self, seconds: u64) {
        self.clock.fetch_add(seconds, Relaxed);
    }

    /// The browser's headers. It keeps cookies past their time, as a thief would.
    pub fn headers(&self) -> http::HeaderMap {
        self.cookies.lock().values().map(|pair| (http::header::COOKIE, pair.parse().unwrap())).collect()
    }

    pub fn keep_cookies(&self, response: &Response) {
        for line in response.headers().get_all("set-cookie") {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            self.cookies.lock().insert(pair.split('=').next().unwrap().into(), pair.into());
        }
    }

    async fn send(&self, method: &str, path: &str, body: String) -> Response {
        let request = http::Request::builder().method(method).uri(format!("{SITE}/{path}"));
        let mut request =
            request.header("content-type", "application/x-www-form-urlencoded").body(body.into()).unwrap();
        request.headers_mut().extend(self.headers());
        let source = *self.source.lock();
        let (response, _) = self.server.handle(&request, source, self).await;
        self.keep_cookies(&response);
        response
    }

    pub async fn register(&self) -> Response {
        self.send("POST", "register/team/route", json!({"redirect_uris": [REDIRECT]}).to_string()).await
    }

    pub async fn authorize(&self) -> Response {
        let id = self.client_id.lock().clone();
        let query = encode(&[("client_id", &id), ("redirect_uri", REDIRECT), ("code_challenge", CHALLENGE)]);
        let path = format!("authorize/team/route?response_type=code&code_challenge_method=S256&{query}");
        self.send("GET", &path, String::new()).await
    }

    pub async fn consent(&self, page: &Response) -> Response {
        let token = text(page).split(r#"name="csrf_token" value=""#).nth(1).unwrap().split('"').next().unwrap();
        self.send("POST", "consent/team/route", encode(&[("csrf_token", token), ("decision", "allow")])).await
    }

    /// Comes back from the issuer that `leaving` redirects to.
    pub async fn callback(&self, leaving: &Response) -> Response {
        let query = encode(&[("state", &parameter(leaving, "state")), ("code", &parameter(leaving, "nonce"))]);
        self.send("GET", &format!("callback/team/auth?{query}"), String::new()).await
    }

    pub async fn code(&self) -> String {
        parameter(&self.callback(&self.consent(&self.authorize().await).await).await, "code")
    }

    pub async fn redeem(&self, code: &str) -> Response {
        let id = self.client_id.lock().clone();
        let form =
            [("grant_type", "authorization_code"), ("code", code), ("code_verifier", VERIFIER), ("client_id", &id)];
        self.send("POST", "token/team/route", encode(&form)).await
    }

    /// Returns the refresh token.
    pub async fn log_in(&self) -> String {
        field(&self.redeem(&self.code().await).await, "refresh_token")
    }

    pub async fn refresh(&self, token: &str) -> Response {
        self.send("POST", "token/team/route", encode(&[("grant_type", "refresh_token"), ("refresh_token", token)]))
            .await
    }
}
