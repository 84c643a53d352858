//! `when`.

use mcpgate_policy::{Arguments, Item, Outcome, Position, Request};
use serde_json::json;

use crate::support::*;

#[test]
fn every_documented_variable_and_function_has_its_value() {
    let headers = [("x-env", "prod"), ("via", "a"), ("via", "b")].map(|(k, v)| (k.to_owned(), v.to_owned())).to_vec();
    let request = Request { headers: &headers, source: Some("::ffff:10.0.0.1".parse().unwrap()), ..REQUEST };
    for when in [
        "jwt.sub == 'alice' && jwt['org'] == 'acme' && 'dev' in jwt.groups && 'org' in jwt && size(jwt) == 4",
        "mcp.method == 'tools/call' && mcp.tool.name == 'get' && mcp.tool.target == 'gh' && mcp.tool.mode == 'read'",
        "!!true && !!!false && --1 == 1 && (true ? 1 : 2) == 1 && !(1 in []) && 'a' < 'b' && 1u == 1",
        "has(mcp.tool) && !has(mcp.prompt) && !has(mcp.resource) && !('prompt' in mcp) && has(mcp.tool.arguments)",
        "mcp.tool.annotations.readOnlyHint && !has(mcp.tool.annotations.title)",
        "request.method == 'POST' && request.path == '/mcp' && request.host == 'localhost'",
        "request.headers['X-Env'] == 'prod' && request.headers.via == 'a, b' && size(request.headers) == 2",
        "route.namespace == 'team' && route.name == 'main' && source.address == '10.0.0.1'",
        "mcp.tool.arguments.n == 1.0 && mcp.tool.arguments.f == 1 && mcp.tool.arguments.f < 2 && mcp.tool.arguments.z == null",
        "mcp.tool.arguments.o.list[1] == 'b' && mcp.tool.arguments.o.list.all(x, x.size() == 1) && has(mcp.tool.arguments.o.list)",
        "mcp.tool.arguments.exists(key, key == 'o') && mcp.tool.arguments.o == {'list': ['a', 'b']}",
        "jwt.scope.split(' ').exists_one(s, s.startsWith('rep')) && jwt.sub.upperAscii().endsWith('ICE') && jwt.sub.contains('lic')",
        "jwt.sub.matches('^a\\\\w+e$') && matches(jwt.org, jwt.org) && jwt.sub.replace('a', 'A').substring(0, 2) == 'Al'",
        "jwt.groups.map(g, g + '!').filter(g, g != '').join(',') == 'dev!' && [2, 1, 2].distinct().sort() == [1, 2]",
        "jwt.?tier.orValue('free') == 'free' && mcp.?prompt.name.orValue('') == '' && has(mcp.tool) && type(jwt.sub) == string",
        "math.greatest(1, 2) == 2 && math.abs(-1) == 1 && ['bb', 'a'].sortBy(s, size(s))[0] == 'a' && int('3') == 3",
        "timestamp('2030-01-01T00:00:00Z') + duration('1h') > timestamp(0) && (jwt.sub == 'alice' ? true : jwt.absent)",
    ] {
        let gate = checked(Gate::lenient(PREFIXED, [rule("allow", when)]));
        let arguments = Arguments::Given(Some(r#"{"n":1,"f":1.0,"z":null,"o":{"list":["a","b"]}}"#));
        let item = Item { annotations: Some(r#"{"readOnlyHint":true}"#), ..gate.item("gh_get", arguments) };
        let outcome = gate.decide(&alice(), &request, &item).outcome;
        assert_eq!(outcome, Outcome::Allow, "{when}: {:?}", gate.engine.explain(&alice(), &request, &item));
    }
}

#[test]
fn a_rule_without_lists_applies_to_the_kinds_that_it_mentions() {
    let all = "t, prompt t, resource t";
    assert_eq!(allowing("jwt.sub == 'alice'").allowed(&alice(), all), all);
    assert_eq!(allowing("mcp.tool.name == 'x' || true").allowed(&alice(), all), "t");
    assert_eq!(
        allowing("mcp.prompt.name == 't' || mcp.resource.name == 't'").allowed(&alice(), all),
        "prompt t, resource t"
    );
    assert_eq!(denying("mcp.tool.name == 't'").allowed(&alice(), all), "prompt t, resource t");
    assert!(allowing("mcp.resource.name == 'file:///a'").allows(&alice(), "resource FILE:///./%61"));
}

#[test]
fn an_error_never_allows_and_always_denies() {
    for when in ["jwt.absent == 1", "jwt.org", "1 / (size(jwt.sub) - 5) == 0", "mcp.tool.arguments.x > 1"] {
        assert_eq!(allowing(when).reason(&alice(), "t", r#"{"x":"text"}"#), "no_allow", "{when}");
        assert_eq!(denying(when).reason(&alice(), "t", r#"{"x":"text"}"#), "evaluation_error", "{when}");
    }
    assert!(denying("jwt.absent == 1 && false").allows(&alice(), "t"));
}

#[test]
fn a_compile_error_has_its_position() {
    for (when, line, column, message) in [
        ("jwt.sub == 'é' && mcpp.tool", 1, 19, "did you mean `mcp`"),
        ("true &&\n  mcp.tool.nmae == 'a'", 2, 12, "did you mean `name`"),
        ("request.header['a'] == 'b'", 1, 9, "did you mean `headers`"),
        ("has(mcp['tools'].name)", 1, 9, "did you mean `tool`"),
        ("mcp.tool.name.first == 'a'", 1, 15, "is a string"),
        ("jwt.sub.startWith('a')", 1, 18, "did you mean `startsWith`"),
        ("jwt.groups.exists(g, h == 'a')", 1, 22, "`h` is not a variable"),
        ("jwt.sub.matches('(')", 1, 17, "not a regular expression"),
        ("mcp.tool.name", 1, 10, "never true or false"),
        ("jwt.sub == ", 1, 12, "Syntax error"),
    ] {
        let gate = Gate::lenient(PLAIN, [rule("allow", when)]);
        let error = &gate.compiled.diagnostics[0];
        assert_eq!(error.field.to_string(), "spec.rules[0].when");
        assert!(error.message.contains(message), "{error}");
        assert_eq!(error.position, Some(Position { line, column }), "{error}");
    }
}

#[test]
fn a_list_shows_what_some_arguments_could_allow() {
    let gate = allowing("mcp.tool.name == 'sum' && 'dev' in jwt.groups && mcp.tool.arguments.a == 1");
    assert!(gate.lists(&alice(), "sum") && !gate.lists(&alice(), "other"));
    assert!(!gate.lists(&caller(json!({"groups": []})), "sum"));
    assert_eq!(
        [r#"{"a":1}"#, r#"{"a":2}"#, "{}"].map(|a| gate.reason(&alice(), "sum", a)),
        ["allowed", "no_allow", "no_allow"]
    );

    let gate = allowing("mcp.tool.arguments.org == jwt.org");
    assert!(gate.lists(&alice(), "t") && !gate.lists(&caller(json!({})), "t"));
    assert!(allowing("!has(mcp.prompt.arguments.x)").lists(&alice(), "prompt p"));
    assert!(denying("mcp.tool.arguments.force").lists(&alice(), "t"));
    assert!(denying("!has(mcp.tool.arguments.reason)").lists(&alice(), "t"));
    assert!(!denying("mcp.tool.arguments.force || jwt.sub == 'alice'").lists(&alice(), "t"));
}

#[test]
fn an_argument_in_another_case_is_refused_only_where_a_rule_reads_it() {
    for (when, arguments, ambiguous) in [
        ("has(mcp.tool.arguments.path)", r#"{"Path":1}"#, true),
        ("mcp.tool.arguments.path == 1", r#"{"path":2,"PATH":1}"#, true),
        ("'task' in mcp.tool.arguments", "{\"ta\u{17f}\u{212a}\":1}", true),
        ("has(mcp.tool.arguments.o.force)", r#"{"o":{"Force":1}}"#, true),
        ("mcp.tool.arguments.all.exists(i, has(i.force))", r#"{"all":[{"Force":1}]}"#, true),
        ("mcp.tool.arguments.exists(k, k == 'force')", r#"{"FORCE":1}"#, true),
        ("has(mcp.tool.arguments.path)", r#"{"other":1,"Other":{"Path":1}}"#, false),
        ("mcp.tool.name == 'x' && has(mcp.tool.arguments.path)", r#"{"Path":1}"#, false),
    ] {
        for gate in [allowing(when), denying(when)] {
            assert_eq!(
                gate.call(&alice(), "t", arguments).outcome == Outcome::Ambiguous,
                ambiguous,
                "{when} {arguments}"
            );
        }
    }
}

#[test]
fn an_odd_argument_spoils_no_rule_that_does_not_read_it() {
    let gate = allowing("mcp.tool.arguments.a == 1");
    let deep = format!("{}{}", "[".repeat(200), "]".repeat(200));
    for odd in ["1e999", r#""\ud800""#, &deep, &format!("[{}0]", "0,".repeat(2_000_000))] {
        assert_eq!(gate.reason(&alice(), "t", &format!(r#"{{"b":{odd},"a":1}}"#)), "allowed");
        assert_eq!(
            denying("mcp.tool.arguments.b == 1").call(&alice(), "t", &format!(r#"{{"b":{odd}}}"#)).outcome,
            Outcome::Deny
        );
    }
    assert_eq!(gate.reason(&alice(), "t", r#"{"a":{"$serde_json::private::RawValue":"1"}}"#), "no_allow");
}

#[test]
fn runaway_expressions_stop_and_spoil_no_other_rule() {
    let ten = "[0,1,2,3,4,5,6,7,8,9]";
    let nested = ('a'..='i').fold("true".to_owned(), |body, name| format!("{ten}.all({name}, {body})"));
    let doubling = (0..12).fold("[jwt.sub]".to_owned(), |list, _| format!("{list}.map(s, s+s+s+s+s+s+s+s)"));
    let replacing = (0..12).fold("jwt.sub".to_owned(), |text, _| format!("{text}.replace('', 'aaaaaaaaaaaaaaaa')"));
    let quadratic = "mcp.tool.arguments.xs.all(a, mcp.tool.arguments.xs.all(b, a == b))";
    let arguments = json!({"xs": vec![1; 20_000]}).to_string();
    for when in [&nested, &format!("size({doubling}) > 0"), &format!("{replacing} != '' || true"), quadratic] {
        assert_eq!(allowing(when).reason(&alice(), "t", &arguments), "too_costly", "{when}");
        assert_eq!(denying(when).reason(&alice(), "t", &arguments), "too_costly", "{when}");
        let gate = Gate::lenient(PLAIN, [rule("allow", when), rule("allow", "jwt.groups.all(g, g == 'dev')")]);
        assert_eq!(gate.reason(&alice(), "t", &arguments), "allowed");
    }
    assert_eq!(allowing("mcp.tool.arguments.xs.all(x, x == 1)").reason(&alice(), "t", &arguments), "allowed");
    let large = json!({"text": "x".repeat(8 << 20)}).to_string();
    assert_eq!(allowing("!mcp.tool.arguments.text.contains('y')").reason(&alice(), "t", &large), "allowed");
}

#[test]
fn an_endless_expression_is_refused_without_a_crash() {
    for when in [
        format!("{}true{}", "(".repeat(5000), ")".repeat(5000)),
        format!("{}1 == 1", "1+".repeat(8000)),
        format!("jwt{} == 1", ".a".repeat(8000)),
        format!("{}1{} == 1", "[".repeat(5000), "]".repeat(5000)),
        format!("{}true", "true?true:".repeat(1500)),
        "true || ".repeat(3000),
    ] {
        assert_eq!(errors(&Gate::lenient(PLAIN, [rule("allow", &when)]).compiled).len(), 1);
    }
    assert!(allowing(&format!("{}0 == 60", "1+".repeat(60))).allows(&alice(), "t"));
    assert!(allowing(&format!("{}true", "false || ".repeat(1000))).allows(&alice(), "t"));
}

#[test]
fn a_remembered_decision_is_never_given_for_another_request() {
    let gate = allowing("mcp.tool.name == 'free' || request.method == 'POST' && mcp.tool.arguments.a == 1");
    let who = alice();
    for _ in 0..2 {
        for (name, method, arguments, allowed) in [
            ("t", "POST", r#"{"a":1}"#, true),
            ("t", "POST", "{}", false),
            ("t", "PUT", r#"{"a":1}"#, false),
            ("free", "PUT", "{}", true),
        ] {
            let decision =
                gate.decide(&who, &Request { method, ..REQUEST }, &gate.item(name, Arguments::Given(Some(arguments))));
            assert_eq!(decision.outcome == Outcome::Allow, allowed);
        }
    }
    assert!(!allowing("false").allows(&who, "free"), "a new engine starts afresh");
    let gate = allowing("jwt.org == 'acme'");
    assert!(gate.allows(&who, "t") && !gate.allows(&caller(json!({"sub": "alice", "org": "other"})), "t"));
}

#[test]
fn a_policys_regular_expressions_are_limited_together() {
    let many = |regex: &str| {
        errors(
            &Gate::lenient(PLAIN, [rule("allow", &vec![format!("jwt.sub.matches('{regex}')"); 200].join("||"))])
                .compiled,
        )
    };
    assert_eq!(many("^[a-z]+@example[.]com$"), [""; 0]);
    for regex in ["[a-z]{9000}", "(?i)[a][b][c][d]"] {
        assert!(many(regex)[0].contains("too large together"), "{regex}");
    }
}

#[test]
fn a_deny_tries_a_uris_lenient_spellings_but_not_against_an_exception() {
    for (when, uri, allowed) in [
        ("URI.startsWith('file:///secret/')", "file:///secret%2Fx", false),
        ("URI.startsWith('file:///secret/')", "file:///secrets", true),
        ("URI == 'file:///secret'", "file:///secret?x", false),
        ("URI == 'https://h/admin/'", "https://h/admin/#x", false),
        ("URI == 'db://h/t?name=secret'", "db://h/t?name=secret#x", false),
        ("!(URI != 'file:///secret')", "file:///secret?x", false),
        ("['file:///secret/'].exists(p, URI.startsWith(p))", "file:///secret%2Fx", false),
        ("URI == 'file:///secret' && jwt.absent", "file:///secret?x", false),
        ("URI != 'https://h/a/?q'", "https://h/a/?q", true),
        ("!URI.startsWith('https://h/a/')", "https://h/a/", true),
        ("URI.startsWith('https://h/a/') == false", "https://h/a/", true),
        ("URI.startsWith('https://h/a/') ? false : true", "https://h/a/", true),
        ("['https://h/a/'].all(p, !URI.startsWith(p))", "https://h/a/", true),
        ("URI.split('?')[1] == 'x'", "https://h/a?y", true),
    ] {
        let gate = denying(&when.replace("URI", "mcp.resource.name"));
        assert_eq!(gate.allows(&alice(), &format!("resource {uri}")), allowed, "{when} on {uri}");
    }
    assert!(!allowing("mcp.resource.name == 'file:///a'").allows(&alice(), "resource file:///a?x"));
}

#[test]
fn reading_a_hidden_header_is_a_compile_error() {
    for when in [
        "has(request.headers.cookie)",
        "'Authorization' in request.headers",
        "request.headers['proxy-authorization'] == ''",
    ] {
        for policy in [rule("deny", when), json!({"http": {"rules": [when]}})] {
            assert!(errors(&Gate::lenient(PLAIN, [policy]).compiled)[0].contains("no rule sees it"), "{when}");
        }
    }
}

#[test]
fn many_costly_rules_spoil_none_that_reads_something_else() {
    let arguments = json!({"s": "a".repeat(5000), "n": 1}).to_string();
    let costly = rule("allow", "mcp.tool.arguments.s.replace('', mcp.tool.arguments.s) == ''");
    assert_eq!(Gate::lenient(PLAIN, [costly.clone()]).reason(&alice(), "t", &arguments), "too_costly");
    let who = caller(json!({"sub": "a", "groups": vec!["g"; 1000]}));
    for when in ["jwt.sub == 'a'", "jwt.groups.all(g, g == 'g')", "mcp.tool.arguments.n == 1"] {
        let rules = [vec![costly["rules"][0].clone(); 20], vec![rule("allow", when)["rules"][0].clone()]].concat();
        assert_eq!(Gate::lenient(PLAIN, [json!({"rules": rules})]).reason(&who, "t", &arguments), "allowed", "{when}");
    }
}

#[test]
fn ordinary_conditions_are_within_the_limits() {
    let groups: Vec<String> = (0..200).map(|n| format!("group-{n}")).collect();
    let who = caller(json!({"sub": "alice", "groups": groups, "pats": ["^a$", "^b$", "^c$", "^d$", r"^e\w+$", "^t$"]}));
    for when in [
        r"jwt.sub.matches(r'^\w{1,50}$') && 'a.b@c.example'.matches(r'(?i)^[\w.+-]{1,64}@[\w-]{1,63}(\.[\w-]{1,63})+$')",
        r"!'é٣'.matches(r'[\w\d]') && 'é'.matches(r'^\W$') && 'a\\w'.matches(r'\ba\\w') && 'a b'.matches(r'^\S\s\D$') && 'ab'.matches(r'a\Bb')",
        "mcp.tool.arguments.s.indexOf(jwt.sub) < 0 && mcp.tool.arguments.s.lastIndexOf(jwt.sub.upperAscii()) < 0",
        "mcp.tool.arguments.s.replace(jwt.sub, '') != '' && jwt.groups.join(jwt.sub) != ''",
        "size(jwt.groups.distinct()) == 200",
        "jwt.pats.exists(p, mcp.tool.name.matches(p))",
    ] {
        assert_eq!(allowing(when).reason(&who, "t", &json!({"s": "a".repeat(4000)}).to_string()), "allowed", "{when}");
    }
    let many = json!({"xs": (0..5000).collect::<Vec<_>>()}).to_string();
    assert_eq!(allowing("size(mcp.tool.arguments.xs.distinct()) > 0").reason(&who, "t", &many), "too_costly");
}

#[test]
fn a_host_is_seen_in_lower_case() {
    let gate = Gate::new(PLAIN, &[r#"http: {rules: ['request.host != "int.example"']}"#]);
    for (host, outcome) in [("INT.example", Outcome::Deny), ("pub.example", Outcome::Allow)] {
        assert_eq!(gate.engine.admit(&alice(), &Request { host, ..REQUEST }).outcome, outcome);
    }
}

#[test]
fn only_a_claim_may_be_a_list_or_a_map_to_contains() {
    let gate = Gate::new(
        PLAIN,
        &["rules: [{effect: allow, subjects: ['*'], when: 'jwt.?may.orValue([]).contains(mcp.tool.name)'}]"],
    );
    for may in [json!(["a", 1]), json!({"a": 1}), json!("a")] {
        assert_eq!(gate.allowed(&caller(json!({"sub": "s", "may": may})), "a, b"), "a");
    }
    let deny = r#"rules: [{effect: deny, subjects: ['*'], when: 'mcp.tool.arguments.q.contains("DROP")'}]"#;
    assert_eq!(Gate::new(PLAIN, &[ALLOW_ALL, deny]).reason(&alice(), "t", r#"{"q":["DROP t"]}"#), "evaluation_error");
}

#[test]
fn a_deny_on_a_uri_that_is_not_in_normal_form_holds_on_that_spelling() {
    for deny in [
        r#"rules: [{effect: deny, subjects: ['*'], when: 'mcp.resource.name.startsWith("db://Prod/")'}]"#,
        r#"cedar: {policies: ['forbid(principal, action, resource == Resource::"db://Prod/a");']}"#,
    ] {
        let gate = Gate::new(PLAIN, &[ALLOW_ALL, deny]);
        assert_eq!(gate.allowed(&alice(), "resource db://Prod/a, resource db://Test/a"), "resource db://Test/a");
    }
}

#[test]
fn durations_and_timestamps_follow_the_specification() {
    for when in [
        "duration('1h30m') == duration('5400s') && duration('-1.5h') == duration('0') - duration('90m')",
        "duration('+.5ms') == duration('500us') && duration('1µs') == duration('1000ns') && duration('1.s') == duration('1s')",
        "duration('2.000000003s') == duration('2s3ns') && duration('8.2s') == duration('8200ms')",
        "duration(duration('25h')).getHours() == 25 && duration('2562047h47m16.854775807s') > duration('0s')",
        "T.getHours() == 23 && T.getMinutes() == 15 && T.getFullYear() == 2025 && T.getMonth() == 11",
        "T.getDate() == 31 && T.getDayOfMonth() == 30 && T.getDayOfYear() == 364 && T.getDayOfWeek() == 3",
        "T.getMilliseconds() == 250 && (T + duration('1h')).getHours() == 0 && timestamp(T) == T",
        "T.getHours('+02:00') == 1 && T.getHours('Europe/Paris') == 0 && timestamp(3600).getHours() == 1",
        "timestamp('2026-01-01T10:00:00+02:00').getHours() == 8 && string(T) == '2025-12-31T23:15:00.25Z'",
    ] {
        let when = when.replace("T.", "(T).").replace("(T", "(@").replace("== T", "== @");
        let when = when.replace('@', "timestamp('2026-01-01T01:45:00.25+02:30')");
        assert!(allowing(&when).allows(&alice(), "t"), "{when}");
    }
    let gate = denying("duration(mcp.tool.arguments.d) > duration('1000h')");
    for text in
        ["6months", "1h ", "1hour", "1d", "1h30", "1e3s", "1h-59m", "--1s", "-infs", "1.2.3s", ".s", "", "-", "1H"]
    {
        assert_eq!(gate.reason(&alice(), "t", &json!({"d": text}).to_string()), "evaluation_error", "{text}");
    }
    assert_eq!(gate.reason(&alice(), "t", r#"{"d":"9999999999999999h"}"#), "evaluation_error");
}
