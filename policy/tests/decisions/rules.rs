//! `rules`, `roles`, `expose` and `modes`.

use mcpgate_policy::{Arguments, Caller, Finding, Item, Outcome};
use serde_json::json;

use crate::support::*;

#[test]
fn nothing_is_allowed_until_a_rule_allows_it() {
    assert_eq!(Gate::new(PLAIN, &[]).reason(&alice(), "echo", "{}"), "no_allow");
    let gate = Gate::new(PLAIN, &["rules: [{effect: allow, subjects: ['*'], tools: ['*']}]"]);
    assert_eq!(gate.allowed(&alice(), "echo, a.b.c, prompt echo, resource echo"), "echo, a.b.c");
}

#[test]
fn each_sort_of_subject_reads_its_own_claim() {
    let claims = json!({"sub": "al@example.com", "groups": "one group", "azp": "cli", "client_id": "app"});
    for (subject, named, anonymous) in [
        ("*", true, true),
        ("user:*", true, false),
        ("user:*@example.com", true, false),
        ("user:AL@example.com", false, false),
        ("group:one group", true, false),
        ("group:one", false, false),
        ("group:al@example.com", false, false),
        ("client:cli", true, false),
        ("client:app", true, false),
        ("client:*", true, false),
    ] {
        let gate = Gate::new(PLAIN, &[&format!("rules: [{{effect: allow, subjects: ['{subject}'], tools: [t]}}]")]);
        let found = (gate.allows(&caller(claims.clone()), "t"), gate.allows(&Caller::anonymous(), "t"));
        assert_eq!(found, (named, anonymous), "{subject}");
    }
}

#[test]
fn a_group_claim_is_a_literal_name_first_and_then_a_path() {
    let gate = Gate::new(PLAIN, &["rules: [{effect: allow, subjects: ['group:a'], tools: [t]}]"]);
    let names = ["realm.roles".to_owned(), "https://x.example/groups".into()];
    for (claims, expected) in [
        (json!({"realm": {"roles": ["a"]}}), true),
        (json!({"https://x.example/groups": [1, "a"]}), true),
        (json!({"realm.roles": ["b"], "realm": {"roles": ["a"]}}), false),
        (json!({"groups": ["a"]}), false),
    ] {
        assert_eq!(gate.allows(&Caller::new(serde_json::from_value(claims).unwrap(), &names), "t"), expected);
    }
}

#[test]
fn a_deny_ignores_case_and_matches_the_backends_own_name() {
    let deny = "rules: [{effect: deny, subjects: ['user:ALICE'], tools: ['Delete_*', db_drop]}]";
    let gate = Gate::new(PREFIXED, &[ALLOW_ALL, deny]);
    assert_eq!(gate.allowed(&alice(), "gh_delete_repo, db_DELETE_row, db_Drop, gh_drop, gh_get"), "gh_drop, gh_get");
    let gate = Gate::new(PREFIXED, &["rules: [{effect: allow, subjects: ['*'], tools: [get, db_get]}]"]);
    assert_eq!(gate.allowed(&alice(), "gh_get, db_get, db_GET"), "db_get");
}

#[test]
fn a_uri_cannot_leave_a_grant_or_dodge_a_deny() {
    let gate = Gate::new(
        PLAIN,
        &["rules: [{effect: allow, subjects: ['*'], resources: ['file:///pub/**']},
                   {effect: deny, subjects: ['*'], resources: ['file:///pub/secret/*', 'file:///pub/caf%C3%A9']}]"],
    );
    for (uri, reason) in [
        ("file:///pub/a/b", "allowed"),
        ("FILE:///%70ub/./a", "allowed"),
        ("file:///pub/../etc/x", "unsafe_uri"),
        ("file:///pub/%2e%2e%2fetc/x", "unsafe_uri"),
        ("file:///public", "no_allow"),
        ("file:///pub/%73ecret/x", "denied"),
        ("file:///pub/./SECRET/x", "denied"),
        ("file:///pub//secret%2Fx", "denied"),
        ("file:///pub/secret/x?a/b", "denied"),
        ("file:///pub/café", "denied"),
    ] {
        assert_eq!(gate.reason(&alice(), &format!("resource {uri}"), "{}"), reason, "{uri}");
    }
    assert_eq!(gate.reason(&alice(), &"x".repeat(20_000), "{}"), "name_too_long");
}

#[test]
fn no_policy_widens_what_a_backend_exposes() {
    let route = "backends: [{name: a, url: 'http://h', prefix: 'a.',
        expose: {tools: ['get_*'], exceptTools: [get_secret], prompts: [], exceptResources: ['file:///etc/**']}}]";
    let names = "a.get_x, a.put_x, a.get_SECRET, prompt a.p, resource file:///x, resource file:///%65tc/x";
    assert_eq!(Gate::new(route, &[ALLOW_ALL]).allowed(&alice(), names), "a.get_x, resource file:///x");
}

#[test]
fn a_tools_mode_comes_from_the_route_and_then_from_its_hint() {
    let policy = "rules: [{effect: allow, subjects: ['*'], tools: ['*'], prompts: ['*'], modes: [read]}]";
    for (trust, name, hint, reads) in [
        (true, "other", "{}", false),
        (true, "other", r#"{"readOnlyHint":true}"#, true),
        (true, "other", r#"{"readOnlyHint":"true"}"#, false),
        (false, "other", r#"{"readOnlyHint":true}"#, false),
        (false, "get_x", "{}", true),
        (true, "get_and_drop", r#"{"readOnlyHint":true}"#, false),
        (true, "prompt p", "{}", true),
    ] {
        let modes = format!("{{read: ['get_*'], write: ['*_drop'], trustAnnotations: {trust}}}");
        let gate = Gate::new(&format!("backends: [{{name: a, url: 'http://h', modes: {modes}}}]"), &[policy]);
        let item = Item { annotations: Some(hint), ..gate.item(name, Arguments::Given(None)) };
        assert_eq!(gate.decide(&alice(), &REQUEST, &item).outcome == Outcome::Allow, reads, "{name} {hint}");
        assert_eq!(
            (gate.engine.needs_annotations(0, "other"), gate.engine.needs_annotations(0, "get_x")),
            (trust, false)
        );
    }
}

#[test]
fn backends_and_scopes_narrow_a_rule() {
    let gate = Gate::new(
        PREFIXED,
        &["rules: [{effect: allow, subjects: ['*'], tools: ['*'], backends: [gh], scopes: [repo, read]}]"],
    );
    assert_eq!(gate.allowed(&alice(), "gh_x, db_x"), "gh_x");
    assert!(gate.allows(&caller(json!({"scp": ["read", "repo"]})), "gh_x"));
    assert!(!gate.lists(&caller(json!({"scope": "repo"})), "gh_x"));
}

#[test]
fn a_step_up_rule_lists_its_item_and_asks_for_the_fewest_scopes() {
    let gate = Gate::new(
        PLAIN,
        &["rules: [{effect: allow, subjects: ['group:dev'], tools: [push, drop], scopes: [a, b], stepUp: true},
                   {effect: allow, subjects: ['group:dev'], tools: [push], scopes: [write], stepUp: true},
                   {effect: deny, subjects: ['*'], tools: [drop]}]"],
    );
    assert_eq!(gate.call(&alice(), "push", "{}").outcome, Outcome::StepUp(vec!["write".into()]));
    assert!(gate.lists(&alice(), "push") && !gate.lists(&alice(), "drop"));
    assert!(gate.allows(&caller(json!({"groups": ["dev"], "scope": "write"})), "push"));
    assert_eq!(gate.reason(&caller(json!({})), "push", "{}"), "no_allow");
}

const ROLES: &str = "roles: {claim: scope, mapping: {ro: reader, dev: developer, 'two words': admin},
    definitions: [{name: reader, allowTools: [read, list]}, {name: developer, denyTools: [restart, list]}, {name: admin}]}";

#[test]
fn roles_come_from_a_string_a_spaced_string_or_an_array() {
    let gate = Gate::new(PLAIN, &[ROLES]);
    for (claim, expected) in [
        (json!("ro"), "read, list"),
        (json!("openid dev"), "read"),
        (json!(["ro", "dev"]), "read, list"),
        (json!(["two words"]), "read, list, restart"),
        (json!(["ro dev"]), ""),
        (json!("admin"), ""),
        (json!({"ro": true}), ""),
    ] {
        assert_eq!(
            gate.allowed(&caller(json!({"scope": claim})), "read, list, restart, prompt read"),
            expected,
            "{claim}"
        );
    }
    assert_eq!(gate.call(&caller(json!({"scope": "ro"})), "restart", "{}").rule.as_deref(), Some("role:reader"));
}

#[test]
fn roles_never_deny_but_a_rule_may_name_one() {
    let rules = "rules: [{effect: allow, subjects: ['*'], tools: [restart]}, {effect: deny, subjects: ['role:reader'], tools: [list]}]";
    let gate = Gate::new(PLAIN, &[&format!("{ROLES}, {rules}")]);
    assert_eq!(gate.allowed(&caller(json!({"scope": "ro dev"})), "read, list, restart"), "read, restart");
}

#[test]
fn ten_thousand_rules_give_the_answers_that_each_would_alone() {
    let rule = |n: usize| match n % 4 {
        0 => json!({"effect": "allow", "subjects": [format!("group:g{n}")], "tools": ["*"]}),
        1 => json!({"effect": "allow", "subjects": ["*"], "tools": [format!("t{n}")]}),
        2 => json!({"effect": "deny", "subjects": ["*"], "tools": [format!("*_s{n}"), format!("p{n}_*")]}),
        _ => json!({"effect": "deny", "subjects": [format!("group:g{n}")], "tools": ["*"]}),
    };
    let gate = Gate::lenient(PLAIN, [json!({"rules": (0..10_000).map(rule).collect::<Vec<_>>()})]);
    let member = |groups: &[&str]| caller(json!({"groups": groups}));
    assert_eq!(gate.allowed(&member(&["g9996"]), "x, x_S9998, p6_x, p7_x"), "x, p7_x");
    assert_eq!(gate.allowed(&member(&[]), "x, t9997, t9996"), "t9997");
    assert_eq!(gate.call(&member(&["g0", "g7", "G3"]), "x", "{}").rule.as_deref(), Some("rules[3]"));
    assert_eq!(gate.reason(&caller(json!({"hasgroups": true})), "t1", "{}"), "groups_undetermined");
}

#[test]
fn explaining_names_the_first_field_of_each_rule_that_fails() {
    let gate = Gate::new(
        PLAIN,
        &["rules: [{effect: allow, subjects: ['group:ops'], tools: [other]}, {effect: allow, subjects: ['*'], tools: [other]},
                   {effect: allow, subjects: ['*'], tools: [t], backends: [b]}, {effect: allow, subjects: ['*'], tools: [t], modes: [read]},
                   {effect: allow, subjects: ['*'], tools: [t], scopes: [s]}, {effect: deny, subjects: ['*'], when: 'false'},
                   {effect: allow, subjects: ['*'], tools: [t]}]"],
    );
    let steps = gate.engine.explain(&alice(), &REQUEST, &gate.item("t", Arguments::Given(None)));
    let expected = ["subjects", "tools", "backends", "modes", "scopes", "when"].map(Finding::Missed);
    assert_eq!(
        steps.into_iter().map(|step| step.finding).collect::<Vec<_>>(),
        [&expected[..], &[Finding::Matched]].concat()
    );
}

#[test]
fn patterns_too_costly_for_a_name_refuse_it_and_no_other() {
    let patterns: Vec<String> = (0..200).map(|n| format!("{}{n}*", "*a".repeat(400))).collect();
    let heavy = json!({"rules": [{"effect": "deny", "subjects": ["*"], "tools": patterns}]});
    let long = "a".repeat(10_000);
    let gate = Gate::lenient(PLAIN, [yaml(ALLOW_ALL), heavy.clone()]);
    assert_eq!(["short", &long].map(|name| gate.reason(&alice(), name, "{}")), ["allowed", "too_costly"]);
    let trial = json!({"enforcement": "DryRun", "rules": heavy["rules"]});
    assert!(Gate::lenient(PLAIN, [yaml(ALLOW_ALL), trial]).allows(&alice(), &long));
}

#[test]
fn a_deny_pattern_holds_in_its_lenient_spellings() {
    for (pattern, uri, allowed) in [
        ("https://h/admin/", "https://h/admin/#x", false),
        ("https://h/admin/", "https://h/admin", false),
        ("db://h/t?name=secret", "db://h/t?name=secret#x", false),
        ("db://h/t?name=secret", "db://h/t?name=public", true),
        ("db://h/t?name=secret", "db://h/t", true),
        ("https://h:443/admin/**", "https://h/admin/x", false),
        ("file:/etc/**", "file:///etc/x", false),
        ("file:///pub/*/", "file:///pub/a/?x", false),
        ("file:///pub/*/", "file:///pub/a", true),
        ("db://admin@h/**", "db://guest@h/x", true),
    ] {
        let deny = format!("rules: [{{effect: deny, subjects: ['*'], resources: ['{pattern}']}}]");
        let hiding = format!("backends: [{{name: a, url: 'http://h', expose: {{exceptResources: ['{pattern}']}}}}]");
        for gate in [Gate::new(PLAIN, &[ALLOW_ALL, &deny]), Gate::new(&hiding, &[ALLOW_ALL])] {
            assert_eq!(gate.allows(&alice(), &format!("resource {uri}")), allowed, "{pattern} on {uri}");
        }
    }
}
