//! What `headers`, `forwardQuery` and `subjectClaims` may hold, and what a tenant may do with them.

use mcpgate_policy::{Compiled, Environment, Install};
use serde_json::json;

use crate::support::*;

fn with_backend(fields: &str) -> Compiled {
    let spec = format!("allowUnauthenticated: true, backends: [{{name: a, url: 'http://a/mcp?fixed=1', {fields}}}]");
    compiled(&[resource("McpRoute", "n/r", yaml(&spec))], &Environment::Files)
}

#[track_caller]
fn assert_refused(fields: &str, complaint: &str) {
    let compiled = with_backend(fields);
    let errors = errors(&compiled);
    assert!(errors.iter().any(|error| error.contains(complaint)), "{fields}: {errors:?}");
    assert!(compiled.config.routes["n/r"].unavailable.is_some());
}

fn cluster() -> Environment {
    let allowed_hosts = vec!["*.partner.example".into()];
    Environment::Cluster(Install { namespace: "system".into(), allowed_hosts, public_url: None })
}

#[test]
fn neither_list_may_name_a_header_of_credentials_framing_forwarding_or_mcp() {
    let names = "Authorization COOKIE Proxy-Authorization Mcp-Session-Id mcp-param-a Mcp_Name Content-Length \
        Content_Length Transfer-Encoding Connection TE Upgrade Expect Forwarded X-Forwarded-For X_Forwarded_Host \
        X-Real-IP X-Original-URL X-HTTP-Method-Override X-Method-Override a:b é";
    for name in names.split(' ').chain(["", "a b"]) {
        assert_refused(&format!("headers: {{set: {{'{name}': v}}}}"), "spec.backends[0].headers.set");
        assert_refused(&format!("headers: {{forward: ['{name}']}}"), "spec.backends[0].headers.forward[0]");
    }
    assert_refused("headers: {forward: [Host]}", "can be neither set nor forwarded");
}

#[test]
fn a_header_has_one_source_and_a_value_that_http_can_carry() {
    for (fields, complaint) in [
        ("headers: {set: {X-A: a, x_a: b}}", "elsewhere"),
        ("headers: {set: {X-A: a}, forward: [x-a]}", "elsewhere"),
        ("claimHeaders: {X-User: sub}, headers: {set: {X_User: a}}", "elsewhere"),
        ("claimHeaders: {X-User: sub}, headers: {forward: [x-user]}", "elsewhere"),
        (
            "credentials: {header: {name: X-Key, secretRef: {name: s, key: k}}}, headers: {forward: [X-Key]}",
            "elsewhere",
        ),
        (r#"headers: {set: {X-A: "a\r\nX-B: b"}}"#, "printable ASCII"),
        ("headers: {set: {X-A: ' a'}}", "printable ASCII"),
        (&format!("headers: {{set: {{X-A: {}}}}}", "a".repeat(4097)), "4096 bytes"),
        ("headers: {set: {Host: 'a/b'}}", "must be a host"),
        ("headers: {set: {Host: 'u@a'}}", "must be a host"),
        ("headers: {set: {Host: ''}}", "must be a host"),
        ("headers: {set: {Host: 'a:port'}}", "must be a host"),
        ("headers: {add: {X-A: a}}", "headers.add"),
    ] {
        assert_refused(fields, complaint);
    }
    let many: Vec<String> = (0..65).map(|number| format!("X-{number}: a")).collect();
    assert_refused(&format!("headers: {{set: {{{}}}}}", many.join(", ")), "64");
}

#[test]
fn a_forwarded_parameter_is_one_name_that_is_neither_a_token_nor_fixed() {
    for (name, complaint) in
        [("", "name"), ("*", "name"), ("a=b", "name"), ("a&b", "name"), ("Access_Token", "token"), ("Fixed", "fixed")]
    {
        assert_refused(&format!("forwardQuery: ['{name}']"), complaint);
    }
    let compiled = with_backend("forwardQuery: [a, 'filter[b]']");
    let route = &compiled.config.routes["n/r"];
    let queries = ["a=1&b=2&b=3&A=4", "a&%61=2", "filter%5Bb%5D=1&filter[b]=1"];
    assert_eq!(queries.map(|query| route.repeated_parameter(query)), [None, Some("a"), Some("filter[b]")]);
}

#[test]
fn the_config_has_the_new_fields_only_where_they_say_something() {
    let backend = |fields| json!(with_backend(fields).config.routes["n/r"].backends[0]);
    assert_eq!(backend("headers: {set: {}}, forwardQuery: [], expose: {listedOnly: false}"), backend(""));
    assert!(backend("").get("headers").is_none() && backend("").get("forwardQuery").is_none());
    assert_eq!(backend("headers: {forward: []}")["headers"], json!({"forward": []}));
    assert_eq!(
        backend("headers: {set: {Host: '[::1]:80', X-A: ''}, forward: [Origin]}")["headers"],
        json!({"set": {"host": "[::1]:80", "x-a": ""}, "forward": ["origin"]})
    );

    let issuer = |claims: &str| {
        let spec = yaml(&format!("issuer: 'https://id.example', subjectClaims: {claims}"));
        compiled(&[resource("McpJwtAuth", "n/i", spec)], &Environment::Files)
    };
    assert_eq!(json!(issuer("[sub]").config.issuers["n/i"]).get("subjectClaims"), None);
    assert_eq!(issuer("[email, sub]").config.issuers["n/i"].subject_claims, ["email", "sub"]);
    assert!(issuer("[]").has_errors() && issuer("[sub, '']").has_errors());
}

#[test]
fn a_tenant_sets_host_only_on_its_own_service() {
    for (namespace, address, allowed) in [
        ("a", "service: {name: own, port: 80}", true),
        ("a", "url: 'http://own.a.svc/mcp'", true),
        ("a", "service: {name: partner, port: 80}", false),
        ("a", "url: 'http://partner.a.svc/mcp'", false),
        ("a", "url: 'https://x.partner.example'", false),
        ("system", "url: 'https://x.partner.example'", true),
    ] {
        for (name, allowed) in [("hOST", allowed), ("X-Other", true)] {
            let backend = format!("{{name: a, {address}, headers: {{set: {{{name}: other.example}}}}}}");
            let key = format!("{namespace}/r");
            let all = [
                core("Service", "a/own", "spec: {ports: [{port: 80}]}"),
                core("Service", "a/partner", "spec: {type: ExternalName, externalName: x.partner.example}"),
                resource("McpRoute", &key, yaml(&format!("allowUnauthenticated: true, backends: [{backend}]"))),
            ];
            let compiled = compiled(&all, &cluster());
            assert_eq!(
                compiled.config.routes[&key].unavailable.is_none(),
                allowed,
                "{backend}: {:?}",
                errors(&compiled)
            );
        }
    }
}

#[test]
fn forwarding_a_login_proxys_token_needs_the_shared_issuers_consent() {
    for (header, consent, usable) in [
        ("X-Request-Id", false, true),
        ("X-Auth-Request-Access-Token", false, false),
        ("cf_access_jwt_assertion", false, false),
        ("X-MS-TOKEN-AAD-ID-TOKEN", false, false),
        ("X-Auth-Request-Access-Token", true, true),
    ] {
        let issuer = format!("issuer: 'https://id.example', allowedNamespaces: ['*'], allowTokenForwarding: {consent}");
        let backend = format!("{{name: a, url: 'https://x.partner.example', headers: {{forward: [{header}]}}}}");
        let route = format!("authRefs: [{{name: id, namespace: system}}], backends: [{backend}]");
        let all = [resource("McpJwtAuth", "system/id", yaml(&issuer)), resource("McpRoute", "a/r", yaml(&route))];
        assert_eq!(compiled(&all, &cluster()).config.routes["a/r"].unavailable.is_none(), usable, "{header} {consent}");
    }
}
