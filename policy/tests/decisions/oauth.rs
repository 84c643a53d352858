//! `credentials.oauth`.

use mcpgate_policy::{
    Compiled, Environment, Install,
    stream::{Features, Requirements, Update},
};

use crate::support::*;

const ISSUER: &str = "issuer: 'https://id.example'";
const WITH_LOGIN: &str = "authRefs: [{name: login}]";

fn backend(name: &str, fields: &str, oauth: &str) -> String {
    format!(
        "{{name: {name}, url: 'https://id.example/mcp', credentials: {{oauth: {{clientId: c, {oauth}}}}}, {fields}}}"
    )
}

fn compile(route: &str, backends: &str, policy: &str) -> Compiled {
    let install = Install { namespace: "system".into(), allowed_hosts: vec!["id.example".into()], public_url: None };
    let resources = [
        resource("McpJwtAuth", "a/plain", yaml(ISSUER)),
        resource("McpJwtAuth", "a/login", yaml(&format!("{ISSUER}, login: {{clientId: c}}"))),
        resource("McpRoute", "a/r", yaml(&format!("{route}, backends: [{backends}]"))),
        resource("McpAuthPolicy", "a/p", yaml(policy)),
        core("Secret", "b/s", "stringData: {k: v}"),
    ];
    compiled(&resources, &Environment::Cluster(install))
}

#[test]
fn a_broken_oauth_says_why_and_closes_the_route() {
    let (one, good) = (|oauth: &str| backend("one", "", oauth), backend("one", "", ISSUER));
    let urls = |authorization, token| one(&format!("authorizationUrl: '{authorization}', tokenUrl: '{token}'"));
    let unprefixed = ["one", "two"].map(|name| backend(name, "prefix: ''", ISSUER)).join(", ");
    for (route, backends, complaint) in [
        ("authRefs: [{name: plain}]", good.clone(), "oauth: needs `login`"),
        ("allowUnauthenticated: true", good.clone(), "oauth: needs authRefs"),
        ("protocol: Http, authRefs: [{name: login}]", good, "oauth: is only for MCP routes"),
        (WITH_LOGIN, unprefixed, "[1].credentials.oauth: needs a prefix"),
        (WITH_LOGIN, one(""), "oauth: give either issuer"),
        (WITH_LOGIN, one("tokenUrl: 'https://id.example'"), "oauth: give either issuer"),
        (WITH_LOGIN, one(&format!("{ISSUER}, tokenUrl: 'https://id.example'")), "oauth: give either issuer"),
        (WITH_LOGIN, one("issuer: 'http://id.example'"), "issuer: must be https"),
        (WITH_LOGIN, one(&format!("{ISSUER}, scopes: ['a b']")), "scopes[0]: must be one scope"),
        (WITH_LOGIN, one(&format!("{ISSUER}, extraParameters: {{state: x}}")), "must not have `state`"),
        (WITH_LOGIN, one(&format!("{ISSUER}, clientSecretRef: {{name: s, key: k}}")), "there is no Secret a/s"),
        (WITH_LOGIN, one("issuer: 'https://db.b.svc'"), "issuer: `db.b.svc` is neither"),
        (WITH_LOGIN, urls("https://db.b.svc", "https://id.example"), "authorizationUrl: `db.b.svc` is neither"),
        (WITH_LOGIN, urls("https://id.example", "https://db.b.svc"), "tokenUrl: `db.b.svc` is neither"),
    ] {
        let compiled = compile(route, &backends, ALLOW_ALL);
        assert!(errors(&compiled).iter().any(|it| it.contains(complaint)), "{complaint}: {:?}", errors(&compiled));
        assert!(compiled.config.routes["a/r"].unavailable.is_some());
    }
}

#[test]
fn discovery_stays_within_reach_and_the_route_closes_on_an_old_gateway() {
    let config = compile(WITH_LOGIN, &backend("one", "", ISSUER), ALLOW_ALL).config;
    let reach = &config.routes["a/r"].backends[0].oauth().unwrap().reach;
    assert!(reach.check("https://id.example/token").is_ok() && reach.check("https://db.b.svc/token").is_err());

    let requirements = Requirements::default().after(&Update::between(None, &config, "v".into()));
    assert_eq!(requirements.of_route(&config, "a/r").names(), ["store", "oauth"]);
    let old = requirements.downgrade(&config, Features::default());
    assert_eq!(old.routes["a/r"].unavailable.as_deref(), Some("this gateway is too old for oauth"));
}

#[test]
fn a_caller_who_would_not_be_shown_the_connect_tool_gets_a_warning() {
    let allow = |subject, tools| format!("{{effect: allow, subjects: ['{subject}'], tools: [{tools}]}}");
    for (fields, rules, warns) in [
        ("", allow("*", "'gh_get_*'"), true),
        ("", allow("group:a", "gh_get") + "," + &allow("group:b", "gh_connect"), true),
        ("expose: {tools: [get]}", allow("*", "'*'"), true),
        ("", allow("group:a", "gh_get, gh_connect"), false),
        ("", allow("group:a", "gh_get") + "," + &allow("*", "gh_connect"), false),
        ("", allow("*", "'gh_*'"), false),
    ] {
        let backends = backend("one", &format!("prefix: gh_, {fields}"), ISSUER);
        let compiled = compile(WITH_LOGIN, &backends, &format!("rules: [{rules}]"));
        let warnings = compiled.lint();
        assert_eq!(warnings.iter().any(|it| it.detail().contains("connect`")), warns, "{rules}: {warnings:?}");
    }
}
