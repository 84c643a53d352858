//! What policies see of a request's headers, its query and its subject.

use mcpgate_policy::{Arguments, Caller, Environment, Headers, Outcome, Request, Verdict};
use serde_json::{Value, json};

use crate::support::*;

/// Gives the same pairs as headers and as the query.
struct Pairs<'a>(&'a [(&'a str, &'a str)]);

impl Headers for Pairs<'_> {
    fn visit(&self, each: &mut dyn FnMut(&str, &str)) {
        self.0.iter().for_each(|(name, value)| each(name, value));
    }

    fn visit_query(&self, each: &mut dyn FnMut(&str, &str)) {
        self.visit(each);
    }
}

fn reason(gate: &Gate, who: &Caller, name: &str, pairs: &[(&str, &str)]) -> &'static str {
    let request = Request { headers: &Pairs(pairs), ..REQUEST };
    gate.decide(who, &request, &gate.item(name, Arguments::Given(None))).reason.as_str()
}

#[test]
fn rules_see_mirrored_headers_decoded() {
    for name in ["mcp-param-region", "mcp-name"] {
        for when in [
            format!("request.headers['{name}'] == 'eu'"),
            format!("request.headers['{}'] == 'eu'", name.to_uppercase()),
            "request.headers.exists(name, request.headers[name] == 'eu')".to_owned(),
        ] {
            let gate = denying(&when);
            for (value, expected) in [
                ("eu", "denied"),
                ("=?base64?ZXU=?=", "denied"),
                ("=?base64?dXM=?=", "allowed"),
                ("=?base64?ZXU=", "allowed"),
                ("=?base64?ZXU?=", "evaluation_error"),
                ("=?base64?ZXV=?=", "evaluation_error"),
                ("=?base64?/w==?=", "evaluation_error"),
                ("=?BASE64?ZXU=?=", "evaluation_error"),
            ] {
                assert_eq!(reason(&gate, &alice(), "t", &[(name, value)]), expected, "{when} on {value}");
            }
            assert_eq!(reason(&gate, &alice(), "t", &[(name, "eu"), (name, "us")]), "evaluation_error");
        }
    }
    let gate = allowing("request.headers.other == '=?base64?ZXU=?=' && 'mcp-name' in request.headers");
    let pairs = [("other", "=?base64?ZXU=?="), ("mcp-name", "=?base64?!?="), ("mcp-param-x", "=?base64?!?=")];
    assert_eq!(reason(&gate, &alice(), "t", &pairs), "allowed");
}

const FORWARDING: &str =
    "backends: [{name: gh, url: 'http://h', forwardQuery: [a]}, {name: db, url: 'http://h', forwardQuery: [b]}]";

#[test]
fn a_rule_sees_the_query_that_the_items_backend_gets() {
    let (who, pairs) = (alice(), [("a", "1"), ("b", "2"), ("c", "3"), ("c", "4")]);
    let gate = checked(Gate::lenient(FORWARDING, [rule("allow", "request.query == {'a': '1'}")]));
    assert_eq!(["gh_t", "db_t"].map(|name| reason(&gate, &who, name, &pairs)), ["allowed", "no_allow"]);
    assert_eq!(reason(&gate, &who, "gh_t", &[("a", "2")]), "no_allow", "the decision is not cached");
    assert_eq!(reason(&allowing("size(request.query) == 0"), &who, "t", &pairs), "allowed");

    let deny = rule("deny", "request.query.?a.orValue('') == 'x'");
    let gate = checked(Gate::lenient(FORWARDING, [yaml(ALLOW_ALL), deny]));
    assert_eq!(reason(&gate, &who, "gh_t", &[]), "allowed");
    assert_eq!(reason(&gate, &who, "gh_t", &[("a", "x")]), "denied");
    assert_eq!(reason(&gate, &who, "gh_t", &[("a", "y"), ("a", "y")]), "evaluation_error");
}

#[test]
fn an_http_rule_sees_the_query_that_any_backend_gets() {
    let plain = "protocol: Http, backends: [{name: a, url: 'http://h'}]";
    let listing = "protocol: Http, backends: [{name: a, url: 'http://h', forwardQuery: [c]}]";
    for (route, seen) in [
        (FORWARDING, "{'a': '1', 'b': '2'}"),
        (PLAIN, "{}"),
        (plain, "{'a': '1', 'b': '2', 'c': '3'}"),
        (listing, "{'c': '3'}"),
    ] {
        let gate = checked(Gate::lenient(route, [json!({"http": {"rules": [format!("request.query == {seen}")]}})]));
        let request = Request { headers: &Pairs(&[("a", "1"), ("b", "2"), ("c", "3")]), ..REQUEST };
        assert_eq!(gate.engine.admit(&alice(), &request).outcome, Outcome::Allow, "{route}");
    }
}

fn with_subject_claims(claims: &str, policy: Value) -> Gate {
    let issuer = format!("issuer: 'https://idp.example', subjectClaims: [{claims}]");
    let resources = [
        resource("McpJwtAuth", "team/idp", yaml(&issuer)),
        resource("McpRoute", "team/main", yaml(&format!("authRefs: [{{name: idp}}], {PLAIN}"))),
        resource("McpAuthPolicy", "team/p", policy),
    ];
    checked(Gate::of(compiled(&resources, &Environment::Files), "team/main"))
}

#[test]
fn a_decision_point_is_told_the_subject() {
    let gate = with_subject_claims("client_id, sub", yaml("pdp: {url: 'https://pdp.example'}"));
    for claims in [json!({"client_id": "ci"}), json!({"client_id": "ci", "sub": "uuid"})] {
        let who = Caller::of_issuer(serde_json::from_value(claims).unwrap(), &gate.compiled.config.issuers["team/idp"]);
        let Verdict::Ask(pending) = gate.engine.decide(&who, &REQUEST, &gate.item("t", Arguments::Given(None))) else {
            panic!("the decision point was not asked");
        };
        let body: Value = serde_json::from_slice(&pending.questions()[0].body).unwrap();
        assert_eq!(body["principal"]["sub"], "ci");
    }
}

#[test]
fn a_deny_that_needs_sub_gets_a_warning_only_where_tokens_may_lack_it() {
    let forbid = |when: &str| json!({"cedar": {"policies": [format!("forbid(principal, action, resource) when {{ {when} }};")]}});
    for (claims, policy, warns) in [
        ("sub, client_id", rule("deny", "jwt.sub == 'bob'"), true),
        ("sub, client_id", rule("deny", "has(jwt.sub) && jwt.sub == 'bob'"), false),
        ("sub", rule("deny", "jwt.sub == 'bob'"), false),
        ("client_id", forbid(r#"principal.claim_sub == "bob""#), true),
        ("sub", forbid(r#"principal.claim_sub == "bob""#), false),
    ] {
        let compiled = with_subject_claims(claims, policy.clone()).compiled;
        let mut warnings = compiled.lint().into_iter().chain(compiled.diagnostics);
        assert_eq!(warnings.any(|warning| warning.message.contains("sub`")), warns, "{claims}: {policy}");
    }
}
