//! Reading files as people save them, and `check`.

use std::{fs, os::unix::fs::symlink};

use serde_json::json;

use crate::support::*;

const CLEAN: &str = r#"apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: r}
spec:
  allowUnauthenticated: true
  backends: [{name: b, url: "http://127.0.0.1:1/mcp"}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: p}
spec:
  rules:
  - {effect: allow, subjects: ["*"], tools: ["café 😀", "x*"]}
  - {effect: deny, subjects: ["*"], tools: [xy]}
"#;

#[test]
fn files_as_people_save_them_read_the_same_as_clean_ones() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let (marked, all) = (format!("\u{feff}{CLEAN}"), documents(CLEAN));
    let server_set = "metadata: {name: p, namespace: default, uid: a, resourceVersion: '7', creationTimestamp: null, managedFields: [{}]}\nstatus: {observedGeneration: 1}";
    let anchors = CLEAN
        .replace("- {effect: allow", "- &first {effect: allow")
        .replace(r#"{effect: deny, subjects: ["*"],"#, "{effect: deny, <<: *first,");
    let pretty = serde_json::to_string_pretty(&json!({"kind": "List", "items": all})).unwrap();
    let variants: [(&str, Vec<u8>); 13] = [
        ("bom.yaml", marked.clone().into()),
        ("joined.yaml", marked.replace("---\n", "---\n\u{feff}").into()),
        ("little.yaml", utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes)),
        ("big.yaml", utf16(CLEAN, u16::to_be_bytes)),
        ("wide.yaml", marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect()),
        ("crlf.YML", CLEAN.replace('\n', "\r\n").into()),
        ("empty.yml", format!("---\n# nothing\n---\n{CLEAN}---\n...\n").into()),
        ("others.yaml", format!("{CLEAN}---\napiVersion: apps/v1\nkind: Deployment\nspec: {{a: 1}}\n").into()),
        ("anchors.yaml", anchors.into()),
        ("stored.yaml", CLEAN.replace("metadata: {name: p}", server_set).into()),
        ("list.json", pretty.replace("  ", "\t").replace('😀', "\\ud83d\\ude00").replace('/', "\\/").into()),
        ("array.json", json!(all).to_string().into()),
        ("stream.json", format!("{}\n{}", all[0], all[1]).into()),
    ];
    let expected = Folder::new().pipe(CLEAN.as_bytes(), "matrix -f -", &[]).exits(0).says("café 😀").out;
    for (name, bytes) in variants {
        let folder = Folder::new();
        folder.write(&format!("in/deeper/{name}"), bytes).write("in/notes.txt", "{").write("in/.draft.yaml", "{");
        symlink(".", folder.path("in/loop")).unwrap();
        assert_eq!(folder.run("matrix -f in", &[]).exits(0).out, expected, "{name}");
        folder.run("check --strict -f in -f in/deeper", &[]).exits(0).says("2 resources: ok");
    }
}

#[test]
fn a_file_that_cannot_be_read_in_one_way_is_refused_with_its_place() {
    let bomb = (1..12).fold("a0: &a0 [x]\n".to_owned(), |text, n| {
        format!("{text}a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(10))
    });
    let refusals: [(Vec<u8>, &str); 11] = [
        (CLEAN.replace("tools: [xy]", "tools: [xy], tools: [z]").into(), ":14:50: error: duplicate key `tools`"),
        (b"kind: McpRoute\n# caf\xe9\n".into(), ":2:6: error: this is not Unicode text"),
        (
            CLEAN.replace("  - {effect: deny", "\0  - {effect: deny").into(),
            ":14:1: error: there is a control character",
        ),
        (
            CLEAN.replace("  - {effect: deny", "---\nrules:\n  - {effect: deny").into(),
            ":15:1: error: this resource has no `kind`",
        ),
        (
            CLEAN.replace("{effect: deny, subjects: [\"*\"], tools: [xy]}", "when: !has(jwt.a) && true").into(),
            "reads `!` as a tag",
        ),
        (format!("{CLEAN}---\n{CLEAN}").into(), "is defined more than once"),
        (b"a: [1\n".into(), "this is not YAML"),
        ("[".repeat(1 << 20).into(), "nested past the limit of 64"),
        ("- ".repeat(1 << 20).into(), "nested past the limit of 64"),
        (bomb.into(), "aliases expand past the limit"),
        (vec![b'#'; 17 << 20], "larger than the limit of 16 MiB"),
    ];
    let folder = Folder::new();
    for (bytes, message) in refusals {
        folder.write("f.yaml", bytes).run("check -f f.yaml", &[]).exits(1).says(message);
    }
    folder.run("explain -f f.yaml --tool x", &[]).exits(2);
    fs::create_dir(folder.path("links")).unwrap();
    symlink("gone", folder.path("links/deny.yaml")).unwrap();
    folder.run("check -f links", &[]).exits(2).says("cannot read links/deny.yaml");
}

#[test]
fn check_reports_every_error_at_its_line_and_column() {
    let text = format!(
        "{CLEAN}  - effect: alow
    subjects: [\"*\"]
    tool: [a]
  - effect: deny
    subjects: [\"*\", \"gruop:a\"]
    when: \"jwt.sub == \\\"a\\\" && mcp.tol.name == 'b'\"
  - effect: deny
    subjects: [\"*\"]
    when: |
      true &&
        reqest.path == '/'
  cedar:
    policies: ['permit(principal, action, resource) when {{ 1 + }};']
"
    );
    let folder = Folder::new();
    folder.write("p.yaml", text).run("check -f p.yaml", &[]).exits(1).says(
        "p.yaml:17:5: error: McpAuthPolicy default/p: spec.rules[2].tool: unknown field `tool`; did you mean `tools`?\n",
    );
    let report = folder.run("check -f p.yaml -o json", &[]).exits(1).json();
    let places = report["diagnostics"]
        .as_array()
        .unwrap()
        .iter()
        .map(|d| format!("{}:{} {}", d["line"], d["column"], d["field"].as_str().unwrap()));
    let expected = [
        "15:5 spec.rules[2].effect",
        "17:5 spec.rules[2].tool",
        "19:21 spec.rules[3].subjects[1]",
        "20:36 spec.rules[3].when",
        "25:9 spec.rules[4].when",
        "27:64 spec.cedar.policies[0]",
    ];
    assert_eq!(places.collect::<Vec<_>>(), expected);
}

#[test]
fn warnings_fail_only_a_strict_check_and_secrets_may_be_assumed() {
    let folder = Folder::new();
    folder.write("route.yaml", CLEAN.split("---").next().unwrap());
    folder
        .run("check -f route.yaml", &[])
        .exits(0)
        .says("route.yaml:4:1: warning: McpRoute default/r: spec: no enforced policy allows");
    folder.run("check --strict -f route.yaml", &[]).exits(1);
    folder.write("all.yaml", CLEAN.replace("name: b,", "name: b, credentials: {bearerSecretRef: {name: s, key: k}},"));
    folder.run("check -f all.yaml", &[]).exits(1).says("there is no Secret default/s");
    folder.run("check -f all.yaml --assume-secrets", &[]).exits(0);
    folder.write("secret.yaml", "kind: Secret\nmetadata: {name: s}\nstringData: {k: \"hunter2\\nx\"}");
    assert!(
        !folder.run("check -f all.yaml secret.yaml", &[]).exits(1).says("holds a line break").out.contains("hunter2")
    );
}
