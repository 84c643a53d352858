//! Several parts and policies on one route: decision points, `http` rules, DryRun and undetermined groups.

use mcpgate_policy::{Arguments, Caller, Outcome, Pending, Request, Verdict};
use serde_json::{Value, json};

use crate::support::*;

const PDP: &str = "pdp: {url: 'http://pdp:9000/'}";
const VETO: &str = "pdp: {url: 'http://veto', grants: false}";
const DENY_T: &str = "rules: [{name: no-t, effect: deny, subjects: ['*'], tools: [t]}]";

fn pending(gate: &Gate, caller: &Caller, name: &str, arguments: Arguments<'_>) -> Pending {
    match gate.engine.decide(caller, &REQUEST, &gate.item(name, arguments)) {
        Verdict::Ask(pending) => pending,
        Verdict::Decided(decision) => panic!("{decision:?}"),
    }
}

#[test]
fn one_deny_in_any_language_beats_an_allow_in_any_other() {
    let allows = [
        ALLOW_ALL,
        "rules: [{effect: allow, subjects: ['*'], when: 'true'}]",
        "roles: {claim: groups, mapping: {dev: all}, definitions: [{name: all}]}",
        "cedar: {policies: ['permit(principal, action, resource);']}",
    ];
    let denies = [
        DENY_T,
        r#"rules: [{effect: deny, subjects: ['*'], when: 'mcp.tool.name == "t"'}]"#,
        r#"cedar: {policies: ['forbid(principal, action, resource == Tool::"t");']}"#,
    ];
    for (allow, deny) in allows.into_iter().flat_map(|allow| denies.map(|deny| (allow, deny))) {
        let gate = Gate::new(PLAIN, &[allow, deny]);
        assert_eq!(gate.allowed(&alice(), "t, u"), "u", "{allow} {deny}");
        assert_eq!(gate.call(&alice(), "t", "{}").policy.as_deref(), Some("team/p1"));
    }
}

#[test]
fn a_decision_point_grants_vetoes_or_fails() {
    for (policies, answers, reason) in [
        (&[PDP][..], &[Some(true)][..], "allowed"),
        (&[PDP], &[Some(false)], "pdp_denied"),
        (&[PDP], &[None], "pdp_failed"),
        (&[PDP], &[], "pdp_failed"),
        (&[ALLOW_ALL, PDP], &[Some(false)], "pdp_denied"),
        (&[ALLOW_ALL, VETO], &[Some(true)], "allowed"),
        (&[ALLOW_ALL, VETO], &[None], "pdp_failed"),
        (&[PDP, VETO], &[Some(true), Some(false)], "pdp_denied"),
    ] {
        let decision = pending(&Gate::new(PLAIN, policies), &alice(), "t", Arguments::Unknown).resolve(answers);
        assert_eq!(decision.reason.as_str(), reason, "{policies:?} {answers:?}");
    }
}

#[test]
fn a_decision_point_is_not_asked_when_it_could_change_nothing() {
    assert_eq!(Gate::new(PLAIN, &[PDP, DENY_T]).reason(&alice(), "t", "{}"), "denied");
    assert_eq!(Gate::new(PLAIN, &[VETO]).reason(&alice(), "t", "{}"), "no_allow");
    let gate = Gate::new(PLAIN, &["pdp: {url: 'http://pdp', includeArgs: true}"]);
    assert_eq!(gate.call(&alice(), "t", r#"{"a":1,"A":2}"#).outcome, Outcome::Ambiguous);
}

#[test]
fn the_question_is_a_porc_document() {
    let who =
        caller(json!({"sub": "u", "roles": ["r"], "groups": ["g"], "scope": "a b", "clearance": "HIGH", "email": "e"}));
    let ask = |options: &str, name: &str, arguments| {
        let gate = Gate::new(PLAIN, &[&format!("pdp: {{url: 'http://pdp:9000/', {options}}}")]);
        let question = pending(&gate, &who, name, arguments).questions()[0].clone();
        assert_eq!(question.pdp.url, "http://pdp:9000/decision");
        String::from_utf8(question.body).unwrap()
    };
    let parsed = |text: String| serde_json::from_str::<Value>(&text).unwrap();
    let arguments = Arguments::Given(Some(r#"{"n":123456789012345678901234567890}"#));
    let standard = json!({
        "principal": {"sub": "u", "roles": ["r"], "groups": ["g"], "scopes": ["a", "b"]},
        "operation": "mcp:prompt:get", "resource": "mrn:mcp:main:prompt:p", "context": {},
    });
    assert_eq!(parsed(ask("", "prompt p", arguments)), standard);
    let mpe = json!({"sub": "u", "mroles": ["r"], "mgroups": ["g"], "scopes": ["a", "b"], "mclearance": "HIGH", "mannotations": {}});
    assert_eq!(parsed(ask("claimMapping: mpe", "t", arguments))["principal"], mpe);
    assert!(
        ask("includeArgs: true", "t", arguments)
            .ends_with(r#""context":{"mcp":{"args":{"n":123456789012345678901234567890}}}}"#)
    );
    let listed = parsed(ask("includeArgs: true, includeOperation: true", "resource FILE:///a", Arguments::Unknown));
    assert_eq!(
        listed["context"],
        json!({"mcp": {"feature": "resource", "operation": "read", "resource_id": "file:///a"}})
    );
}

#[test]
fn a_dry_run_changes_no_answer_and_says_what_it_would_change() {
    let dry = |part: &str| format!("enforcement: DryRun, {part}");
    let outcomes = |gate: &Gate, name| {
        let decision = gate.call(&alice(), name, "{}");
        (decision.outcome, decision.dry_run.map(|other| other.outcome))
    };
    let gate = Gate::new(PLAIN, &[&dry(DENY_T), ALLOW_ALL]);
    assert_eq!(
        [outcomes(&gate, "t"), outcomes(&gate, "u")],
        [(Outcome::Allow, Some(Outcome::Deny)), (Outcome::Allow, None)]
    );
    let gate = Gate::new(PLAIN, &[&dry(ALLOW_ALL), DENY_T]);
    assert_eq!(
        [outcomes(&gate, "t"), outcomes(&gate, "u")],
        [(Outcome::Deny, None), (Outcome::Deny, Some(Outcome::Allow))]
    );
    let gate = Gate::lenient(PLAIN, [yaml(ALLOW_ALL), yaml(&dry("cedar: {policies: [nonsense]}"))]);
    assert_eq!(outcomes(&gate, "t"), (Outcome::Allow, Some(Outcome::Deny)));

    let reading_modes = dry("rules: [{effect: deny, subjects: ['*'], tools: [t], modes: [write]}]");
    let engine = Gate::new(PLAIN, &[ALLOW_ALL, &reading_modes]).engine;
    assert!(engine.needs_annotations(0, "t") && !engine.enforces_annotations());

    let waiting = pending(&Gate::new(PLAIN, &[ALLOW_ALL, &dry(PDP)]), &alice(), "t", Arguments::Unknown);
    assert!(waiting.questions()[0].dry_run);
    assert_eq!(waiting.resolve(&[None]).outcome, Outcome::Allow);
    let admitted = Gate::new(PLAIN, &[&dry("http: {rules: ['false']}")]).engine.admit(&alice(), &REQUEST);
    assert_eq!((admitted.outcome, admitted.dry_run.map(|other| other.outcome)), (Outcome::Allow, Some(Outcome::Deny)));
}

#[test]
fn each_policy_with_http_rules_needs_one_that_is_true() {
    let http = format!("protocol: Http, {PLAIN}");
    let get = r#"http: {rules: ['jwt.absent == 1', 'request.method == "GET"']}"#;
    let never = "http: {rules: ['false']}";
    let guardrail = "scope: Cluster, http: {rules: ['true']}";
    for (route, policies, admitted) in [
        (PLAIN, &[][..], [true, true]),
        (PLAIN, &[get], [true, false]),
        (PLAIN, &[get, never], [false, false]),
        (&http, &[], [false, false]),
        (&http, &[ALLOW_ALL], [false, false]),
        (&http, &[get], [true, false]),
        (&http, &[guardrail], [false, false]),
        (&http, &[guardrail, get], [true, false]),
    ] {
        let engine = Gate::new(route, policies).engine;
        let found = ["GET", "POST"]
            .map(|method| engine.admit(&alice(), &Request { method, ..REQUEST }).outcome == Outcome::Allow);
        assert_eq!(found, admitted, "{route} {policies:?}");
    }
    assert!(!Gate::new(PLAIN, &["http: {rules: ['true']}"]).allows(&alice(), "t"), "http rules grant no item");
}

#[test]
fn groups_that_a_token_only_points_to_match_every_deny_and_no_allow() {
    let overflowing = caller(json!({"sub": "a", "_claim_names": {"groups": "src1"}}));
    let cel = |effect: &str, when: &str| json!({"rules": [{"effect": effect, "subjects": ["*"], "tools": ["t"], "when": when}]});
    let cedar = |text: &str| json!({"cedar": {"policies": [text]}});
    let roles = "roles: {claim: groups, mapping: {x: r}, definitions: [{name: r}]}";
    for deny in [
        yaml("rules: [{effect: deny, subjects: ['group:x'], tools: [t]}]"),
        yaml(&format!("{roles}, rules: [{{effect: deny, subjects: ['role:r'], tools: [t]}}]")),
        cel("deny", "has(jwt.groups) && 'x' in jwt.groups"),
        cel("deny", "jwt.exists(claim, claim == 'groups')"),
        cedar(r#"forbid(principal in Group::"x", action, resource) when { resource.name == "t" };"#),
        cedar(r#"forbid(principal, action, resource == Tool::"t") when { context has claim_groups };"#),
    ] {
        let gate = Gate::lenient(PLAIN, [yaml(ALLOW_ALL), deny.clone()]);
        assert_eq!(
            ["t", "u"].map(|name| gate.reason(&overflowing, name, "{}")),
            ["groups_undetermined", "allowed"],
            "{deny}"
        );
    }
    for allow in [
        yaml("rules: [{effect: allow, subjects: ['group:*'], tools: [t]}]"),
        yaml(roles),
        yaml(PDP),
        cel("allow", "!has(jwt.groups) || !('x' in jwt.groups)"),
        cedar(r#"permit(principal, action, resource) unless { principal in Group::"x" };"#),
    ] {
        assert_eq!(
            Gate::lenient(PLAIN, [allow.clone()]).reason(&overflowing, "t", "{}"),
            "groups_undetermined",
            "{allow}"
        );
    }
}

#[test]
fn groups_that_are_not_strings_match_every_deny_while_the_strings_still_allow() {
    let roles = "roles: {claim: groups, mapping: {x: r}, definitions: [{name: r}]}";
    let cedar = |text: &str| json!({"cedar": {"policies": [text]}});
    let policies = |effect: &str, verb: &str| {
        let crowd =
            (0..9).map(|n| format!("{{effect: {effect}, subjects: ['user:u{n}'], tools: [t]}}, ")).collect::<String>();
        [
            yaml(&format!("rules: [{crowd}{{effect: {effect}, subjects: ['group:x'], tools: [t]}}]")),
            yaml(&format!("{roles}, rules: [{{effect: {effect}, subjects: ['role:r'], tools: [t]}}]")),
            cedar(&format!(r#"{verb}(principal in Group::"x", action, resource);"#)),
            cedar(&format!(r#"{verb}(principal, action, resource) when {{ principal in Group::"x" }};"#)),
        ]
    };
    for odd in [json!(123), json!({"name": "x"})] {
        for deny in policies("deny", "forbid") {
            let gate = Gate::lenient(PLAIN, [yaml(ALLOW_ALL), deny.clone()]);
            let who = caller(json!({"sub": "a", "groups": ["y", odd]}));
            assert_eq!(gate.reason(&who, "t", "{}"), "groups_undetermined", "{deny}");
        }
        for allow in policies("allow", "permit") {
            let gate = Gate::lenient(PLAIN, [allow.clone()]);
            let allowed =
                ["x", "y"].map(|group| gate.allows(&caller(json!({"sub": "a", "groups": [group, odd]})), "t"));
            assert_eq!(allowed, [true, false], "{allow}");
        }
    }
}

#[test]
fn a_decision_point_can_refuse_the_name_behind_a_hash() {
    let (gate, name) = (Gate::new(PREFIXED, &[PDP]), "gh___3fa85f641c2e_secret");
    let resource = |body: &[u8]| serde_json::from_slice::<Value>(body).unwrap()["resource"].clone();
    let ask = |name| pending(&gate, &alice(), name, Arguments::Given(None));
    let asked: Vec<_> = ask(name).questions().iter().map(|question| resource(&question.body)).collect();
    assert_eq!(asked, [format!("mrn:mcp:main:tool:{name}"), "mrn:mcp:main:tool:gh_secret".into()]);
    let answers = [[true, true], [true, false], [false, true]];
    assert_eq!(
        answers.map(|it| ask(name).resolve(&it.map(Some)).reason.as_str()),
        ["allowed", "pdp_denied", "pdp_denied"]
    );
    assert_eq!(ask("gh_secret").questions().len(), 1);
}
