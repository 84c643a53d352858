//! What backends list, as the offline commands and the gateway's log tell of it.

use serde_json::{Value, json};

use crate::{backend::Backend, support::*};

/// `one` and `two` have no prefix. `three` has `three_`, and `listedOnly`.
fn offered(tools: [&[&str]; 3], rules: Value) -> (Folder, Backend, String) {
    let (folder, server, mut flags) = (Folder::new(), Backend::start(), "-f p.json".to_owned());
    let mut backends = Vec::new();
    for (name, tools) in ["one", "two", "three"].into_iter().zip(tools) {
        tools.iter().for_each(|tool| server.offer(name, "tool", tool, tool.starts_with("get")));
        let url = format!("{}/{name}", server.url);
        flags += &format!(" --server {name}={url}");
        backends.push(match name {
            "three" => json!({"name": name, "url": url, "expose": {"listedOnly": true}}),
            _ => json!({"name": name, "url": url, "prefix": ""}),
        });
    }
    let route = json!({"path": "/mcp", "authRefs": [{"name": "i"}], "backends": backends});
    let (issuer, policy) = (folder.issuer(), json!({"rules": rules}));
    let resources = [("McpJwtAuth", "i", issuer), ("McpRoute", "r", route), ("McpAuthPolicy", "p", policy)];
    folder.write_all("p.json", &resources.map(|(kind, name, spec)| resource(kind, name, spec)));
    (folder, server, flags)
}

#[test]
fn explain_test_and_matrix_agree_with_the_gateway_on_what_is_listed() {
    let rules = json!([
        {"effect": "allow", "subjects": ["*"], "tools": ["*"], "backends": ["two", "three"]},
        {"effect": "deny", "subjects": ["*"], "tools": ["*"], "modes": ["read"]},
    ]);
    let (folder, _server, flags) = offered([&["both", "a", "three_x"], &["both", "b", "get"], &["c"]], rules);
    let gateway = folder.serve("-f p.json");
    let client = gateway.connect("/mcp", Some(&folder.token(&json!({"sub": "alice"}))));
    let mut tests = Vec::new();
    for (tool, reason) in [
        ("both", "name_conflict"),
        ("a", "no_allow"),
        ("b", "allowed"),
        ("get", "denied"),
        ("__3fa85f641c2e_get", "denied"),
        ("__3fa85f641c2e_b", "allowed"),
        ("neither", "no_such_backend"),
        ("three_c", "allowed"),
        ("three_x", "not_listed"),
    ] {
        let report = folder.run(&format!("explain {flags} --claims {{}} --tool {tool} -o json"), &[]).json();
        assert_eq!(report["reason"], reason, "{tool}");
        assert_eq!(client.uses("tool", tool, &json!({})), reason == "allowed", "{tool}");
        tests.push(json!({"claims": {}, "tool": tool, "expect": if reason == "allowed" { "allow" } else { "deny" }}));
    }
    folder.write("t.json", json!({"version": 1, "tests": tests}).to_string());
    folder.run(&format!("test t.json {flags}"), &[]).exits(0).says("9 passed");

    let matrix = folder.run(&format!("matrix {flags} -o json"), &[]).exits(0).json();
    let row = |row: &Value| json!([row["name"], row["cells"][0]["access"]]);
    assert_eq!(
        matrix["rows"].as_array().unwrap().iter().map(row).collect::<Value>(),
        json!([["both", "deny"], ["a", "deny"], ["b", "allow"], ["get", "deny"], ["three_c", "allow"]])
    );

    // Without a catalogue, any backend that could have the name will do.
    folder.run("explain -f p.json --claims {} --tool a", &[]).exits(0);
    folder.run("explain -f p.json --claims {} --tool a --backend one", &[]).exits(1);
}

#[test]
fn contested_and_overlong_names_are_warned_of_once() {
    let (fits, long) = ("x".repeat(58), "y".repeat(59));
    let rules = json!([{"effect": "allow", "subjects": ["*"], "tools": ["*"]}]);
    let (folder, server, flags) = offered([&["both"], &["both"], &[&fits, &long]], rules);
    let warnings = folder.run(&format!("matrix {flags}"), &[]).exits(0).err;
    assert!(
        warnings.contains(&format!("three_{long}\" past 64 characters")) && !warnings.contains(&fits),
        "{warnings}"
    );

    let gateway = folder.serve("-f p.json --audit-log off");
    let client = gateway.connect("/mcp", Some(&folder.token(&json!({"sub": "alice"}))));
    for _ in 0..3 {
        assert!(client.lists("tool", &format!("three_{long}")) && !client.lists("tool", "both"));
    }
    // This gives a warning of another kind, after which no more are to come.
    server.offer("one", "tool", "three_last", false);
    assert!(!client.lists("tool", "three_last"));
    for expected in ["two backends without a prefix list it", &long, "another backend's prefix"] {
        let line = gateway.wait_for("WARN");
        assert!(line.contains(expected), "{line}");
    }
}
