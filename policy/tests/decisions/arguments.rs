//! Arguments that a lenient server converts to another type.

use mcpgate_policy::{Arguments, Finding, Outcome};
use serde_json::{Value, json};

use crate::support::*;

fn passes(gate: &Gate, x: &Value) -> bool {
    let who = caller(json!({"sub": "a", "n": 5, "ns": [4, 5], "text": "5", "by_id": {"5": true}, "word": "yes"}));
    gate.call(&who, "t", &json!({"x": x}).to_string()).outcome == Outcome::Allow
}

/// In a deny, and negated in an allow, each condition stops the values in `stopped` and none in `passing`. `X` is the
/// argument.
fn check(cel: &[&str], cedar: &[&str], stopped: &Value, passing: &Value) {
    let cel = cel.iter().map(|it| it.replace('X', "mcp.tool.arguments.x"));
    let cedar = cedar.iter().map(|it| it.replace('X', "context.arg_x"));
    let cel = cel.map(|it| ([denying(&it), allowing(&format!("!({it})"))], it));
    let cedar = cedar.map(|it| {
        let unless = format!("permit(principal, action, resource) unless {{ {it} }};");
        ([forbidding(&it), cedar_gate(PLAIN, &unless, json!([]))], it)
    });
    for (gates, condition) in cel.chain(cedar) {
        for gate in &gates {
            assert!(
                gate.lists(&caller(json!({"n": 5, "ns": [], "text": "", "by_id": {}, "word": ""})), "t"),
                "{condition}"
            );
            stopped.as_array().unwrap().iter().for_each(|x| assert!(!passes(gate, x), "{condition} lets {x} pass"));
            passing.as_array().unwrap().iter().for_each(|x| assert!(passes(gate, x), "{condition} stops {x}"));
        }
    }
}

#[test]
fn every_spelling_of_true_is_true() {
    check(
        &[
            "has(X) && X == true",
            "true == X",
            "!(X != true)",
            "(X != true) == false",
            "X in [true]",
            "[true].contains(X)",
            "[X] == [true]",
            "{'k': X} == {'k': true}",
            "[X].exists(v, v == true)",
            "[mcp].exists(m, m.tool.arguments.x == true)",
            "mcp.?tool.?arguments.?x.orValue(false) == true",
            "mcp.tool.arguments[?'x'] == optional.of(true)",
            "mcp.tool.arguments.exists(k, mcp.tool.arguments[k] == true)",
            "(X == true ? 1 : 0) > 0",
            "X == true ? jwt.n == 5 : jwt.n == 6",
            "dyn(X) == true",
            "type(X) == bool && X",
            "type(X) in [bool] && X == true",
        ],
        &[
            "context has arg_x && X == true",
            "resource has arg_x && true == resource[\"arg_x\"]",
            "context has arg_x && !(X != true)",
            "context has arg_x && [true].contains(X)",
            "context has arg_x && [X].containsAny([true])",
            "context has arg_x && {\"a \\\"b\": X} == {\"a \\\"b\": true}",
            "context has arg_x && (if X == true then 1 else 0) > 0",
            "(if context has arg_x then X else false) == true",
        ],
        &json!([true, "true", "True", "TRUE", "yes", "on", "1", "t", "y", "Y", " true ", 1, 1.0, "1.0", "\"TRUE\""]),
        &json!([false, "false", "no", "0", 0, null, "", "truest", 2, [], {}]),
    );
    check(
        &["X == false"],
        &["X == false"],
        &json!([false, "False", "off", "n", "f", 0, -0.0]),
        &json!([true, 1, "on"]),
    );
}

#[test]
fn a_string_may_hold_a_scalar_as_json() {
    let stopped = json!(["true", "\"1\"", " \"\\u0031\" "]);
    check(&["X == 1"], &["X == 1"], &stopped, &json!(["false", "\"2\"", "\"1", "\""]));
}

#[test]
fn every_spelling_of_a_number_is_that_number() {
    check(
        &[
            "X == 5",
            "5.0 == X",
            "X == 5u",
            "X in [4, 5]",
            "X == jwt.n",
            "X in jwt.ns",
            "jwt.ns.contains(X)",
            "jwt.ns.exists(n, n == X)",
        ],
        &[
            "X == 5",
            "[4, 5].contains(X)",
            "X == principal.claim_n",
            "context.claim_ns.containsAll([X])",
            r#"X == decimal("5.00")"#,
        ],
        &json!([5, 5.0, "5", " 5 ", "5\n", "5.0", "+5", "05", "0_5", "5.", "0.5e1", "0x5", "５"]),
        &json!([6, "6", "5.1", "five", "5 5", "", true, "nan", [5]]),
    );
    check(&["X == 1000"], &["X == 1000"], &json!(["1_000", "1e3"]), &json!(["1,000"]));
    check(&["X == -5"], &["X == -5"], &json!(["-5", "-05", "0-5"]), &json!(["5"]));
    check(&["X == 1"], &["X == 1"], &json!([true]), &json!([false, "yes"]));
    check(&["X == 2.5"], &[r#"X == decimal("2.5")"#], &json!(["2.50"]), &json!(["2", 2]));
    check(&["X == 9007199254740993"], &[], &json!(["9007199254740993"]), &json!(["9007199254740992"]));
    check(&["{5: true}[?X].orValue(false)", "X in {5: 0}"], &[], &json!([5, "5"]), &json!([6, "6"]));
    check(&["[false, true][?X].orValue(false)"], &[], &json!([1, "1", true]), &json!([0, "0", 7]));
}

#[test]
fn a_number_or_boolean_may_become_text() {
    check(
        &[
            "X == '5'",
            "X == jwt.text",
            "X in jwt.by_id",
            "jwt.by_id[?X].orValue(false)",
            "jwt.?by_id[X].orValue(false)",
        ],
        &[r#"X == "5""#, "X == principal.claim_text"],
        &json!(["5", 5]),
        &json!(["05", "5.0", " 5", 6]),
    );
    check(&["X == 'true'"], &[r#"X == "true""#], &json!([true]), &json!(["True", "yes", 1]));
    check(&["X == '007'"], &[r#"X == "007""#], &json!(["007"]), &json!([7]));
}

#[test]
fn only_arguments_are_converted() {
    check(&["X == jwt.word"], &["X == principal.claim_word"], &json!(["yes"]), &json!([true, 1]));
    check(&["X == 1 && jwt.text == 5"], &["X == 1 && principal.claim_text == 5"], &json!([]), &json!([1, "1"]));
}

#[test]
fn an_ordering_or_a_bare_argument_of_another_type_fails() {
    check(&["X > 4", "4 < X", "X + 1 > 5"], &["X > 4", "4 < X"], &json!([5, "5", "3", true]), &json!([4]));
    check(&["X"], &["X"], &json!([true, "true", 1]), &json!([false]));
    check(&["type(X) == int && X > 4"], &[], &json!([5, "5"]), &json!([4, "4", "many", true]));
    check(&["type(X) != string"], &[], &json!([5, true]), &json!(["5", "true", "[]"]));
}

#[test]
fn entries_of_lists_and_maps_are_converted() {
    check(
        &["5 in X", "X.exists(v, v == 5)", "!X.all(v, v != 5)", "size(X.filter(v, v == 5)) > 0", "5 in X.map(v, v)"],
        &["X.contains(5)", "X.containsAny([5, 7])", "X.containsAll([5])", "[5].containsAny(X)"],
        &json!([[5], [4, "5"], ["a", " 5.0"], "[5]"]),
        &json!([[], [4, "6"], ["a"]]),
    );
    check(
        &["X.o.force == true", "X['o'] == {'force': true}", "X.?o.?force.orValue(false) == true"],
        &["X.o.force == true", "X.o == {force: true}"],
        &json!([{"o": {"force": "yes"}}, {"o": "{\"force\": 1}"}]),
        &json!([{"o": {"force": "no"}}]),
    );
}

#[test]
fn json_in_a_string_is_parsed() {
    let deep = format!("{}{}", "[".repeat(200), "]".repeat(200));
    check(
        &["X == ['a', 5]", "X in [['a', 5]]"],
        &[r#"X == ["a", 5]"#],
        &json!([r#"["a",5]"#, r#" [ "\u0061", "5" ] "#, "[NaN]", deep]),
        &json!([r#"["a"]"#, "[draft]", "[", "a"]),
    );
    check(&["X == []"], &["X == []"], &json!(["[]"]), &json!(["{}", ""]));
    check(&["X == {'k': 1}"], &["X == {k: 1}"], &json!([r#"{"k":1}"#, r#"{"k":0,"k":1}"#]), &json!([r#"{"k":2}"#]));
    let present = ["context has arg_x_present && X.k"];
    check(&[], &present, &json!([{"k": true}, r#"{"k":true}"#]), &json!([{"k": false}, "text", "{a}", 1]));
    check(&["X == null"], &[], &json!([null, "null"]), &json!(["Null", "", 0]));
    check(&["type(X) == list && 'a' in X"], &[], &json!([["a"], r#"["a"]"#]), &json!([["b"], "a"]));
}

#[test]
fn each_comparison_is_read_both_ways_whatever_the_others_are() {
    check(
        &["X[0].force == true && X[0].dry != true", "X.exists(v, v.force == true && v.dry != true)"],
        &[],
        &json!([[{"force": "true", "dry": "y"}]]),
        &json!([[{"force": "true", "dry": true}]]),
    );
    let (stopped, passing) = (json!([{"force": "true", "dry": "y"}]), json!([{"force": "true", "dry": true}]));
    check(&[], &["X.force == true && X.dry != true"], &stopped, &passing);
    // Neither reading of one comparison stops this.
    check(&["X == true ? jwt.n == 6 : jwt.n == 7"], &["if X == true then false else false"], &json!([]), &json!([1]));
}

#[test]
fn converting_never_grants() {
    for gate in [allowing("mcp.tool.arguments.x == 5"), permitting("context.arg_x == 5")] {
        assert_eq!([json!(5), json!("5")].map(|x| passes(&gate, &x)), [true, false]);
    }
}

#[test]
fn too_many_readings_are_refused() {
    let terms: Vec<_> = (0..10).map(|n| format!("(mcp.tool.arguments.x[{n}] == 1 ? 1 : 0)")).collect();
    let gate = denying(&format!("{} > 10", terms.join(" + ")));
    let reason = |x: Value| gate.reason(&alice(), "t", &json!({"x": vec![x; 10]}).to_string());
    assert_eq!([reason(json!(1)), reason(json!("1"))], ["allowed", "too_costly"]);
}

#[test]
fn large_honest_arguments_stay_within_the_limits() {
    let names: Vec<_> = (0..2000).map(|n| format!("name-{n}")).collect();
    let others: Vec<_> = (0..2000).map(|n| format!("other-{n}")).collect();
    check(&[], &[&format!("X.containsAny({})", json!(others))], &json!([]), &json!([names]));
    check(&["X.exists(v, v == 0)"], &[], &json!([]), &json!([vec![1; 30_000]]));
    check(&["X == null || X == true"], &[], &json!([]), &json!(["x".repeat(8 << 20)]));
}

#[test]
fn selecting_from_an_argument_that_is_no_map_fails() {
    let stopped = json!([{"force": true}, "{\"force\":true}", "text", 1, true, [["force", true]]]);
    check(
        &[
            "mcp.tool.arguments.?x.?force.orValue(false)",
            "X[?'force'].orValue(false)",
            "mcp.tool.arguments.?x['force'].orValue(false)",
            "X[?('for' + 'ce')].orValue(false)",
            "[X].exists(o, o.?force.hasValue())",
            "optional.of(X).?force.orValue(false)",
        ],
        &["context has arg_x.force", "context has arg_x && X has force"],
        &stopped,
        &json!([{}, {"other": 1}, null]),
    );
    check(
        &["has(X.force)", "has(mcp.tool.arguments.?x.force)", "mcp.tool.arguments.?x.force.orValue(false)"],
        &[],
        &stopped,
        &json!([{}]),
    );
    check(&["'force' in X"], &[], &json!([{"force": 1}, "{\"force\":1}", 1]), &json!([{}, []]));
    check(&["X[?0].orValue('') == 'a'"], &[], &json!([["a"], "[\"a\"]"]), &json!([[], ["b"], null]));
    assert!(denying("mcp.tool.arguments.?x.?force.orValue(false)").allows(&alice(), "t"));
    assert!(denying("jwt.?org.?tier.hasValue()").allows(&alice(), "t"), "claims are not parsed by anyone");
}

#[test]
fn explaining_agrees() {
    for gate in [denying("mcp.tool.arguments.x == true"), forbidding("context.arg_x == true")] {
        let item = gate.item("t", Arguments::Given(Some(r#"{"x":"yes"}"#)));
        assert_eq!(gate.engine.explain(&alice(), &REQUEST, &item).last().unwrap().finding, Finding::Matched);
        assert_eq!(gate.decide(&alice(), &REQUEST, &item).reason.as_str(), "denied");
    }
}

#[test]
fn any_cedar_expression_can_be_compared_with_an_argument() {
    for operand in [
        &format!("{}5", "0 + ".repeat(5)),
        "-(-5)",
        "(-9223372036854775808 + 9223372036854775807) * -5",
        r#"{"if": 5, "a\n\\ é": 1}["if"]"#,
        r#"(if "a*\"" like "a\*\"*" && !(context has "a b") && principal is Client then 5 else 6)"#,
        r#"(if ip("10.0.0.1").isInRange(ip("10.0.0.0/8")) && [].isEmpty() && context has claim_by_id then 5 else 6)"#,
        r#"(if principal is Client in Group::"a\"b" || resource.hasTag("x") then 6 else 5)"#,
        r#"duration("5s").toSeconds()"#,
    ] {
        let gate = forbidding(&format!("context.arg_x == {operand}"));
        assert_eq!([json!("5"), json!("6")].map(|x| passes(&gate, &x)), [false, true], "{operand}");
    }
}

#[test]
fn a_cedar_operand_of_any_depth_never_skips_the_conversion() {
    for depth in (0..190).step_by(9) {
        let gate = forbidding(&format!("context.arg_x == {}5", "0 + ".repeat(depth)));
        assert!(!passes(&gate, &json!("5")), "{depth}");
    }
}

#[test]
fn json_in_a_string_also_has_the_size_of_its_value() {
    check(
        &["size(X) < 2", "X.size() <= 1", "[X].exists(v, size(v) < 2)", "size(mcp.tool.arguments.?x.orValue([])) < 2"],
        &[],
        &json!([[], "é", "[]", " [ \"a\" ] ", "{}", r#"{"a":1,"\u0061":2}"#, "null", "[NaN]", 5]),
        &json!([[1, 2], {"a": 1, "b": 2}, "[1,2]", r#"{"a":1,"b":2}"#, "[draft]", "[NaN or not]", "text"]),
    );
    check(&["size(string(X)) == 0", "size(X.trim()) == 0"], &[], &json!([""]), &json!(["{}", "[]"]));
    check(&["size(bytes(X)) > 2"], &[], &json!(["abc"]), &json!(["[]"]));
    check(&["size(X) > 9000000"], &[], &json!([]), &json!([json!(vec!["a".repeat(20); 100_001]).to_string()]));
}

#[test]
fn a_field_of_a_value_that_cedar_cannot_hold_fails() {
    let stopped = json!([{"o": {"force": 1}}, {"o": 1e30}, {"o": u64::MAX}, 1e30]);
    check(&[], &["X has o.force", "X has o && X.o has force"], &stopped, &json!([{"o": {}}, {"n": 1e30}]));
    let deep = (0..32).fold(json!({"force": true}), |inner, _| json!({"k": inner}));
    assert!(!passes(&forbidding(&format!("context.arg_x{} has force", ".k".repeat(32))), &deep));
    let who = caller(json!({"sub": "a", "n": 1e30}));
    assert_eq!(forbidding("principal.claim_n has k").reason(&who, "t", "{}"), "evaluation_error");
}

#[test]
fn a_long_chain_of_cedar_comparisons_is_not_nesting() {
    let chain = |operator: &str, glue: &str| {
        (1..=12).map(|n| format!("context.arg_x {operator} {n}")).collect::<Vec<_>>().join(glue)
    };
    let choice = format!("(if {} then 1 else 0) == 1", chain("==", " then 1 else if "));
    let (any, none) = (chain("==", " || "), chain("!=", " && "));
    for condition in
        [format!("({any}) == true"), format!("[{none}].contains(false)"), format!("!({none})"), any, choice]
    {
        let gate = forbidding(&condition);
        assert_eq!([json!(12), json!("12"), json!(13)].map(|x| passes(&gate, &x)), [false, false, true], "{condition}");
    }
}
