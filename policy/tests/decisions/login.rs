//! The `login` of an McpJwtAuth.

use mcpgate_policy::{
    Compiled, Environment, Install,
    stream::{Features, Requirements, Update},
};
use serde_json::{Value, json};

use crate::support::*;

const ISSUER: &str = "issuer: 'https://id.example'";

fn auth(key: &str, fields: &str) -> Value {
    resource("McpJwtAuth", key, yaml(fields))
}

fn with_route(auths: &[Value], references: &str) -> Compiled {
    let route = resource("McpRoute", "a/r", yaml(&format!("authRefs: [{references}], {PLAIN}")));
    compiled(&[auths, &[route, resource("McpAuthPolicy", "a/all", yaml(ALLOW_ALL))]].concat(), &Environment::Files)
}

#[test]
fn a_login_has_defaults() {
    let compiled = compiled(&[auth("a/x", &format!("{ISSUER}, login: {{clientId: c}}"))], &Environment::Files);
    let login = compiled.config.issuers["a/x"].login.clone().unwrap();
    assert_eq!(login.scopes, ["openid", "profile", "email", "offline_access"]);
    assert_eq!((login.access_token_seconds, login.redirect_hosts), (900, None));
    assert_eq!(login.discovery[0], "https://id.example/.well-known/openid-configuration");
}

#[test]
fn a_broken_login_names_its_field_and_closes_the_route() {
    let login = |fields: &str| format!("{ISSUER}, login: {{clientId: c, {fields}}}");
    for (spec, complaint) in [
        (login("scopes: [profile]"), "spec.login.scopes: must include openid"),
        (login("scopes: [openid, 'a b']"), "spec.login.scopes[1]: must be one scope"),
        (login("redirectHosts: ['*.example']"), "spec.login.redirectHosts[0]: must be one exact host"),
        (login("redirectHosts: ['https://claude.ai']"), "spec.login.redirectHosts[0]: must be one exact host"),
        (login("extraParameters: {Resource: x}"), "spec.login.extraParameters: must not have `Resource`"),
        (login("accessTokenSeconds: 0"), "spec.login.accessTokenSeconds"),
        (login("clientSecretRef: {name: s, key: k}"), "spec.login.clientSecretRef: there is no Secret a/s"),
        (
            format!("subjectClaims: [client_id, sub], {}", login("")),
            "spec.subjectClaims: must not start with client_id",
        ),
        (
            "issuer: i, jwks: {uri: 'https://id.example/k'}, login: {clientId: c}".into(),
            "spec.login: needs OpenID discovery",
        ),
    ] {
        let compiled = with_route(&[auth("a/x", &spec)], "{name: x}");
        assert!(errors(&compiled).iter().any(|error| error.starts_with(complaint)), "{:?}", errors(&compiled));
        assert!(compiled.config.routes["a/r"].unavailable.is_some());
    }
}

#[test]
fn another_namespace_gets_a_logins_tokens_only_with_its_owners_consent() {
    let backends = "backends: [{name: b, url: 'https://b.example/mcp', credentials: {passthrough: true}}]";
    let route = resource("McpRoute", "a/r", yaml(&format!("authRefs: [{{name: x, namespace: system}}], {backends}")));
    for consent in [false, true] {
        let spec = format!("{ISSUER}, login: {{clientId: c}}, allowedNamespaces: [a], allowTokenForwarding: {consent}");
        let compiled = compiled(&[auth("system/x", &spec), route.clone()], &Environment::Files);
        assert_eq!(compiled.config.routes["a/r"].unavailable.is_none(), consent);
        assert_eq!(errors(&compiled).iter().any(|error| error.contains("allowTokenForwarding: true")), !consent);
    }
}

#[test]
fn a_second_login_on_a_route_gets_a_warning() {
    let auths = ["a/x", "a/y"].map(|key| auth(key, &format!("{ISSUER}, login: {{clientId: c}}")));
    let compiled = with_route(&auths, "{name: y}, {name: x}");
    assert!(!compiled.has_errors());
    assert!(compiled.diagnostics.iter().any(|it| it.detail().contains("through a/y and not through a/x")));
}

#[test]
fn a_tenants_login_stays_within_its_hosts_and_secrets() {
    let install = Install { namespace: "system".into(), allowed_hosts: vec!["id.example".into()], public_url: None };
    let compile = |issuer: &str, secret: &str| {
        let login = "login: {clientId: c, clientSecretRef: {name: s, key: k}}";
        let spec = format!("issuer: '{issuer}', jwks: {{uri: 'https://id.example/k'}}, {login}");
        compiled(
            &[auth("a/x", &spec), core("Secret", secret, "stringData: {k: v}")],
            &Environment::Cluster(install.clone()),
        )
    };
    assert!(compile("https://db.b.svc", "a/s").has_errors() && compile("https://id.example", "b/s").has_errors());
    let reach = compile("https://id.example", "a/s").config.issuers["a/x"].login.clone().unwrap().reach;
    assert!(reach.check("https://id.example/token").is_ok() && reach.check("https://db.b.svc/token").is_err());
}

#[test]
fn an_old_gateway_is_not_sent_the_login_and_a_new_one_needs_a_store() {
    let config = with_route(&[auth("a/x", &format!("{ISSUER}, login: {{clientId: c}}"))], "{name: x}").config;
    let requirements = Requirements::default().after(&Update::between(None, &config, "v".into()));
    let old = requirements.downgrade(&config, Features::default());
    assert!(old.routes == config.routes && !json!(old.issuers["a/x"]).to_string().contains("login"));

    let (needed, without_store) = (requirements.of_route(&config, "a/r"), Features::ALL.without(Features::store()));
    assert_eq!(*requirements.downgrade(&config, without_store), config);
    assert_eq!(
        [Features::default(), without_store, Features::ALL].map(|it| it.lacks_store_for(needed)),
        [false, true, false]
    );
    assert!(!without_store.lacks_store_for(Features::default()));
}
