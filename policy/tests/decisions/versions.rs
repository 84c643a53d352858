//! Gateways of different releases under one operator.

use std::collections::BTreeSet;

use mcpgate_policy::{
    Environment,
    config::{self, Config, StateSealing},
    stream::{FEATURES, Features, Greeting, Requirements, Update},
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::support::{ALLOW_ALL, PLAIN, compiled, errors, pem, resource, tls_secret, yaml};

/// Every field and variant that a gateway of release 4e69418 reads. Add nothing here: add an entry to `FEATURES`.
const RELEASED: &str = "
    Update: version snapshot issuers routes policies sessionKeys
    Config: issuers routes policies sessionKeys
    Tls: ca insecureSkipVerify
    Issuer: issuer keys audiences clientIds algorithms clockSkewSeconds jwksCacheSeconds groupClaims introspection
    Issuer: tls bearer reach
    Keys: inline url discovery
    Algorithm: RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA
    Introspection: url clientId clientSecret
    Reach: hosts allowInsecureHttp
    Route: namespace name path hostnames publicUrl protocol unavailable auth allowedOrigins scopesSupported denial
    Route: extraMethods backends policies
    Protocol: Mcp Http
    Auth: issuers unauthenticated
    Denial: httpStatus explain
    Backend: name url endpoints prefix expose modes credentials claimHeaders tls
    Endpoint: address ready
    Expose: tools exceptTools prompts exceptPrompts resources exceptResources
    Modes: read write trustAnnotations
    Credentials: header passthrough tokenExchange
    Header: name value
    TokenExchange: url clientId clientSecret audience resource scopes tls
    Policy: namespace name cluster dryRun closed rules roles cedar pdp http
    Rule: index name effect subjects tools prompts resources backends modes scopes stepUp when
    Effect: allow deny
    Mode: read write
    Roles: claim mapping definitions
    Role: name allowTools denyTools
    Cedar: policies entities
    ClaimMapping: standard mpe
    Pdp: url timeoutSeconds cacheSeconds tls claimMapping includeArgs includeOperation grants
    cel: jwt mcp request route source
    mcp: method tool prompt resource
    mcp.tool: name target arguments mode annotations
    mcp.prompt: name target arguments mode
    mcp.resource: name target mode
    request: method path host headers
    route: namespace name
    source: address";

/// The fields or variants of a type, which serde lists when it meets an unknown one.
fn members<T: DeserializeOwned>(probe: &str) -> Vec<String> {
    let message = serde_json::from_str::<T>(probe).err().expect("the type must refuse unknown fields").to_string();
    assert!(message.starts_with("unknown"), "the type must refuse unknown fields: {message}");
    message.split('`').skip(3).step_by(2).map(str::to_owned).collect()
}

/// The fields under a path in CEL, which the compiler lists when it meets an unknown one.
fn cel_members(path: &str) -> Vec<String> {
    let unknown = if path == "cel" { "zzzzzz".into() } else { format!("{path}.zzzzzz") };
    let spec = yaml(&format!("rules: [{{effect: deny, subjects: ['*'], tools: ['*'], when: '{unknown} == 1'}}]"));
    let message = errors(&compiled(&[resource("McpAuthPolicy", "a/p", spec)], &Environment::Files)).concat();
    let (_, list) = message.split_once("`zzzzzz` is not a").unwrap();
    list.split(['(', ')']).nth(1).unwrap().split(", ").map(str::to_owned).collect()
}

/// Every field and variant that this build reads, as `Type.field`. A new type needs a line here.
fn present_fields() -> BTreeSet<String> {
    const UNKNOWN: &str = r#"{"?":0}"#;
    macro_rules! types {
        ($($name:ident)*) => { vec![$((stringify!($name), members::<config::$name>(UNKNOWN))),*] };
    }
    let mut types = types!(
        Config Tls Issuer Keys Algorithm Introspection Reach Route Protocol Auth Denial Backend BackendHeaders Endpoint
        Expose Modes Credentials TokenExchange Policy Rule Effect Mode Roles Role Cedar Pdp ClaimMapping
        ClientCertificate Login OAuth
    );
    types.push(("Update", members::<Update>(UNKNOWN)));
    types.push(("Header", members::<config::Credentials>(r#"{"header":{"?":0}}"#)));
    let paths = ["cel", "mcp", "mcp.tool", "mcp.prompt", "mcp.resource", "request", "route", "source"];
    types.extend(paths.map(|path| (path, cel_members(path))));
    types.iter().flat_map(|(name, fields)| fields.iter().map(move |field| format!("{name}.{field}"))).collect()
}

#[test]
fn every_field_is_known_to_the_last_release_or_belongs_to_a_feature() {
    let types = RELEASED.lines().filter_map(|line| line.trim().split_once(": "));
    let released: BTreeSet<_> =
        types.flat_map(|(name, fields)| fields.split(' ').map(move |field| format!("{name}.{field}"))).collect();
    let present = present_fields();
    let has_feature = |field: &&String| FEATURES.iter().any(|feature| feature.fields.contains(&field.as_str()));
    let undecided: Vec<_> = present.difference(&released).filter(|field| !has_feature(field)).collect();
    assert!(
        undecided.is_empty(),
        "older gateways cannot read {undecided:?}: say what they get instead, in policy/src/stream/features.rs"
    );
    let gone: Vec<_> = released.difference(&present).collect();
    assert!(gone.is_empty(), "older operators still send {gone:?}");
}

fn issuer(name: &str, fields: &str) -> Value {
    let spec = format!("issuer: 'https://id.example.com', jwks: {{uri: 'https://id.example.com/keys'}}, {fields}");
    resource("McpJwtAuth", &format!("a/{name}"), yaml(&spec))
}

fn route(name: &str, issuer: &str, backends: &str) -> Value {
    resource("McpRoute", &format!("a/{name}"), yaml(&format!("authRefs: [{{name: {issuer}}}], {backends}")))
}

fn backend(fields: &str) -> String {
    format!("backends: [{{name: one, url: 'http://127.0.0.1:1/mcp', {fields}}}]")
}

fn policy(name: &str, fields: &str) -> Value {
    resource("McpAuthPolicy", &format!("a/{name}"), yaml(&format!("targetRefs: [{{name: r}}], {fields}")))
}

fn rule(effect: &str, when: &str) -> String {
    format!("rules: [{{effect: {effect}, subjects: ['*'], tools: ['*'], when: '{when}'}}]")
}

/// These resources, beside a route `a/other` that uses nothing new.
fn config_with(resources: &[Value]) -> (Config, Requirements) {
    let others =
        [issuer("corp", ""), route("other", "corp", PLAIN), resource("McpAuthPolicy", "a/all", yaml(ALLOW_ALL))];
    let compiled = compiled(&[resources, &others].concat(), &Environment::Files);
    assert_eq!(errors(&compiled), [""; 0]);
    let requirements = Requirements::default().after(&Update::between(None, &compiled.config, "v".into()));
    (compiled.config, requirements)
}

fn features(names: &[&str]) -> Features {
    serde_json::from_value(json!(names)).unwrap()
}

/// Checks that the route `a/r`, and no other, closes on exactly the gateways that lack the feature.
fn assert_closes(feature: &str, resources: &[Value]) {
    let (config, requirements) = config_with(resources);
    assert_eq!(requirements.of_route(&config, "a/r").names(), [feature]);
    assert_eq!(*requirements.downgrade(&config, Features::ALL), config);
    assert_eq!(requirements.downgrade(&config, features(&[feature])).routes, config.routes);

    for known in [Features::default(), Features::ALL.without(features(&[feature]))] {
        let old = requirements.downgrade(&config, known);
        let closed = &old.routes["a/r"];
        assert_eq!(closed.unavailable, Some(format!("this gateway is too old for {feature}")));
        assert_eq!((&closed.path, closed.backends.len()), (&config.routes["a/r"].path, 0));
        assert_eq!(old.routes["a/other"], config.routes["a/other"]);
        assert_eq!(Vec::from_iter(old.issuers.keys()), ["a/corp"]);
        assert_eq!(Vec::from_iter(old.policies.keys()), ["a/all"]);
    }
}

#[test]
fn a_route_that_needs_a_feature_closes_only_where_that_is_unknown() {
    for (feature, backends) in [
        ("headers", backend("headers: {set: {X-A: b}}")),
        ("headers", backend("headers: {forward: []}")),
        ("forwardQuery", backend("forwardQuery: [toolsets]")),
        ("listedOnly", backend("expose: {listedOnly: true}")),
        ("emptyPrefix", backend("prefix: ''}, {name: two, url: 'http://127.0.0.1:2/mcp'")),
    ] {
        assert_closes(feature, &[route("r", "corp", &backends)]);
    }
    assert_closes("subjectClaims", &[issuer("machines", "subjectClaims: [client_id]"), route("r", "machines", PLAIN)]);
}

#[test]
fn a_policy_that_reads_the_query_in_any_spelling_closes_its_routes() {
    for when in [
        r#"request.query.a == "b""#,
        r#"request["query"].?a.hasValue()"#,
        r#"has(request["\x71uery"].a)"#,
        r#""query" in request"#,
        "[request].exists(it, has(it.query))",
    ] {
        for part in [rule("deny", when), rule("allow", when), format!("http: {{rules: ['{when}']}}")] {
            assert_closes("request.query", &[route("r", "corp", PLAIN), policy("p", &part)]);
        }
    }
}

#[test]
fn a_dry_run_that_an_old_gateway_cannot_compile_is_left_out_and_closes_nothing() {
    let trial = policy("p", &format!("enforcement: DryRun, {}", rule("deny", "has(request.query.a)")));
    let (config, requirements) = config_with(&[route("r", "corp", PLAIN), trial]);
    let (without, _) = config_with(&[route("r", "corp", PLAIN)]);
    let old = requirements.downgrade(&config, Features::default());
    assert_eq!((&old.routes, &old.policies), (&without.routes, &without.policies));
}

#[test]
fn a_new_field_at_its_default_closes_nothing_and_is_not_sent() {
    let backends = backend("prefix: '', headers: {}, forwardQuery: [], expose: {listedOnly: false}");
    let (config, requirements) = config_with(&[
        issuer("plain", "subjectClaims: [sub]"),
        route("r", "plain", &backends),
        policy("p", &rule("deny", "mcp.tool.arguments.query == request.path")),
        policy("q", &rule("deny", "size(request) > 0")),
    ]);
    let old = requirements.downgrade(&config, Features::default());
    assert_eq!(*old, Config { request_state: StateSealing::Off, ..config.clone() });
    let sent = json!(Update::between(None, &old, "v".into())).to_string();
    for field in ["subjectClaims", "headers", "forwardQuery", "listedOnly", "requestState"] {
        assert!(!sent.contains(&format!("\"{field}\"")), "{sent}");
    }
}

#[test]
fn a_client_certificate_closes_its_route_on_a_gateway_that_could_not_show_it() {
    let backends = "backends: [{name: one, url: 'https://one.example', tls: {clientCertSecretRef: {name: s}}}]";
    let secret = tls_secret("a/s", &pem("CERTIFICATE"), &pem("PRIVATE KEY"));
    assert_closes("clientCertSecretRef", &[secret, route("r", "corp", backends)]);
}

#[test]
fn a_cluster_address_closes_nothing_and_is_sent_only_where_it_is_known() {
    let (plain, _) = config_with(&[]);
    let mut config = plain.clone();
    let route = std::sync::Arc::make_mut(config.routes.get_mut("a/other").unwrap());
    route.backends[0].cluster_address = "10.96.0.1:80".parse().ok();
    let requirements = Requirements::default().after(&Update::between(None, &config, "v".into()));
    assert_eq!(requirements.downgrade(&config, features(&["clusterAddress"])).routes, config.routes);
    let old = requirements.downgrade(&config, Features::default());
    assert_eq!(old.routes, plain.routes);
    assert!(!json!(*old).to_string().contains("clusterAddress"));
}

#[test]
fn requirements_follow_each_update() {
    let (before, requirements) = config_with(&[route("r", "corp", &backend("forwardQuery: [a]"))]);
    let (after, _) = config_with(&[route("r", "corp", PLAIN)]);
    for base in [Some(&before), None] {
        assert!(requirements.after(&Update::between(base, &after, "v".into())).of_route(&after, "a/r").is_empty());
    }
    let unchanged = requirements.after(&Update::between(Some(&before), &before, "v".into()));
    assert_eq!(unchanged.of_route(&before, "a/r").names(), ["forwardQuery"]);
}

#[test]
fn a_greeting_may_come_from_an_older_or_a_newer_gateway() {
    let greeting = |more: &str| -> Greeting {
        serde_json::from_str(&format!(r#"{{"protocol":1,"token":"t","name":"n","serving":true{more}}}"#)).unwrap()
    };
    assert!(greeting("").features.is_empty());
    assert_eq!(greeting(r#","features":["later","headers"],"later":1"#).features.names(), ["headers"]);
}

#[test]
fn a_snapshot_of_an_older_operator_turns_sealing_off() {
    let line = r#"{"version":"v","snapshot":true,"issuers":{},"routes":{},"policies":{},"sessionKeys":["k"]}"#;
    let update: Update = serde_json::from_str(line).unwrap();
    assert_eq!(update.apply(&Config::default()).request_state, StateSealing::Off);
}
