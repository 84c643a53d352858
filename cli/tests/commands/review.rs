//! `explain`, `test`, `matrix` and `diff`.

use std::fs;

use serde_json::{Value, json};

use crate::{backend::Backend, support::*};

/// An issuer, the route `default/r` and one policy, whose spec is YAML without its braces.
fn resources(issuer: Value, url: &str, policy: &str) -> [Value; 3] {
    let route = json!({"path": "/mcp", "authRefs": [{"name": "i"}], "backends": [{"name": "b", "url": url}]});
    let policy = yaml_serde::from_str(&format!("{{{policy}}}")).unwrap();
    [resource("McpJwtAuth", "i", issuer), resource("McpRoute", "r", route), resource("McpAuthPolicy", "p", policy)]
}

fn write(folder: &Folder, name: &str, policy: &str) {
    folder.write_all(name, &resources(json!({"issuer": "https://id.example"}), "http://127.0.0.1:1", policy));
}

fn with_policy(policy: &str) -> Folder {
    let folder = Folder::new();
    write(&folder, "p.json", policy);
    folder
}

#[test]
fn explain_shows_the_deciding_rule_and_where_each_other_fails() {
    let folder = with_policy(
        "rules: [{name: readers, effect: allow, subjects: ['group:a'], tools: ['*'], modes: [read]},
                 {effect: allow, subjects: ['*'], tools: [sum], when: 'mcp.tool.arguments.a == 1'}]",
    );
    let explain = |flags: &str| {
        folder.run(&format!(r#"explain -f p.json --route default/r --claims {{"groups":["a"]}} {flags}"#), &[])
    };
    explain("--tool get --mode read").exits(0).says("allow: ").says("(readers in default/p)");
    explain("--tool get").exits(1).says("readers  allow  no match: modes").says("allow  no match: tools");
    explain("--tool sum").exits(1).says("error in when: No such key: a").says("The item is listed");
    let report = explain(r#"--tool sum --args {"a":1} -o json"#).exits(0).json();
    assert_eq!(
        [&report["decision"], &report["rule"], &report["rules"][0]["failedField"]],
        ["allow", "rules[1]", "modes"]
    );
    explain(r#"--tool sum --args {"a":2,"a":1}"#).exits(2).says("duplicate key");
    folder
        .run(r#"explain -f p.json --claims {"iss":"x","groups":["a"]} --tool get --mode read"#, &[])
        .exits(1)
        .says("iss names none");
    explain("--tool a --prompt b").exits(2);
    explain("").exits(2).says("give --tool");
    folder.run("explain -f p.json --route default/rr --tool a", &[]).exits(2).says("did you mean `default/r`");
}

#[test]
fn explain_says_when_a_decision_point_would_have_to_be_asked() {
    let folder =
        with_policy("pdp: {url: 'http://127.0.0.1:1'}, rules: [{effect: deny, subjects: ['*'], tools: [never]}]");
    let explain = |flags: &str| folder.run(&format!("explain -f p.json --claims {{}} {flags}"), &[]);
    explain("--tool t").exits(1).says("undecided: a decision point would have to be asked");
    assert_eq!(explain("--tool t -o json").json()["reason"], "pdp_required");
    explain("--tool t --pdp allow").exits(0);
    explain("--tool never --pdp allow").exits(1).says("a deny matches");
}

#[test]
fn explain_says_why_a_token_is_not_accepted() {
    let folder = Folder::new();
    folder.write_all(
        "p.json",
        &resources(folder.issuer(), "http://127.0.0.1:1", "rules: [{effect: allow, subjects: ['*'], tools: [t]}]"),
    );
    let explain = |token: &str| folder.run("explain -f p.json --tool t --token", &[token]);
    explain(&folder.token(&json!({}))).exits(0);
    for (claims, cause) in
        [(json!({"exp": 1}), "expired"), (json!({"aud": "other"}), "aud"), (json!({"iss": "other"}), "issuer")]
    {
        let token = folder.token(&claims);
        assert!(!explain(&token).exits(1).says("the token is not accepted").says(cause).out.contains(&token));
    }
    explain(&Folder::new().token(&json!({}))).exits(1).says("the token is not accepted");
}

#[test]
fn test_reports_failures_junit_and_the_rules_that_no_test_reached() {
    let folder = with_policy(
        "rules: [{effect: allow, subjects: ['*'], tools: [a]}, {name: idle, effect: allow, subjects: ['*'], tools: [z]}]",
    );
    let suite =
        "tests:\n- {claims: {}, tool: a, expect: allow}\n- {name: '<b> & \"c\"', claims: {}, tool: b, expect: allow}\n";
    let output = folder.write("t.yaml", suite).run("test t.yaml -f p.json --junit out.xml", &[]).exits(1);
    output
        .says("t.yaml:3:3: FAIL <b> & \"c\": expected allow, got deny")
        .says("no test reaches rules[1] (idle) of default/p")
        .says("1 passed, 1 failed");
    let junit = fs::read_to_string(folder.path("out.xml")).unwrap();
    assert!(
        junit.contains(r#"tests="2" failures="1""#)
            && junit.contains(r#"name="&#60;b&#62; &#38; &#34;c&#34;"><failure"#),
        "{junit}"
    );

    folder.write("t.yaml", "tests: [{claims: {}, tool: a, expect: allow}]");
    assert_eq!(folder.run("test -f p.json t.yaml -o json", &[]).exits(0).json()["unreached"][0]["rule"], "idle");
    folder.run("test t.yaml -f p.json --fail-on-unreached", &[]).exits(1);
    for (suite, code, message) in [
        ("tests: [{claims: {}, tool: a, expect: allow, listed: false}]", 1, "not to be listed"),
        ("tests: [{claims: {}, tool: a, expect: allow, rule: idle}]", 1, "expected idle to decide"),
        ("tests:\n- {tool: a, expect: deny, argumets: {}}", 2, "t.yaml:2:27: tests[0].argumets: unknown field"),
        ("callers: {ann: {}}\ntests: [{caller: an, tool: a, expect: deny}]", 2, "did you mean `ann`"),
        ("version: 2\ntests: []", 2, "reads version 1"),
        ("tests: []", 2, "there are no tests"),
    ] {
        folder.write("t.yaml", suite).run("test t.yaml -f p.json", &[]).exits(code).says(message);
    }
}

#[test]
fn matrix_tells_plain_access_from_access_with_conditions() {
    let folder = with_policy(
        "rules: [{effect: allow, subjects: ['group:a'], tools: [plain, guarded]}, {effect: allow, subjects: ['user:u'], tools: [sum], when: 'mcp.tool.arguments.a == 1'},
                 {effect: deny, subjects: ['*'], tools: [guarded], when: 'has(mcp.tool.arguments.force)'},
                 {effect: allow, subjects: ['group:a'], tools: [push], scopes: [w], stepUp: true}]",
    );
    folder
        .write("tools.yaml", "[plain, guarded, sum, push]")
        .write("callers.yaml", "callers: {ann: {groups: [a], scope: w}}");
    folder.run("matrix -f p.json --catalogue tools.yaml", &[]).exits(0).says(
        "default/r  anyone  group:a  user:u  group:a + scope:w
plain      no      yes      no      yes
guarded    no      args     no      args
sum        no      no       args    no
push       no      scope    no      yes
",
    );
    folder.run("matrix -f p.json --callers callers.yaml -o markdown", &[]).exits(0).says("| `push` | yes |");
}

#[test]
fn names_stay_text_in_every_format() {
    let name = "<script>x</script>|[a](b)`\"\u{1b}[2J\u{9b}\u{202e}\n# h";
    let folder = with_policy(&format!(
        "rules: [{}]",
        json!({"name": name, "effect": "allow", "subjects": [format!("group:{name}")], "tools": ["*"]})
            .to_string()
            .replace('\u{9b}', "\\x9b")
    ));
    write(&folder, "none.json", "");
    folder.write("tools.json", json!({"result": {"tools": [{"name": name}]}}).to_string());
    let matrix = "matrix -f p.json --catalogue tools.json -o";
    for (words, markup) in [
        (format!("{matrix} text"), false),
        (format!("{matrix} json"), false),
        (format!("{matrix} markdown"), true),
        (format!("{matrix} html"), true),
        ("diff none.json p.json --catalogue tools.json".into(), true),
        ("explain -f p.json --claims {} --tool t".into(), false),
    ] {
        let shown = folder.run(&words, &[]).says("script").out;
        assert!(!shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']) && !shown.contains("\n# h"), "{words}: {shown}");
        assert!(!markup || !shown.contains("<script>x"), "{words}: {shown}");
        assert!(
            !markup || words.ends_with("html") || !shown.contains("[a]") && !shown.contains(">|&"),
            "{words}: {shown}"
        );
    }
}

#[test]
fn diff_finds_who_gains_without_being_told_callers_or_tools() {
    let allow = |subject: &str, tools: &str| format!("{{effect: allow, subjects: ['{subject}'], tools: ['{tools}']}}");
    let deny = |subject: &str, tools: &str| allow(subject, tools).replace("allow", "deny");
    let base = allow("group:a", "gh.*");
    for (old, new, gain) in [
        (base.clone(), format!("{base}, {}", allow("user:u", "x")), ("user:u", "x")),
        (base.clone(), allow("group:a", "gh.**"), ("group:a", "gh.*.*")),
        (base.replace('}', ", modes: [read]}"), base.clone(), ("group:a", "gh.* (writing)")),
        (base.replace('}', ", scopes: [s]}"), base.clone(), ("group:a", "gh.*")),
        (format!("{base}, {}", deny("*", "*.delete_*")), base.clone(), ("group:a", "gh.delete_*")),
        (
            format!("{}, {}", allow("user:*@a", "x"), deny("user:tmp*", "x")),
            allow("user:*@a", "x"),
            ("user:*@a + user:tmp*", "x"),
        ),
        (format!("{base}, {}", deny("group:b", "gh.x")), base.clone(), ("group:a + group:b", "gh.x")),
    ] {
        let folder = Folder::new();
        write(&folder, "old.json", &format!("rules: [{old}]"));
        write(&folder, "new.json", &format!("rules: [{new}]"));
        let report = folder.run("diff old.json new.json --fail-on-widening -o json", &[]).exits(1).json();
        assert_eq!([&report["gains"][0]["caller"], &report["gains"][0]["label"]], [gain.0, gain.1], "{report:#}");
        assert_eq!((report["gains"].as_array().unwrap().len(), &report["losses"]), (1, &json!([])), "{report:#}");
        folder.run("diff new.json old.json --fail-on-widening", &[]).exits(0).says("### Lost");
        folder.run("diff old.json new.json", &[]).exits(0).says("**Access widens.**");
    }
}

#[test]
fn diff_says_what_it_could_not_compare() {
    let cel = |effect: &str, limit: u8| {
        format!("rules: [{{effect: {effect}, subjects: ['*'], tools: [t], when: 'jwt.level > {limit}'}}]")
    };
    for (old, new, code, message) in [
        (
            cel("allow", 5),
            cel("allow", 1),
            1,
            "which has a CEL condition, is new or changed. **This may widen access.**",
        ),
        (String::new(), cel("deny", 1), 0, "which has a CEL condition, is new or changed.\n"),
        (
            String::new(),
            "cedar: {policies: ['permit(principal, action, resource) when { context.claim_x };']}".into(),
            1,
            "cedar.policies",
        ),
        ("pdp: {url: 'http://a'}".into(), "pdp: {url: 'http://b'}".into(), 1, "was not asked"),
        ("http: {rules: ['true']}".into(), String::new(), 1, "the http part of p is gone"),
        (cel("allow", 5), cel("allow", 5), 0, "No one was found to gain access"),
    ] {
        let folder = with_policy(&new);
        write(&folder, "old.json", &old);
        folder.run("diff old.json p.json --fail-on-widening", &[]).exits(code).says(message);
    }
}

#[test]
fn diff_does_not_vouch_for_a_plain_change_beside_a_condition_that_it_cannot_try() {
    let guarded = "{effect: allow, subjects: ['*'], when: 'jwt.level > 5'}";
    let folder = with_policy(&format!("rules: [{guarded}]"));
    write(&folder, "old.json", &format!("rules: [{guarded}, {{effect: deny, subjects: ['*'], tools: [t]}}]"));
    folder.run("diff old.json p.json --fail-on-widening", &[]).exits(1).says("Access may widen");
    folder.run("diff p.json old.json --fail-on-widening", &[]).exits(0);
}

#[test]
fn diff_replays_the_gateways_own_audit_log() {
    let (folder, backend) = (Folder::new(), Backend::start());
    for (file, tools) in [("old.json", "[kept, lost]"), ("new.json", "[kept, gained]")] {
        let policy = format!("rules: [{{effect: allow, subjects: ['group:dev'], tools: {tools}}}]");
        folder.write_all(file, &resources(folder.issuer(), &format!("{}/b", backend.url), &policy));
    }
    let mut gateway = folder.serve("-f old.json --audit-log audit.jsonl --audit-outcomes");
    for (sub, tools) in [("ann", &["kept", "lost", "lost", "gained"][..]), ("stranger", &["lost"])] {
        let client = gateway.connect("/mcp", Some(&folder.token(&json!({"sub": sub, "groups": ["dev"]}))));
        tools.iter().for_each(|tool| assert_eq!(client.uses("tool", tool, &json!({})), *tool != "gained"));
    }
    gateway.signal("TERM");
    gateway.child.wait().unwrap();
    folder.write("callers.yaml", "callers: {ann: {sub: ann, groups: [dev]}}");
    let output = folder
        .run("diff old.json new.json --audit-log audit.jsonl --callers callers.yaml", &[])
        .exits(0)
        .says("4 records replayed, 3 decided otherwise")
        .says("`ann` | `lost` | 2 | allow | deny |")
        .says("`ann` | `gained` | 1 | deny | allow |")
        .says("1 line of the audit log: the policies read claims that records do not hold");
    assert!(!output.out.contains("not audit records"), "{}", output.out);
}
