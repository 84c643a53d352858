//! What compiling fills in, and what it says.

use mcpgate_policy::{
    Environment,
    config::{Algorithm, Credentials, Keys, Secret},
};
use serde_json::json;

use crate::support::*;

#[test]
fn defaults_are_filled_in_and_secrets_are_trimmed() {
    let route = "authRefs: [{name: id}], hostnames: [MCP.example], backends: [
        {name: a, service: {name: a, port: 80}, credentials: {bearerSecretRef: {name: s, key: token}}, claimHeaders: {X-User: sub}},
        {name: b, url: 'https://b.example/mcp'}]";
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s", "namespace": "n"}, "data": {"token": "IGFiYwo="}});
    let all = [
        resource("McpJwtAuth", "n/id", yaml("issuer: 'https://id.example/t/'")),
        resource("McpRoute", "n/r", yaml(route)),
        secret,
    ];
    let config = compiled(&all, &Environment::Files).config;
    let (issuer, route) = (&config.issuers["n/id"], &config.routes["n/r"]);
    assert_eq!((issuer.clock_skew_seconds, issuer.jwks_cache_seconds), (30, 900));
    assert_eq!(
        (&issuer.algorithms[..], &issuer.group_claims[..]),
        (&[Algorithm::RS256][..], &["groups".to_owned()][..])
    );
    let Keys::Discovery(documents) = &issuer.keys else { panic!() };
    assert_eq!(
        documents[..2],
        [
            "https://id.example/t/.well-known/openid-configuration",
            "https://id.example/.well-known/oauth-authorization-server/t"
        ]
    );
    assert_eq!((route.hostnames[0].as_str(), route.denial.http_status), ("mcp.example", 200));
    let first = &route.backends[0];
    assert_eq!(
        (first.url.as_str(), first.prefix.as_str(), first.claim_headers["x-user"].as_str()),
        ("http://a.n.svc:80/mcp", "a_", "sub")
    );
    assert_eq!(
        first.credentials,
        Some(Credentials::Header { name: "authorization".into(), value: Secret::new("Bearer abc") })
    );
    assert!(!format!("{config:?}").contains("abc"));
}

#[test]
fn an_error_names_the_field_and_the_cure() {
    let backend =
        |fields: &str| format!("allowUnauthenticated: true, backends: [{{name: a, url: 'http://h', {fields}}}]");
    let route = |fields: &str| format!("{fields}, {}", backend(""));
    for (kind, spec, expected) in [
        ("McpJwtAuth", "issuer: 'https://i', clockSkewSeconds: 301".into(), "spec.clockSkewSeconds: is limited to 300"),
        ("McpJwtAuth", "issuer: 'https://i', algorithms: [none]".into(), "spec.algorithms[0]: must be one of RS256"),
        ("McpJwtAuth", "issuer: i, jwks: {uri: 'http://keys.example'}".into(), "spec.jwks.uri: must be https"),
        ("McpJwtAuth", "issuer: i, jwks: {inline: '{}'}".into(), "spec.jwks.inline: must be a JWKS"),
        ("McpJwtAuth", "issuer: i, jwks: {}".into(), "spec.jwks: give exactly one"),
        ("McpRoute", route("path: /a/../b"), "spec.path: must not end in"),
        ("McpRoute", route("path: /.well-known/x"), "spec.path: must not hold"),
        ("McpRoute", route("hostnames: ['*.example']"), "spec.hostnames[0]: must be one exact host"),
        ("McpRoute", route("denial: {httpStatus: 404}"), "spec.denial.httpStatus: must be one of 200, 403"),
        ("McpRoute", route("extraMethods: [Tools/Call]"), "spec.extraMethods[0]: `Tools/Call` is a method of"),
        ("McpRoute", route("allowedOrigins: ['https://a.example/']"), "spec.allowedOrigins[0]: browsers send"),
        ("McpRoute", route("scopesSupported: ['a\"b']"), "spec.scopesSupported[0]: must be one scope"),
        (
            "McpRoute",
            backend("claimHeaders: {Mcp-Name: sub}"),
            "spec.backends[0].claimHeaders.Mcp-Name: `Mcp-Name` belongs",
        ),
        (
            "McpRoute",
            backend("prefix: a}, {name: b, url: 'http://h', prefix: ab"),
            "spec.backends[1].prefix: `ab` overlaps `a`",
        ),
        (
            "McpAuthPolicy",
            "rules: [{effect: allow, subjects: ['*'], tools: [a], mode: [read]}]".into(),
            "spec.rules[0].mode: unknown field `mode`; did you mean `modes`?",
        ),
        (
            "McpAuthPolicy",
            "rules: [{effect: deny, subjects: ['*'], tools: [a], stepUp: true}]".into(),
            "spec.rules[0].stepUp: needs an allow",
        ),
        (
            "McpAuthPolicy",
            "roles: {claim: c, mapping: {a: raeder}, definitions: [{name: reader}]}".into(),
            "spec.roles.mapping.a: no definition",
        ),
        (
            "McpAuthPolicy",
            "scope: Cluster, targetRefs: [{name: r}]".into(),
            "spec.targetRefs[0].namespace: is required",
        ),
        (
            "McpAuthPolicy",
            "pdp: {url: 'http://user:hunter2@pdp'}".into(),
            "spec.pdp.url: must not hold a user name or password",
        ),
        ("McpAuthPolcy", String::new(), "kind: must be one of"),
    ] {
        let found = errors(&compiled(&[resource(kind, "n/x", yaml(&spec))], &Environment::Files));
        assert!(
            found.len() == 1 && found[0].starts_with(expected) && !found[0].contains("hunter2"),
            "{spec}: {found:?}"
        );
    }
}

#[test]
fn selectors_and_references_choose_routes() {
    let route = |key, tier: &str| {
        let mut route = resource("McpRoute", key, yaml(&format!("allowUnauthenticated: true, {PLAIN}")));
        route["metadata"]["labels"] = json!({"tier": tier});
        route
    };
    for (targets, expected) in [
        ("", "a/one a/two"),
        ("scope: Namespace, namespaces: [a]", "a/one a/two"),
        ("targetRefs: [{name: two}, {name: absent}]", "a/two"),
        ("selector: {matchLabels: {tier: gold}}", "a/one"),
        ("selector: {matchExpressions: [{key: tier, operator: NotIn, values: [gold]}]}", "a/two"),
        ("scope: Cluster, selector: {matchLabels: {tier: gold}}", "a/one b/one"),
        ("scope: Cluster, namespaces: [b]", "b/one"),
        ("scope: Cluster, targetRefs: [{name: one, namespace: b}]", "b/one"),
    ] {
        let all = [
            route("a/one", "gold"),
            route("a/two", "tin"),
            route("b/one", "gold"),
            resource("McpAuthPolicy", "a/p", yaml(targets)),
        ];
        let compiled = compiled(&all, &Environment::Files);
        let chosen: Vec<&str> = compiled
            .config
            .routes
            .iter()
            .filter(|(_, r)| !r.policies.is_empty())
            .map(|(key, _)| key.as_str())
            .collect();
        assert_eq!((chosen.join(" "), compiled.targets["a/p"]), (expected.to_owned(), chosen.len()), "{targets}");
    }
}

#[test]
fn what_is_legal_but_probably_wrong_gets_a_warning() {
    let allow = "{effect: allow, subjects: ['group:a'], tools: ['gh.get_*']}";
    let with = |rule: &str| format!("rules: [{allow}, {rule}]");
    let denying = |when: &str| with(&format!("{{effect: deny, subjects: ['*'], when: '{when}'}}"));
    let cedar = |text: &str| format!("rules: [{allow}], cedar: {{policies: ['{text}']}}");
    for (spec, expected) in [
        (format!("targetRefs: [{{name: r}}, {{name: rr}}], rules: [{allow}]"), Some("did you mean `r`")),
        ("rules: [{effect: deny, subjects: ['*'], tools: [a]}]".into(), Some("no enforced policy allows anything")),
        (with("{effect: deny, subjects: ['*'], tools: ['gh.*']}"), Some("the deny rules[1] of n/p covers it wholly")),
        (with("{effect: deny, subjects: ['*'], tools: ['gh.*'], modes: [write]}"), None),
        (with("{effect: deny, subjects: ['group:b'], tools: ['*']}"), None),
        (with("{effect: deny, subjects: ['*'], when: 'jwt.tier == 1'}"), Some("whenever `jwt.tier` is absent")),
        (
            with("{effect: deny, subjects: ['*'], when: 'mcp.tool.arguments.force'}"),
            Some("`mcp.tool.arguments.force` is absent"),
        ),
        (with("{effect: deny, subjects: ['*'], when: 'has(jwt.tier) && jwt.tier == jwt.sub'}"), None),
        (denying(r#""c" in jwt.groups"#), Some("whenever `jwt.groups` is absent")),
        (denying("has(jwt.realm.roles)"), Some("whenever `jwt.realm` is absent")),
        (denying("jwt.realm.?roles.hasValue()"), Some("whenever `jwt.realm` is absent")),
        (denying(r#"jwt.?realm.roles.hasValue() || "a" in jwt && "b" in jwt.a"#), None),
        (denying(r#"mcp.tool.name == "x" || mcp.prompt.name == "y""#), Some("whenever `mcp.tool` is absent")),
        (denying(r#"has(mcp.tool) && mcp.tool.name == "x" || has(mcp.prompt) && mcp.prompt.name == "y""#), None),
        (denying(r#"mcp.tool.mode == "Write""#), Some("only ever read or write")),
        (denying(r#""tools/list" != mcp.method"#), Some("only ever tools/call")),
        (denying(r#"mcp.resource.name.startsWith("db://Prod/")"#), Some("write `db://prod/`")),
        (denying(r#"mcp.resource.name.startsWith("db://") && mcp.resource.mode == "read""#), None),
        (denying(r#"mcp.resource.name.startsWith("file:///home/.")"#), None),
        (denying("!has(mcp.tool)"), Some("does not apply to prompts")),
        (with("{effect: deny, subjects: ['*'], prompts: ['*'], when: '!has(mcp.tool)'}"), None),
        (format!(r#"rules: [{allow}], http: {{rules: ['request.host != "A.example"']}}"#), Some("is in lower case")),
        (cedar("forbid(principal, action, resource) when { context.arg_x };"), Some("whenever `arg_x` is absent")),
        (cedar("forbid(principal, action, resource) when { context has arg_x && context.arg_x };"), None),
        (cedar(r#"forbid(principal, action == Action::"calltool", resource);"#), Some("did you mean `call_tool`")),
        (with("{effect: allow, subjects: ['user:bob'], tools: [a]}"), Some("has several issuers")),
        (with("{effect: deny, subjects: ['*'], tools: [a], backends: [file]}"), Some("did you mean `files`")),
    ] {
        let issuer = |key| resource("McpJwtAuth", key, yaml("issuer: 'https://id.example'"));
        let route = resource("McpRoute", "n/r", yaml(&format!("authRefs: [{{name: a}}, {{name: b}}], {PLAIN}")));
        let compiled = compiled(
            &[issuer("n/a"), issuer("n/b"), route, resource("McpAuthPolicy", "n/p", yaml(&spec))],
            &Environment::Files,
        );
        let found: Vec<String> = compiled.diagnostics.iter().chain(&compiled.lint()).map(ToString::to_string).collect();
        assert!(!compiled.has_errors() && found.len() == usize::from(expected.is_some()), "{spec}: {found:?}");
        assert!(expected.is_none_or(|words| found[0].contains(words)), "{spec}: {found:?}");
    }
}

#[test]
fn mistakes_past_the_limit_are_not_listed_but_still_break_their_rules() {
    let mut rules = vec![json!({"effect": "allow", "subjects": ["*"], "tools": ["t"], "mode": ["read"]}); 1000];
    rules.push(json!({"effect": "allow", "subjects": ["*"], "tools": ["sound"]}));
    let gate = Gate::lenient(PLAIN, [json!({"rules": rules})]);
    let found = errors(&gate.compiled);
    assert!(found.len() == 201 && found[200].contains("the rest are left out"), "{}", found.len());
    assert_eq!(gate.allowed(&alice(), "t, sound"), "sound");
}
