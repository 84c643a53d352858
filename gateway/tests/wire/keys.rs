//! Keys from a URL: discovery, rotation and outages.

use std::sync::LazyLock;

use crate::support::*;

static OLD: LazyLock<Signer> = LazyLock::new(|| Signer::new("ES256", "old"));
static NEW: LazyLock<Signer> = LazyLock::new(|| Signer::new("ES256", "new"));

struct Setting {
    issuer: Server,
    resources: Resources,
    gateway: Running,
    _backend: Server,
}

impl Setting {
    async fn new(cache_seconds: u32) -> Self {
        let (issuer, backend) = (Server::start(|_| Answer::json(OLD.jwks())).await, Server::start(mcp).await);
        let mut resources = Resources::new(&backend);
        resources.auth["jwks"] = json!({"uri": issuer.url("/keys")});
        resources.auth["algorithms"] = json!(["ES256", "RS256"]);
        resources.auth["jwksCacheSeconds"] = json!(cache_seconds);
        Self { issuer, gateway: resources.start(), resources, _backend: backend }
    }

    fn publish(&self, keys: Value) {
        self.issuer.script(move |_| Answer::json(json!({"keys": keys})));
    }

    async fn status(&self, token: &str) -> u16 {
        self.gateway.call("ok").token(token).await.status
    }
}

fn signed(signer: &Signer) -> String {
    signer.sign(&claims("alice"))
}

#[tokio::test]
async fn signing_keys_work_beside_entries_that_are_of_no_use() {
    let setting = Setting::new(900).await;
    let mut for_encryption = NEW.jwk();
    for_encryption["use"] = json!("enc");
    let mut for_another_algorithm = KEY.jwk();
    for_another_algorithm["alg"] = json!("PS256");
    let broken = json!({"kty": "RSA", "kid": "old", "n": "!"});
    setting.publish(
        json!([7, {"kty": "PQ"}, {"kty": "oct", "k": "AA"}, broken, for_encryption, for_another_algorithm, OLD.jwk()]),
    );
    for (signer, expected) in [(&*OLD, 200), (&*NEW, 401), (&*KEY, 401)] {
        assert_eq!(setting.status(&signed(signer)).await, expected, "{}", signer.id);
    }
}

#[tokio::test]
async fn a_new_key_works_from_its_first_token_and_a_withdrawn_one_stops() {
    let (setting, cached) = (Setting::new(900).await, signed(&OLD));
    assert_eq!(setting.status(&cached).await, 200);
    setting.publish(json!([OLD.jwk(), NEW.jwk()]));
    assert_eq!((setting.status(&signed(&NEW)).await, setting.status(&cached).await), (200, 200));
    setting.publish(json!([KEY.jwk()]));
    assert_eq!((setting.status(&signed(&KEY)).await, setting.status(&cached).await), (200, 401));
}

#[tokio::test]
async fn a_cached_token_does_not_outlive_the_cache_of_its_key() {
    let (setting, cached) = (Setting::new(1).await, signed(&OLD));
    assert_eq!(setting.status(&cached).await, 200);
    setting.publish(json!([]));
    pause(1.1).await;
    assert_eq!(setting.status(&cached).await, 401);
}

#[tokio::test]
async fn a_cached_token_does_not_outlive_its_issuers_configuration() {
    let (backend, gateway) = standard().await;
    gateway.call("ok").await.result();
    let mut resources = Resources::new(&backend);
    resources.auth["jwks"]["inline"] = json!(NEW.jwks().to_string());
    gateway.apply(&resources);
    assert_eq!(gateway.call("ok").await.status, 401);
}

#[tokio::test]
async fn a_thousand_unknown_key_ids_cause_one_fetch_for_each_cool_down() {
    let setting = Setting::new(900).await;
    assert_eq!(setting.status(&signed(&OLD)).await, 200);
    setting.issuer.take();
    let started = std::time::Instant::now();
    for batch in 0..20 {
        let tokens: Vec<_> = (0..50)
            .map(|n| NEW.sign_text(&format!(r#"{{"alg":"ES256","kid":"{batch}-{n}"}}"#), &claims("x").to_string()))
            .collect();
        let statuses = futures_util::future::join_all(tokens.iter().map(|token| setting.status(token))).await;
        assert_eq!(statuses, [401; 50]);
    }
    assert!((1..=1 + started.elapsed().as_secs() / 10).contains(&(setting.issuer.take().len() as u64)));
}

#[tokio::test]
async fn an_outage_gives_503_without_keys_and_nothing_with_them() {
    let mut setting = Setting::new(1).await;
    let other =
        json!({"issuer": "https://b.example.com", "audiences": ["mcp"], "jwks": {"inline": KEY.jwks().to_string()}});
    setting.resources.add("McpJwtAuth", "other", other);
    setting.resources.route["authRefs"] = json!([{"name": "auth"}, {"name": "other"}]);
    setting.gateway.apply(&setting.resources);
    let mut of_other = claims("alice");
    of_other["iss"] = json!("https://b.example.com");

    setting.issuer.stop().await;
    assert_eq!(setting.gateway.call("ok").token(&signed(&OLD)).await.error(), (503, -32603));
    assert_eq!(setting.status(&KEY.sign(&of_other)).await, 200);
    setting.issuer.resume().await;
    eventually(async || setting.status(&signed(&OLD)).await == 200).await;

    setting.issuer.stop().await;
    pause(1.1).await;
    assert_eq!((setting.status(&signed(&OLD)).await, setting.status(&signed(&NEW)).await), (200, 503));
}

#[tokio::test]
async fn discovery_tries_openid_and_then_oauth_and_checks_what_it_finds() {
    let mut setting = Setting::new(900).await;
    let (name, keys) = (setting.issuer.url("/realm"), setting.issuer.url("/keys"));
    let mut claims = claims("alice");
    claims["iss"] = json!(name);
    let cases = [
        ("/realm/.well-known/openid-configuration", json!({"issuer": name}), (&name, keys.as_str()), 200),
        ("/.well-known/oauth-authorization-server/realm", json!({"issuer": name}), (&name, &keys), 200),
        ("/custom", json!({"discoveryUrl": setting.issuer.url("/custom")}), (&name, &keys), 200),
        ("/realm/.well-known/openid-configuration", json!({"issuer": name}), (&format!("{name}/"), &keys), 503),
        ("/realm/.well-known/openid-configuration", json!({"issuer": name}), (&name, "file:///keys"), 503),
    ];
    for (number, (path, mut auth, (issuer, jwks_uri), expected)) in cases.into_iter().enumerate() {
        let document = json!({"issuer": issuer, "jwks_uri": jwks_uri});
        setting.issuer.script(move |seen| match seen.target.as_str() {
            "/keys" => Answer::json(KEY.jwks()),
            target if target == path => Answer::json(&document),
            _ => Answer::empty(404),
        });
        auth["audiences"] = json!(["mcp"]);
        setting.resources.auth = auth;
        setting.gateway = setting.resources.start();
        assert_eq!(setting.status(&KEY.sign(&claims)).await, expected, "{number}");
    }
}

#[tokio::test]
async fn a_redirect_to_keys_is_not_followed() {
    let setting = Setting::new(900).await;
    setting.issuer.script(|seen| {
        if seen.target == "/keys" { Answer::empty(302).header("location", "/moved") } else { Answer::json(OLD.jwks()) }
    });
    assert_eq!(setting.status(&signed(&OLD)).await, 503);
    assert_eq!(setting.issuer.take().len(), 1);
}

#[tokio::test]
async fn an_issuer_is_discovered_beside_another_of_its_name_and_again_when_it_is_renamed() {
    let mut setting = Setting::new(1).await;
    let naming = |name: &'static str| {
        let document = json!({"issuer": name, "jwks_uri": setting.issuer.url("/keys")});
        move |seen: &Seen| Answer::json(if seen.target == "/keys" { KEY.jwks() } else { document.clone() })
    };
    let (first, second) = (naming(ISSUER), naming("https://new.example"));
    setting.issuer.script(first);
    setting.resources.auth =
        json!({"issuer": ISSUER, "audiences": ["other"], "jwks": {"inline": KEY.jwks().to_string()}});
    let discovered =
        json!({"discoveryUrl": setting.issuer.url("/custom"), "audiences": ["mcp"], "jwksCacheSeconds": 1});
    setting.resources.add("McpJwtAuth", "discovered", discovered);
    setting.resources.route["authRefs"] = json!([{"name": "auth"}, {"name": "discovered"}]);
    setting.gateway = setting.resources.start();
    assert_eq!(setting.status(&token("alice")).await, 200);

    setting.issuer.script(second);
    let mut claims = claims("alice");
    claims["iss"] = json!("https://new.example");
    eventually(async || setting.status(&KEY.sign(&claims)).await == 200).await;
}
