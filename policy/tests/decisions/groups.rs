//! Groups with and without a leading slash, and group claims that are one string.

use mcpgate_policy::{Caller, Outcome};
use serde_json::{Value, json};

use crate::support::*;

fn member(groups: Value) -> Caller {
    caller(json!({"sub": "a", "groups": groups}))
}

#[test]
fn a_deny_on_a_group_ignores_a_leading_slash_on_either_side() {
    for name in ["dev", "/dev"] {
        let cel = [
            "'G' in jwt.groups",
            "jwt.groups.contains('G')",
            "jwt.?groups.orValue([]).exists(g, g == 'G')",
            "jwt['groups'].exists(g, g in ['G', 'x'])",
            "!jwt.groups.all(g, g != 'G')",
            "['G'].exists(g, g in jwt.groups)",
            "jwt.groups.exists(g, g.lowerAscii().startsWith('G'))",
            "jwt.groups.exists(g, g.endsWith('/dev') && g.matches('^G$'))",
        ];
        let cedar =
            [r#"principal in Group::"G""#, r#"principal in [Group::"G"]"#, r#"context.claim_groups.contains("G")"#];
        let policies = [
            "rules: [{effect: deny, subjects: ['group:G'], tools: [t]}]",
            "rules: [{effect: deny, subjects: ['group:G*'], tools: [t]}]",
            "roles: {claim: groups, mapping: {G: r}, definitions: []}, rules: [{effect: deny, subjects: ['role:r'], tools: [t]}]",
            r#"cedar: {policies: ['forbid(principal in Group::"G", action, resource);']}"#,
            r#"cedar: {policies: ['forbid(principal in Group::"all", action, resource);'],
                entities: '[{"uid": "Group::G", "parents": ["Group::all"]}]'}"#,
        ];
        let named = |text: &str| text.replace("Group", "@").replace('G', name).replace('@', "Group");
        let cel = cel.map(named).map(|it| (vec![denying(&it), allowing(&format!("!({it})"))], it));
        let cedar = cedar.map(named).map(|it| (vec![forbidding(&it), permitting(&format!("!({it})"))], it));
        let policies = policies.map(named).map(|it| (vec![Gate::new(PLAIN, &[ALLOW_ALL, &it])], it));
        for (gates, text) in cel.into_iter().chain(cedar).chain(policies) {
            for (gate, (group, allowed)) in gates.iter().flat_map(|gate| {
                [("dev", false), ("/dev", false), ("ops", true), ("/ops/dev", true)].map(|case| (gate, case))
            }) {
                let who = member(json!(["other", group]));
                assert_eq!((gate.allows(&who, "t"), gate.lists(&who, "t")), (allowed, allowed), "{text} on {group}");
            }
        }
    }
}

#[test]
fn a_slash_neither_grants_nor_undoes_an_exception() {
    let grants = [
        Gate::new(PLAIN, &["rules: [{effect: allow, subjects: ['group:/dev'], tools: [t]}]"]),
        Gate::new(PLAIN, &["roles: {claim: groups, mapping: {/dev: r}, definitions: [{name: r}]}"]),
        allowing("'/dev' in jwt.groups"),
        denying("jwt.groups.all(g, g != '/dev')"),
        denying("jwt.groups.exists(g, !g.startsWith('/d'))"),
        permitting(r#"principal in Group::"/dev""#),
        forbidding(r#"!(principal in Group::"/dev")"#),
    ];
    for gate in grants {
        assert_eq!(["/dev", "dev"].map(|group| gate.allows(&member(json!([group])), "t")), [true, false]);
    }
    assert!(denying("jwt.groups.exists(g, g.matches('/') || g.startsWith('/'))").allows(&member(json!(["dev"])), "t"));
    assert!(denying("jwt.home == 'dev'").allows(&caller(json!({"home": "/dev", "groups": []})), "t"));
}

#[test]
fn the_issuer_says_which_claims_hold_groups() {
    let nested = |roles: Value| {
        Caller::new(serde_json::from_value(json!({"realm": {"roles": roles}})).unwrap(), &["realm.roles".into()])
    };
    for gate in [denying("'dev' in jwt.realm.roles"), forbidding(r#"context.claim_realm.roles.contains("dev")"#)] {
        assert!(!gate.allows(&nested(json!(["/dev"])), "t"));
        assert!(gate.allows(&caller(json!({"realm": {"roles": ["/dev"]}})), "t"));
    }
    let gate = allowing("jwt.realm.roles.contains('admin')");
    assert!(!gate.allows(&nested(json!("not-admin")), "t"));
    assert!(gate.allows(&caller(json!({"realm": {"roles": "not-admin"}})), "t"));
}

#[test]
fn contains_compares_whole_groups() {
    for when in ["jwt.groups", "jwt['groups']", "jwt.?groups.orValue([])", "(has(jwt.groups) ? jwt.groups : [])"] {
        let when = format!("{when}.contains('admin')");
        let (allow, deny) = (allowing(&when), denying(&when));
        let http = checked(Gate::lenient(PLAIN, [json!({"http": {"rules": [when]}})]));
        for (groups, granted, denied) in [
            (json!("admin"), true, true),
            (json!(["admin"]), true, true),
            (json!("not-admin"), false, false),
            (json!(["not-admin"]), false, false),
            (json!("/admin"), false, true),
            (json!("staff admin"), false, true),
            (json!("staff,admin"), false, true),
        ] {
            let who = member(groups.clone());
            assert_eq!((allow.allows(&who, "t"), !deny.allows(&who, "t")), (granted, denied), "{when} on {groups}");
            assert_eq!(http.engine.admit(&who, &REQUEST).outcome == Outcome::Allow, granted, "{when} on {groups}");
        }
    }
    for when in ["jwt.groups[0].contains('admin')", "jwt.groups.exists(g, g.contains('admin'))"] {
        assert!(allowing(when).allows(&member(json!(["not-admin"])), "t"), "{when}");
    }
}
