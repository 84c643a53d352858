//! `cedar`.

use mcpgate_policy::{Arguments, Caller, Item, Outcome, Position};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn the_request_has_the_documented_entities_and_attributes() {
    let who = caller(json!({"sub": "a\"b", "groups": ["dev"], "n": 3.0, "o": {"k": [1, null]}, "null": null}));
    let arguments =
        Arguments::Given(Some(r#"{"whole":1.0,"part":-0.5,"list":["a"],"o":{"k":true},"none":null,"s":"x"}"#));
    for condition in [
        r#"principal == Client::"a\"b" && principal in Group::"dev" && !(principal in Group::"ops")"#,
        r#"action == Action::"call_tool" && resource == Tool::"t" && resource in MCP::"main" && resource in Namespace::"team""#,
        "principal.claim_n == 3 && context.claim_o.k == [1] && !(principal has claim_null) && context has claim_o.k",
        r#"resource.arg_whole == 1 && context.arg_part == decimal("-0.5") && context.arg_list.contains("a") && resource.arg_o.k"#,
        "context.arg_list_present && resource.arg_o_present && !(context has arg_s_present) && !(context has arg_none)",
        r#"resource.name == "t" && resource.feature == "tool" && resource.operation == "call" && resource.target == "files""#,
        r#"resource.readOnlyHint && resource.mode == "read" && !(resource has destructiveHint) && !(resource has uri)"#,
        r#"if principal is Client in Group::"dev" then resource.arg_s like "x*" else context.absent"#,
    ] {
        let gate = permitting(condition);
        let item = Item { annotations: Some(r#"{"readOnlyHint":true}"#), ..gate.item("t", arguments) };
        let outcome = gate.decide(&who, &REQUEST, &item).outcome;
        assert_eq!(outcome, Outcome::Allow, "{condition}: {:?}", gate.engine.explain(&who, &REQUEST, &item));
    }
    assert!(permitting("true").allows(&Caller::anonymous(), "t"));
    assert!(!permitting("principal is Client").allows(&Caller::anonymous(), "t"));
}

#[test]
fn one_string_holds_several_statements_and_each_has_a_name() {
    let text = r#"permit(principal, action in [Action::"get_prompt", Action::"read_resource"], resource);
        @id("no-secrets") forbid(principal, action, resource == Resource::"file:///secret");"#;
    let gate = cedar_gate(PLAIN, text, json!([]));
    assert_eq!(
        gate.allowed(&alice(), "t, prompt t, resource file:///a, resource FILE:///%73ecret"),
        "prompt t, resource file:///a"
    );
    assert_eq!(gate.call(&alice(), "resource file:///secret?", "{}").rule.as_deref(), Some("no-secrets"));
    assert_eq!(gate.call(&alice(), "prompt t", "{}").rule.as_deref(), Some("cedar.policies[0]#1"));
}

#[test]
fn static_entities_keep_their_attributes_tags_and_parents() {
    let entities = json!([
        {"uid": "Tool::weather", "attrs": {"owner": {"__entity": {"type": "Team", "id": "x"}}, "arg_fixed": 1}, "parents": ["Kit::\"safe\""]},
        {"uid": {"type": "Team", "id": "x"}, "attrs": {"lead": "alice"}, "tags": {"limit": {"__extn": {"fn": "decimal", "arg": "1.5"}}}},
        {"uid": "Group::dev", "parents": ["Group::eng"]},
        {"uid": "Group::eng", "parents": ["Group::staff"]},
        {"uid": "Client::alice", "attrs": {"level": 2}},
    ]);
    let text = r#"permit(principal in Group::"staff", action, resource in Kit::"safe") when {
        resource.owner.lead == principal.claim_sub && principal.level == 2 && resource in MCP::"main" &&
        resource.arg_fixed == 1 && Team::"x".getTag("limit") == decimal("1.5") };"#;
    let gate = cedar_gate(PLAIN, text, entities);
    assert_eq!(gate.reason(&alice(), "weather", r#"{"fixed":2}"#), "allowed");
    assert!(!gate.allows(&alice(), "other") && !gate.allows(&caller(json!({"sub": "alice"})), "weather"));
}

#[test]
fn a_forbid_holds_on_the_backends_own_name_and_keeps_its_exceptions() {
    let names = "gh_drop, db_drop, gh_get";
    for (forbid, expected) in [
        (r#"resource == Tool::"drop")"#, "gh_get"),
        (r#"resource) when { resource.name like "dr*" }"#, "gh_get"),
        (r#"resource in Kit::"risky")"#, "gh_get"),
        (r#"resource) unless { resource == Tool::"gh_get" }"#, "gh_get"),
        (r#"resource) when { resource != Tool::"gh_drop" }"#, "gh_drop"),
    ] {
        let entities = json!([{"uid": "Tool::drop", "parents": ["Kit::risky"]}]);
        let gate = cedar_gate(PREFIXED, &format!("{PERMIT_ALL} forbid(principal, action, {forbid};"), entities);
        assert_eq!(gate.allowed(&alice(), names), expected, "{forbid}");
    }
    let gate = cedar_gate(PREFIXED, r#"permit(principal, action, resource == Tool::"get");"#, json!([]));
    assert!(!gate.allows(&alice(), "gh_get"));
}

#[test]
fn a_forbid_that_fails_to_evaluate_denies() {
    assert_eq!(forbidding("principal.claim_absent == 1").reason(&alice(), "t", "{}"), "evaluation_error");
    assert_eq!(forbidding("principal.claim_absent && false").reason(&alice(), "t", "{}"), "evaluation_error");
    assert_eq!(forbidding("false && principal.claim_absent").reason(&alice(), "t", "{}"), "allowed");
    assert_eq!(permitting("principal.claim_absent || true").reason(&alice(), "t", "{}"), "no_allow");
}

#[test]
fn a_list_shows_what_some_arguments_could_allow() {
    let gate = permitting(r#"resource == Tool::"sum" && resource.arg_level <= principal.claim_clearance"#);
    let cleared = caller(json!({"sub": "a", "clearance": 2}));
    assert!(gate.lists(&cleared, "sum") && !gate.lists(&cleared, "other") && !gate.lists(&alice(), "sum"));
    assert!(permitting("!(context has arg_force)").lists(&alice(), "t"));
    assert!(forbidding("context.arg_force").lists(&alice(), "t"));
    assert!(!forbidding(r#"principal in Group::"dev" || context.arg_force"#).lists(&alice(), "t"));
    assert!(!permitting("context has arg_x").lists(&alice(), "resource r"));
}

#[test]
fn no_value_poses_as_an_entity_or_slips_past_a_forbid() {
    let entity = r#"{"x":{"__entity":{"type":"Client","id":"alice"}}}"#;
    assert_eq!(permitting("context.arg_x == principal").reason(&alice(), "t", entity), "no_allow");
    let gate = forbidding("context has arg_x && context.arg_x > 5");
    for x in ["6", "6.0", "5.5", "1e30", "18446744073709551615", "1e999", "\"6\"", "[6]"] {
        assert_eq!(gate.call(&alice(), "t", &format!(r#"{{"x":{x}}}"#)).outcome, Outcome::Deny, "{x}");
        assert_eq!(gate.reason(&alice(), "t", &format!(r#"{{"x":5,"y":{x}}}"#)), "allowed", "{x}");
    }
    assert_eq!(gate.call(&alice(), "t", r#"{"X":6}"#).outcome, Outcome::Ambiguous);
    let deep = (0..100).fold(json!(1), |inner, _| json!({"k": [inner]}));
    assert!(
        permitting("principal has claim_deep.k").allows(&caller(json!({"sub": "a", "deep": deep, "big": 1e300})), "t")
    );
}

#[test]
fn a_number_with_more_than_four_places_never_rounds_its_way_in() {
    let gate = permitting(r#"context.arg_x.lessThanOrEqual(decimal("2.5"))"#);
    let reasons =
        ["2.49999", "1.23456789", "2.5", "2.50001"].map(|x| gate.reason(&alice(), "t", &format!(r#"{{"x":{x}}}"#)));
    assert_eq!(reasons, ["allowed", "allowed", "allowed", "no_allow"]);
}

#[test]
fn text_that_does_not_compile_is_reported_with_its_position() {
    let compile = |text: &str| Gate::lenient(PLAIN, [json!({"cedar": {"policies": [PERMIT_ALL, text]}})]).compiled;
    let error = &compile("permit(principal, action, resource)\nwhen { 1 + };").diagnostics[0];
    assert_eq!(error.field.to_string(), "spec.cedar.policies[1]");
    assert_eq!(error.position, Some(Position { line: 2, column: 12 }));
    let when = |condition: String| format!("permit(principal, action, resource) when {{ {condition} }};");
    for text in [
        "permit(principal == ?principal, action, resource);".to_owned(),
        when(format!("{}true{}", "(".repeat(20_000), ")".repeat(20_000))),
        when((0..40).fold("true".into(), |x, _| format!(r#"(if {x} then principal else action) is A in A::"a""#))),
        when(format!("{}1 == 1", "1+".repeat(20_000))),
    ] {
        assert_eq!(errors(&compile(&text)).len(), 1);
    }
    assert!(
        permitting(r#"(context has a || true) && !(resource has b) && {k: "(is) has"} has k"#).allows(&alice(), "t")
    );
    assert!(permitting(&format!("{}true", "false || ".repeat(150))).allows(&alice(), "t"));
}

#[test]
fn a_hierarchy_that_would_fill_memory_is_refused() {
    let chain = |length: usize| {
        let entities: Vec<Value> = (0..length)
            .map(|n| json!({"uid": format!("Group::{n}"), "parents": [format!("Group::{}", n + 1)]}))
            .collect();
        errors(
            &Gate::lenient(PLAIN, [json!({"cedar": {"policies": [], "entities": json!(entities).to_string()}})])
                .compiled,
        )
    };
    assert_eq!(chain(32), [""; 0]);
    assert!(chain(33)[0].contains("deeper than 32") && chain(10_000)[0].contains("100000 ancestors"));
}

#[test]
fn a_forbid_reads_what_is_declared_for_either_name() {
    for (name, condition) in ["Tool::drop", "Tool::gh_drop"].into_iter().flat_map(|name| {
        [
            (name, "resource has owner && resource.owner != principal.claim_sub"),
            (name, r#"resource.hasTag("owner") && resource.getTag("owner") != principal.claim_sub"#),
        ]
    }) {
        let entities = json!([{"uid": name, "attrs": {"owner": "alice"}, "tags": {"owner": "alice"}}]);
        let text = format!("{PERMIT_ALL} forbid(principal, action, resource) when {{ {condition} }};");
        let gate = cedar_gate(PREFIXED, &text, entities);
        let reasons = [alice(), caller(json!({"sub": "bob"}))].map(|who| gate.call(&who, "gh_drop", "{}").reason);
        assert_eq!(reasons, [mcpgate_policy::Reason::Allowed, mcpgate_policy::Reason::Denied], "{name} {condition}");
    }
}

#[test]
fn many_groups_and_statements_stay_within_the_budget() {
    let who = caller(json!({"sub": "a", "groups": (2999..3400).map(|n| format!("g{n}")).collect::<Vec<_>>()}));
    let text: String = (0..3000).map(|n| format!(r#"permit(principal in Group::"g{n}", action, resource);"#)).collect();
    assert_eq!(cedar_gate(PLAIN, &text, json!([])).reason(&who, "t", "{}"), "allowed");
    let linked = json!({"uid": "Tool::t", "attrs": {"team": {"__entity": {"type": "Group", "id": "dev"}}}});
    for (scope, entity) in [
        (r#"principal in Group::"all", action, resource)"#, json!({"uid": "Group::dev", "parents": ["Group::all"]})),
        (r#"principal in Group::"all", action, resource)"#, json!({"uid": "Client::alice", "parents": ["Group::all"]})),
        ("principal, action, resource) when { principal in resource.team }", linked),
    ] {
        assert!(cedar_gate(PLAIN, &format!("permit({scope};"), json!([entity])).allows(&alice(), "t"), "{entity}");
    }
}

#[test]
fn no_argument_poses_as_a_marker_of_presence() {
    let gate = permitting("context has arg_x_present");
    assert_eq!(
        [r#"{"x":[]}"#, r#"{"x_present":true}"#].map(|a| gate.reason(&alice(), "t", a)),
        ["allowed", "no_allow"]
    );
    let gate = forbidding("context has arg_x_present && context.arg_x_present");
    assert_eq!(gate.reason(&alice(), "t", r#"{"x_present":true}"#), "evaluation_error");
}
