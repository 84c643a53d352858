//! Changes and mistakes that the review commands must not pass.

use serde_json::{Value, json};

use crate::support::*;

const ALL: &str = "{effect: allow, subjects: ['*'], tools: ['*'], resources: ['*']}";
const ONE: &str = "backends: [{name: a, url: 'http://a'}]";
const TWO: &str = "backends: [{name: a, url: 'http://a'}, {name: b, url: 'http://b'}]";

fn resources(route: &str, rules: &str) -> Vec<Value> {
    let spec = |fields: String| documents(&format!("{{{fields}}}")).remove(0);
    let roles = "roles: {claim: roles, mapping: {c: contractor}, definitions: [{name: contractor, allowTools: [z]}]}";
    vec![
        resource("McpJwtAuth", "i", json!({"issuer": "https://id.example"})),
        resource("McpRoute", "r", spec(format!("authRefs: [{{name: i}}], {route}"))),
        resource("McpAuthPolicy", "p", spec(format!("{roles}, rules: [{rules}]"))),
    ]
}

#[test]
fn diff_fails_when_a_restriction_is_lifted() {
    let allow = |fields: &str| format!("{{effect: allow, subjects: ['group:dev'], {fields}}}");
    let lifting = |route, allow: &str, deny: &str| {
        (resources(route, &format!("{allow}, {{effect: deny, {deny}}}")), resources(route, allow))
    };
    let hiding = "backends: [{name: a, url: 'http://a', expose: {exceptTools: ['**delete**']}}]";
    let github = allow("tools: ['github.*']");
    for ((old, new), message) in [
        (
            lifting(ONE, &allow("resources: ['file:///pub/**']"), "subjects: ['*'], resources: ['**/*.key']"),
            "may widen",
        ),
        (lifting(ONE, &github, "subjects: ['*'], tools: ['**delete**']"), "may widen"),
        ((resources(hiding, &github), resources(ONE, &github)), "may widen"),
        (lifting(TWO, ALL, "subjects: ['*'], resources: ['*'], backends: [b]"), "`resource * on b`"),
        (
            (resources(TWO, &allow("resources: ['*'], backends: [a]")), resources(TWO, &allow("resources: ['*']"))),
            "`resource * on b`",
        ),
        (lifting(ONE, &allow("tools: [t]"), "subjects: ['role:contr*'], tools: [t]"), "group:dev + role:contractor"),
        ((resources(&format!("{ONE}, hostnames: [h]"), ALL), resources(ONE, ALL)), "answers on more hosts"),
    ] {
        let folder = Folder::new();
        folder.write_all("old.json", &old).write_all("new.json", &new);
        folder.run("diff old.json new.json --fail-on-widening", &[]).exits(1).says(message);
        folder.run("diff new.json old.json --fail-on-widening", &[]).exits(0);
    }
}

#[test]
fn diff_passes_a_deny_that_only_grows() {
    let denying = |tools: &str| resources(ONE, &format!("{ALL}, {{effect: deny, subjects: ['*'], tools: [{tools}]}}"));
    let folder = Folder::new();
    folder.write_all("old.json", &denying("a")).write_all("new.json", &denying("a, b"));
    folder.run("diff old.json new.json --fail-on-widening", &[]).exits(0);
}

#[test]
fn nothing_is_decided_while_a_policy_would_be_left_out() {
    let deny = json!({"rules": [{"effect": "deny", "subjects": ["*"], "tools": ["t"]}]});
    for (kind, name) in [("McpAuthPolicy", "p"), ("McpAuthPolcy", "q")] {
        let folder = Folder::new();
        folder.write_all("p.json", &[resources(ONE, ALL), vec![resource(kind, name, deny.clone())]].concat());
        let output = folder.run("explain -f p.json --claims {} --tool t", &[]).exits(2).says("would be left out");
        assert_eq!(output.out, "");
    }
}

#[test]
fn diff_fails_on_a_grant_that_its_samples_miss() {
    let allowing = |fields: &str| resources(ONE, &format!("{{effect: allow, subjects: ['group:dev'], {fields}}}"));
    let exposing = |patterns: &str| {
        let route = format!("backends: [{{name: a, url: 'http://a', expose: {{resources: [{patterns}]}}}}]");
        resources(&route, "{effect: allow, subjects: ['*'], resources: ['file:///a/**']}")
    };
    let stranger =
        "{effect: allow, subjects: ['group:dev'], tools: [t]}, {effect: allow, subjects: ['user:x'], tools: [t]}";
    for (old, new, flags) in [
        (exposing("'**.md'"), exposing("'**.md', '**.key'"), ""),
        (exposing("'file:///a/x.md', 'b:c'"), exposing("'**.md', 'b:c'"), "--catalogue tools.json"),
        (allowing("tools: ['gh.*', 'gh.*.*']"), allowing("tools: ['gh.**']"), ""),
        (allowing("tools: [t]"), allowing("tools: [t], prompts: ['*']"), "--catalogue tools.json"),
        (allowing("tools: [t]"), resources(ONE, stranger), "--callers callers.yaml"),
    ] {
        let folder = Folder::new();
        folder.write("tools.json", r#"{"tools": [{"name": "t"}]}"#).write("callers.yaml", "callers: {ann: {sub: ann}}");
        folder.write_all("old.json", &old).write_all("new.json", &new);
        folder.run(&format!("diff old.json new.json --fail-on-widening {flags}"), &[]).exits(1).says("may widen");
        folder.run(&format!("diff new.json old.json --fail-on-widening {flags}"), &[]).exits(0);
    }
}

#[test]
fn explain_reads_a_host_and_a_path_as_the_gateway_does() {
    let mut all = resources(&format!("{ONE}, protocol: Http, path: /api, hostnames: [a.example, b.example]"), ALL);
    all[2]["spec"] = json!({"http": {"rules": ["request.path != '/api/admin' && request.host != 'b.example'"]}});
    let folder = Folder::new();
    folder.write_all("p.json", &all);
    for (flag, reason) in [
        ("--path /api/x?y", "allowed"),
        ("--path /api/admin?a=1", "no_http_rule"),
        ("--path /api/%61dmin", "no_http_rule"),
        ("--host B.example.:80", "no_http_rule"),
        ("--path /api/x/../admin", "no_route"),
        ("--path /apix", "no_route"),
        ("--host c.example", "no_route"),
    ] {
        assert_eq!(
            folder.run(&format!("explain -f p.json --claims {{}} -o json {flag}"), &[]).json()["reason"],
            reason,
            "{flag}"
        );
    }
}

#[test]
fn a_test_that_cannot_run_does_not_pass() {
    let folder = Folder::new();
    folder.write_all("d/p.json", &resources(ONE, ALL));
    folder.write("d/good.yaml", "{version: 1, tests: [{claims: {}, tool: t, expect: allow}]}");
    folder.run("test -f d", &[]).exits(0);
    folder.run("explain -f d --claims {} --resource a://b --backend zz", &[]).exits(2).says("no backend `zz`");
    for (text, complaint) in [
        ("{version: 1, test: [{claims: {}, tool: t, expect: deny}]}", "unknown field `test`"),
        ("{version: 1, tests: [{claims: {}, resource: 'a://b', backend: zz, expect: deny}]}", "no backend `zz`"),
    ] {
        folder.write("d/bad.yaml", text);
        for command in ["test -f d", "test d -f d/p.json"] {
            folder.run(command, &[]).exits(2).says(complaint);
        }
    }
}
