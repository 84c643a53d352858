//! Broken resources never vanish, and never widen access.

use mcpgate_policy::{Environment, Outcome, Request};
use serde_json::json;

use crate::support::*;

/// What alice may still use of `t`, `u` and `extra`, beside a sound policy that allows `t` and `u`.
fn beside_a_sound_policy(broken: &str) -> String {
    let gate = Gate::lenient(PLAIN, [yaml("rules: [{effect: allow, subjects: ['*'], tools: [t, u]}]"), yaml(broken)]);
    assert!(gate.compiled.has_errors(), "{broken}");
    gate.allowed(&alice(), "t, u, extra")
}

#[test]
fn a_broken_allow_grants_nothing_and_takes_nothing() {
    for fields in [
        "subjects: ['*'], tools: ['*'], mode: [read]",
        "subject: ['*'], tools: ['*']",
        "subjects: ['*'], tools: ['*'], modes: []",
        "subjects: ['*'], tools: ['*'], modes: null",
        "subjects: ['*'], tools: ['*'], when: null",
        "subjects: ['*'], tools: ['*'], when: ''",
        "subjects: ['*'], tools: ['*'], when: 'jwt.sub =='",
        "subjects: ['*'], tools: [], when: 'true'",
        "subjects: ['*'], tools: '*'",
        "subjects: ['*', 'gruop:a'], tools: ['*']",
        "subjects: ['*']",
    ] {
        assert_eq!(beside_a_sound_policy(&format!("rules: [{{effect: allow, {fields}}}]")), "t, u", "{fields}");
    }
    let with_a_sound_rule = "rules: [{effect: allow, subjects: []}, {effect: allow, subjects: ['*'], tools: [extra]}]";
    assert_eq!(beside_a_sound_policy(with_a_sound_rule), "t, u, extra");
}

#[test]
fn a_deny_whose_condition_does_not_compile_denies_all_that_its_other_fields_match() {
    assert_eq!(beside_a_sound_policy("rules: [{effect: deny, subjects: ['*'], tools: [t], when: 'false &&'}]"), "u");
    assert_eq!(beside_a_sound_policy("rules: [{effect: deny, subjects: ['group:ops'], when: 'false &&'}]"), "t, u");
    assert_eq!(beside_a_sound_policy("rules: [{effect: deny, subjects: ['group:dev'], when: 'mcp.prompt.x'}]"), "");
}

#[test]
fn any_other_broken_part_that_could_deny_closes_the_route() {
    for broken in [
        "rules: [{effect: deny, subjects: ['group:ops'], tool: [x]}]",
        "rules: [{effect: deny, subjects: ['role:absent'], tools: [x]}]",
        "rules: [{effect: Deny, subjects: ['*'], tools: [x]}]",
        "rules: [{subjects: ['*'], tools: [x]}]",
        "rules: [7]",
        "rules: {effect: deny}",
        "rule: []",
        "cedar: {policies: ['forbid(']}",
        "cedar: {policies: [], entities: '{'}",
        "cedar: null",
        "pdp: {url: 'pdp:9000'}",
        "pdp: {url: 'http://pdp', tls: {caSecretRef: {name: absent, key: ca}}}",
        "http: {rules: ['true', 'mcp.method == 1']}",
        "http: {rules: []}",
        "targetRefs: [], rules: [{effect: deny, subjects: ['*'], tools: [x]}]",
        "enforcement: dryrun, rules: [{effect: deny, subjects: ['*'], tools: [x]}]",
    ] {
        assert_eq!(beside_a_sound_policy(broken), "", "{broken}");
    }
}

#[test]
fn a_closed_route_lets_through_no_request_that_has_no_item() {
    let closed = || [yaml("http: {rules: ['true']}"), yaml("cedar: {policies: [x]}")];
    let admits = |route: &str, mcp_method| {
        Gate::lenient(route, closed()).engine.admit(&alice(), &Request { mcp_method, ..REQUEST }).outcome
            == Outcome::Allow
    };
    let extra = format!("extraMethods: [vendor/x], {PLAIN}");
    assert_eq!(
        [admits(&extra, "ping"), admits(&extra, "vendor/x"), admits(&format!("protocol: Http, {PLAIN}"), "")],
        [true, false, false]
    );
}

#[test]
fn with_broken_roles_no_one_has_or_lacks_a_role() {
    let roles = "roles: {claim: groups, mapping: {ops: r}, definitions: [{name: r, allowTool: [x]}]}";
    let rules = "rules: [{effect: deny, subjects: ['role:r'], tools: [t]}, {effect: allow, subjects: ['role:r'], tools: [extra]}]";
    assert_eq!(beside_a_sound_policy(&format!("{roles}, {rules}")), "u");
    assert_eq!(
        beside_a_sound_policy("roles: {claim: groups, mapping: {dev: r}, definitions: [{name: r, allowTools: []}]}"),
        "t, u"
    );
}

#[test]
fn a_policy_whose_targets_cannot_be_read_grants_nothing() {
    for targets in ["targetRefs: []", "selector: {matchLabel: {a: b}}", "selector: null", "namespaces: [other]"] {
        assert_eq!(beside_a_sound_policy(&format!("{targets}, {ALLOW_ALL}")), "t, u", "{targets}");
    }
}

#[test]
fn a_broken_policy_closes_only_the_routes_that_it_targets() {
    let route = |key| resource("McpRoute", key, yaml(&format!("allowUnauthenticated: true, {PLAIN}")));
    let mut misplaced = resource("McpAuthPolicy", "a/broken", yaml("targetRefs: [{name: one}]"));
    misplaced["rules"] = json!([]);
    for (broken, open) in
        [(misplaced, [false, true, true]), (resource("McpAuthPolicy", "a/broken", json!(7)), [false, false, true])]
    {
        let allow = |key| resource("McpAuthPolicy", key, yaml(ALLOW_ALL));
        let all = [route("a/one"), route("a/two"), route("b/one"), allow("a/all"), allow("b/all"), broken];
        let found = ["a/one", "a/two", "b/one"]
            .map(|key| Gate::of(compiled(&all, &Environment::Files), key).allows(&alice(), "t"));
        assert_eq!(found, open);
    }
}

#[test]
fn a_route_that_is_broken_or_whose_issuer_is_keeps_its_path_and_is_unavailable() {
    let sound = "issuer: 'https://id.example'";
    let backend =
        |fields: &str| format!("authRefs: [{{name: id}}], backends: [{{name: a, url: 'http://h', {fields}}}]");
    for (issuer, route, available) in [
        (sound, backend(""), true),
        (sound, backend("expose: {tool: [a]}"), false),
        (sound, backend("credentials: {bearerSecretRef: {name: absent, key: k}}"), false),
        (sound, format!("authRefs: [{{name: id}}, {{name: absent}}], {PLAIN}"), false),
        (sound, format!("authRefs: [{{name: id}}], allowUnauthenticated: true, {PLAIN}"), false),
        (sound, PLAIN.to_owned(), false),
        ("issuer: 'https://id.example', audience: [a]", backend(""), false),
        ("issuer: 'https://id.example', algorithms: [HS256]", backend(""), false),
        ("issuer: 'http://id.example'", backend(""), false),
        ("issuer: x, jwks: {secretRef: {name: absent, key: k}}", backend(""), false),
    ] {
        let all = [resource("McpJwtAuth", "a/id", yaml(issuer)), resource("McpRoute", "a/r", yaml(&route))];
        let compiled = compiled(&all, &Environment::Files);
        let found = &compiled.config.routes["a/r"];
        assert_eq!((found.path.as_str(), found.unavailable.is_none()), ("/a/r/mcp", available), "{issuer} {route}");
        assert_eq!(compiled.has_errors(), !available);
    }
}

#[test]
fn an_empty_selector_or_a_forgotten_exception_is_an_error() {
    for selector in ["{}", "{matchLabels: {}}", "{matchExpressions: []}"] {
        let gate = Gate::lenient(PLAIN, [yaml(&format!("selector: {selector}, {ALLOW_ALL}"))]);
        assert!(errors(&gate.compiled)[0].contains("must not be empty") && !gate.allows(&alice(), "t"), "{selector}");
    }
    let fields = [
        "expose: {exceptTools: null}",
        "expose: {exceptPrompts: null}",
        "expose: {exceptResources: null}",
        "modes: {write: null}",
    ];
    let routes = fields
        .map(|field| Gate::lenient(&format!("backends: [{{name: a, url: 'http://h', {field}}}]"), [yaml(ALLOW_ALL)]));
    let roles = yaml("roles: {claim: groups, mapping: {dev: r}, definitions: [{name: r, denyTools: null}]}");
    for gate in routes.into_iter().chain([Gate::lenient(PLAIN, [roles])]) {
        assert!(errors(&gate.compiled)[0].contains("has no value") && !gate.allows(&alice(), "t"));
    }
}
