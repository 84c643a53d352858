//! Other names under which a backend serves the same item: FastMCP's hashed addresses, and URLs as parsers read them.

use fastrand::Rng;
use serde_json::json;
use url::Url;

use crate::support::*;

const HASHES: [&str; 4] = ["3fa85f641c2e_", "__3fa85f641c2e_", "3FA85F641C2E_", "__3fa85f641c2e___0123456789ab_"];

#[test]
fn every_deny_tries_the_name_behind_a_hash() {
    let policies = [
        "rules: [{effect: deny, subjects: ['*'], tools: [secret]}]",
        "rules: [{effect: deny, subjects: ['*'], tools: ['PREFIXsec*']}]",
        "rules: [{effect: deny, subjects: ['*'], when: 'mcp.tool.name == \"secret\"'}]",
        "rules: [{effect: deny, subjects: ['*'], when: '[\"sec\"].exists(p, mcp.tool.name.startsWith(p))'}]",
        r#"cedar: {policies: ['forbid(principal, action, resource == Tool::"PREFIXsecret");']}"#,
        r#"cedar: {policies: ['forbid(principal, action, resource) when { resource.name like "sec*" };']}"#,
    ];
    for prefix in ["", "gh_"] {
        let route = |extra: &str| format!("backends: [{{name: gh, url: 'http://h', prefix: '{prefix}', {extra}}}]");
        let mut gates =
            Vec::from(policies.map(|it| Gate::new(&route(""), &[ALLOW_ALL, &it.replace("PREFIX", prefix)])));
        gates.push(Gate::new(&route("expose: {exceptTools: [secret]}"), &[ALLOW_ALL]));
        let roles = "roles: {claim: groups, mapping: {dev: r}, definitions: [{name: r, denyTools: [secret]}]}";
        gates.push(Gate::new(&route(""), &[roles]));
        let readers = "rules: [{effect: allow, subjects: ['*'], tools: ['*'], modes: [read]}]";
        gates.push(Gate::new(&route("modes: {read: ['*'], write: [secret]}"), &[readers]));
        for (index, gate) in gates.iter().enumerate() {
            let stopped = HASHES.map(|hash| (format!("{hash}secret"), false));
            let others =
                ["3fa85f641c2e_open", "3fa85f641c2_secret", "3fa85f641c2g_secret", "3fa85f641c2e_", "ééééééé_x"];
            for (name, allowed) in stopped.into_iter().chain(others.map(|name| (name.to_owned(), true))) {
                let name = format!("{prefix}{name}");
                let found = (gate.allows(&alice(), &name), gate.lists(&alice(), &name));
                assert_eq!(found, (allowed, allowed), "gate {index} on {name}");
            }
        }
    }
}

#[test]
fn the_name_behind_a_hash_neither_grants_nor_makes_an_exception() {
    for gate in [
        Gate::new(PLAIN, &["rules: [{effect: allow, subjects: ['*'], tools: [open]}]"]),
        allowing("mcp.tool.name == 'open'"),
        denying("mcp.tool.name != 'open'"),
        denying("mcp.tool.name == 'open' ? jwt.sub == 'bob' : jwt.sub == 'alice'"),
        forbidding(r#"resource != Tool::"open""#),
    ] {
        assert_eq!(gate.allowed(&alice(), "open, 3fa85f641c2e_open"), "open");
    }
    let name = format!("{}open", HASHES[0].repeat(5));
    assert_eq!(Gate::new(PLAIN, &[ALLOW_ALL]).reason(&alice(), &name, "{}"), "too_costly");
}

#[test]
fn an_exception_in_an_allow_tries_the_lenient_names() {
    let unless = |it| cedar_gate(PLAIN, &format!("permit(principal, action, resource) unless {{ {it} }};"), json!([]));
    for gate in [
        allowing("mcp.tool.name != 'secret'"),
        allowing("!(mcp.tool.name in ['secret'])"),
        allowing("['secret'].all(name, mcp.tool.name != name)"),
        unless(r#"resource == Tool::"secret""#),
    ] {
        assert!(gate.allows(&alice(), "3fa85f641c2e_open"));
        HASHES.iter().for_each(|hash| assert!(!gate.allows(&alice(), &format!("{hash}secret")), "{hash}"));
    }
    for gate in [
        allowing("!mcp.resource.name.startsWith('file:///secret/')"),
        unless(r#"resource.uri like "file:///secret/*""#),
    ] {
        for (uri, allowed) in [("file:secret/k", false), ("file:///secret%2Fk", false), ("file:///pub/a%20b?q", true)] {
            assert_eq!(gate.allows(&alice(), &format!("resource {uri}")), allowed, "{uri}");
        }
    }
}

/// The gates that deny what starts with this text.
fn denying_uris_under(start: &str) -> [Gate; 4] {
    let hiding = format!("backends: [{{name: a, url: 'http://h', expose: {{exceptResources: ['{start}**']}}}}]");
    [
        Gate::new(
            PLAIN,
            &[ALLOW_ALL, &format!("rules: [{{effect: deny, subjects: ['*'], resources: ['{start}**']}}]")],
        ),
        Gate::new(&hiding, &[ALLOW_ALL]),
        denying(&format!("mcp.resource.name.startsWith({})", json!(start))),
        forbidding(&format!(r#"resource.uri like "{start}*""#)),
    ]
}

#[test]
fn a_deny_holds_on_whatever_a_url_parser_makes_of_a_uri() {
    let http_hosts =
        ["h.example", "H.Example", "h%2eexample", "ｈ.example", "h。example", "h\u{ad}.example", "other.example"];
    let addresses = ["127.0.0.1", "127.1", "0x7f.1", "2130706433", "0177.0.0.1", "127.0.0.1.", "127.0.0.2"];
    let cases: [(&str, &[&str], &[&str]); 7] = [
        ("file:///secret/", &["file", "FILE"], &["", "", "localhost", "LOCALHOST", "loc%61lhost"]),
        ("https://h.example/secret/", &["https", "hTTps"], &http_hosts),
        ("ws://h.example/secret/", &["ws"], &http_hosts),
        ("http://127.0.0.1/secret/", &["http"], &addresses),
        ("http://[::1]/secret/", &["http"], &["[::1]", "[0:0:0:0:0:0:0:1]", "[::0.0.0.1]", "[::2]"]),
        (
            "https://xn--bcher-kva.example/secret/",
            &["https"],
            &["bücher.example", "BÜCHER.example", "b%C3%BCcher.example"],
        ),
        ("db://h:1/secret/", &["db", "DB"], &["h:1", "h:01", "h:2"]),
    ];
    let mut random = Rng::with_seed(1);
    for (start, schemes, hosts) in cases {
        let (gates, mut denied, mut allowed) = (denying_uris_under(start), 0, 0);
        for _ in 0..300 {
            let pieces: [&[&str]; 8] = [
                schemes,
                &[":", ":/", "://", "://", "://", ":///", ":\\\\", ":/\\"],
                &["", "", "", "", "@", ":@"],
                hosts,
                &["", "", "", "", ":", ":443", ":0443", ":80"],
                &["/", "/", "\\", "/./", "/%2E/", ""],
                &["secret", "secret", "secret", "public"],
                &["/k", "\\k", "/", "/a b", "/k?q#f"],
            ];
            let uri: String = pieces.iter().map(|choices| choices[random.usize(..choices.len())]).collect();
            let is_secret = Url::parse(&uri).is_ok_and(|url| url.as_str().starts_with(start));
            let passes = gates.each_ref().map(|gate| gate.allows(&alice(), &format!("resource {uri}")));
            if is_secret {
                assert_eq!(passes, [false; 4], "{uri}");
                denied += 1;
            } else if uri.contains("public") {
                assert_eq!(passes, [true; 4], "{uri}");
                allowed += 1;
            }
        }
        assert!(denied > 2 && allowed > 2, "{start}: {denied} and {allowed}");
    }
}

#[test]
fn a_deny_pattern_is_read_as_a_url_too() {
    for (start, uri) in [
        ("https://bücher.example/", "https://xn--bcher-kva.example/x"),
        ("http://127.1/", "http://2130706433/x"),
        ("file:secret/", "file:///secret/k"),
        ("https://h.example/", "https://h.example./x"),
    ] {
        let [rule, exposure, ..] = denying_uris_under(start);
        assert_eq!([rule, exposure].map(|gate| gate.allows(&alice(), &format!("resource {uri}"))), [false; 2], "{uri}");
    }
    let grant = Gate::new(PLAIN, &["rules: [{effect: allow, subjects: ['*'], resources: ['file:///pub/**']}]"]);
    assert!(!grant.allows(&alice(), "resource file:pub/k"));
}
