//! Inputs that are within the stated limits and as large as they can be.

use mcpgate_crds::MAX_ROLES;
use mcpgate_policy::{Arguments, Caller, Environment, Verdict};
use serde_json::{Map, Value, json};

use crate::support::*;

fn joined(count: usize, each: impl Fn(usize) -> String) -> String {
    (0..count).map(each).collect::<Vec<_>>().join(",")
}

fn names(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}{n}")).collect()
}

fn member_of(groups: impl IntoIterator<Item = String>) -> Caller {
    caller(json!({"sub": "a", "groups": Vec::from_iter(groups)}))
}

#[test]
fn too_many_arguments_are_refused_in_every_language() {
    let keys = |count| format!("{{{}}}", joined(count, |n| format!(r#""k{n}":0"#)));
    let (most, too_many, long_name) = (keys(50_000), keys(50_001), format!(r#"{{"{}":0}}"#, "k".repeat(3 << 20)));
    let local = [denying("has(mcp.tool.arguments.force)"), forbidding("context has arg_force")];
    let remote = Gate::new(PLAIN, &["pdp: {url: 'http://pdp', includeArgs: true}"]);
    for gate in local.iter().chain([&remote]) {
        assert_eq!([&too_many, &long_name].map(|it| gate.reason(&alice(), "t", it)), ["too_costly"; 2]);
    }
    assert_eq!(local.each_ref().map(|gate| gate.reason(&alice(), "t", &most)), ["allowed"; 2]);
    let item = remote.item("t", Arguments::Given(Some(&most)));
    assert!(matches!(remote.engine.decide(&alice(), &REQUEST, &item), Verdict::Ask(_)));
    assert_eq!(Gate::new(PLAIN, &[ALLOW_ALL]).reason(&alice(), "t", &too_many), "allowed");
    assert!(remote.call(&alice(), "t", &too_many).reason.limit().unwrap().contains("50,000 arguments"));
}

#[test]
fn too_many_values_are_refused_only_where_they_are_read() {
    for many in [joined(100_001, |_| "0".into()), joined(21_000, |_| "[0]".into())].map(|it| format!("[{it}]")) {
        for gate in [denying("mcp.tool.arguments.x == [1]"), forbidding("context.arg_x == [1]")] {
            for x in [many.clone(), format!(r#"{{"a":{{"b":{many}}}}}"#), json!(many).to_string()] {
                assert_eq!(gate.reason(&alice(), "t", &format!(r#"{{"x":{x}}}"#)), "too_costly");
                assert_eq!(gate.reason(&alice(), "t", &format!(r#"{{"x":[2],"y":{x}}}"#)), "allowed");
            }
        }
        for gate in [
            denying("has(mcp.tool.arguments.x.rows) && mcp.tool.arguments.x.o.force == true"),
            forbidding("context.arg_x has rows && context.arg_x.o.force == true"),
        ] {
            let reason = |o: &str| {
                gate.reason(&alice(), "t", &format!(r#"{{"x":{{"rows":{many},"o":{{"more":{many},{o}}}}}}}"#))
            };
            assert_eq!(
                [r#""force":false"#, r#""f\u006frce":"yes""#, r#""force":false,"Force":true"#].map(reason),
                ["allowed", "denied", "ambiguous_arguments"]
            );
        }
    }
}

#[test]
fn the_limit_on_values_is_for_the_whole_call() {
    let list = vec![0; 60_000];
    let gate = denying("size(mcp.tool.arguments.a) == 1 || size(mcp.tool.arguments.b) == 1");
    let reason = |arguments: Value| gate.reason(&alice(), "t", &arguments.to_string());
    assert_eq!([json!({"a": list, "b": []}), json!({"a": list, "b": list})].map(reason), ["allowed", "too_costly"]);
}

#[test]
fn a_large_string_may_be_read_or_passed_over() {
    let text = format!("{}\n", "a".repeat(99)).repeat(20_000);
    let arguments = json!({"text": text, "o": {"text": text, "force": false}}).to_string();
    for gate in [
        denying("mcp.tool.arguments.o.force || mcp.tool.arguments.text.startsWith('x')"),
        forbidding(r#"context.arg_o.force || context.arg_text like "x*""#),
    ] {
        assert_eq!(gate.reason(&alice(), "t", &arguments), "allowed");
    }
}

/// The step limit counts the work: a condition that walked the caller's groups would run past it.
#[test]
fn a_condition_for_each_of_many_groups_is_within_the_step_limit() {
    const COUNT: usize = 120;
    let others = || names("other", 40_000).into_iter();
    let (outside, inside) = (member_of(others()), member_of(others().chain([format!("/g{}", COUNT - 1)])));
    let cel = [
        "'G' in jwt.groups",
        "jwt.groups.contains('G')",
        "jwt.groups.exists(g, g == 'G')",
        "'G' in jwt.?groups.orValue([])",
    ];
    let cedar = [
        r#"principal in Group::"G""#,
        r#"principal has claim_groups && principal.claim_groups.contains("G")"#,
        r#"context.claim_groups.containsAny(["G", "x"])"#,
    ];
    let each = |form: &str| {
        names("g", COUNT)
            .iter()
            .map(|it| form.replace("G\"", &format!("{it}\"")).replace("G'", &format!("{it}'")))
            .collect::<Vec<_>>()
    };
    let cel = cel.map(|form| {
        let rules = each(form).into_iter().map(|when| rule("deny", &when)["rules"][0].clone());
        json!({"rules": rules.collect::<Vec<_>>()})
    });
    let cedar = cedar.map(|form| {
        let forbids = each(form).into_iter().map(|it| format!("forbid(principal, action, resource) when {{ {it} }};"));
        json!({"cedar": {"policies": [forbids.collect::<String>()]}})
    });
    for (n, policy) in cel.into_iter().chain(cedar).enumerate() {
        let gate = checked(Gate::lenient(PLAIN, [yaml(ALLOW_ALL), policy]));
        assert_eq!([&outside, &inside].map(|who| gate.reason(who, "t", "{}")), ["allowed", "denied"], "{n}");
    }
}

#[test]
fn a_shortcut_for_a_claim_agrees_with_the_interpreter() {
    let values = ["a", "/a", "//a", "A", "b"].map(|name| {
        let long = [names("g", 20), vec![name.into()]].concat();
        [json!(name), json!([name]), json!([name, 1]), json!(long), json!({name: 1}), json!(null)]
    });
    for form in ["W in C", "C.contains(W)", "C.exists(g, W == g)", "C == W", "!(W in C)", "C != W"] {
        for (claim, wanted) in [("groups", "'a'"), ("groups", "'/a'"), ("groups", "'//a'"), ("tags", "'a'")] {
            let form = form.replace('C', &format!("jwt.{claim}"));
            let (short, long) = (form.replace('W', wanted), form.replace('W', &format!("({wanted} + '')")));
            for [short, long] in [[allowing(&short), allowing(&long)], [denying(&short), denying(&long)]] {
                for value in values.iter().flatten() {
                    let who = caller(json!({"sub": "s", claim: value}));
                    assert_eq!(short.reason(&who, "t", "{}"), long.reason(&who, "t", "{}"), "{form} {wanted} {value}");
                }
            }
        }
    }
}

#[test]
fn a_rule_may_have_very_many_subjects() {
    let with = |group: &str| member_of(names("other-group-with-a-long-name-", 899).into_iter().chain([group.into()]));
    let callers = ["g99999", "/G99999", "/g99999", "g100000"].map(with);
    let reasons = |policies: Vec<Value>| {
        let gate = checked(Gate::lenient(PLAIN, policies));
        callers.each_ref().map(|who| gate.reason(who, "t", "{}"))
    };
    let rules = |effect| json!([{"effect": effect, "subjects": names("group:g", 100_000), "tools": ["*"]}]);
    let only_exact = ["allowed", "no_allow", "no_allow", "no_allow"];
    assert_eq!(reasons(vec![json!({"rules": rules("allow")})]), only_exact);
    assert_eq!(
        reasons(vec![yaml(ALLOW_ALL), json!({"rules": rules("deny")})]),
        ["denied", "denied", "denied", "allowed"]
    );
    let mapping: Map<_, _> =
        (100_000 - MAX_ROLES..100_000).map(|n| (format!("g{n}"), format!("r{n}").into())).collect();
    let subjects: Vec<_> = mapping.values().map(|role| format!("role:{}", role.as_str().unwrap())).collect();
    let deny = json!({"effect": "deny", "subjects": subjects, "tools": ["*"]});
    let by_role = json!({"roles": {"claim": "groups", "mapping": mapping}, "rules": [deny]});
    assert_eq!(reasons(vec![yaml(ALLOW_ALL), by_role]), ["denied", "allowed", "denied", "allowed"]);
    let definitions: Vec<_> = mapping.values().map(|name| json!({"name": name})).collect();
    let roles = json!({"claim": "groups", "mapping": mapping, "definitions": definitions});
    assert_eq!(reasons(vec![json!({"roles": roles})]), only_exact);
}

#[test]
fn small_policies_find_their_subjects_among_many_groups() {
    let rules = |subject: &str| {
        let each = |n| json!({"effect": "allow", "subjects": [subject.replace('N', &format!("{n}"))], "tools": ["t"]});
        (0..10).map(each).collect::<Vec<_>>()
    };
    let mapping: Map<_, _> = (0..10).map(|n| (format!("g{n}-x"), format!("r{n}").into())).collect();
    for policy in [
        json!({"rules": rules("group:gN-x")}),
        json!({"rules": rules("group:gN-*")}),
        json!({"rules": rules("role:rN"), "roles": {"claim": "groups", "mapping": mapping}}),
    ] {
        let gate = checked(Gate::lenient(PLAIN, [policy]));
        let lists = |group: &str| gate.lists(&member_of(names("g", 2000).into_iter().chain([group.into()])), "t");
        assert_eq!(["g7-x", "G7-x", "g77-x"].map(lists), [true, false, false]);
    }
}

#[test]
fn routes_that_share_a_path_conflict_only_on_a_shared_host() {
    let route = |name: &str, hosts: &str| {
        let spec = format!("allowUnauthenticated: true, path: /mcp, {hosts} {PLAIN}");
        resource("McpRoute", &format!("team/{name}"), yaml(&spec))
    };
    let mut routes: Vec<_> = (0..2000).map(|n| route(&format!("r{n}"), &format!("hostnames: [h{n}.test],"))).collect();
    routes.extend([route("x", "hostnames: [new.test, h1234.test],"), route("y", "")]);
    let compiled = compiled(&routes, &Environment::Files);
    let errors = errors(&compiled);
    assert_eq!((compiled.held.len(), errors.len()), (2000, 2));
    assert!(errors[0].contains("team/r1234 ") && errors[1].contains("team/r0 "), "{errors:?}");
}
