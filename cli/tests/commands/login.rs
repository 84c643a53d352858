//! The commands, where `login` and the store bear on them.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

fn resources(auth: Value) -> [Value; 3] {
    let route = json!({"authRefs": [{"name": "corp"}], "backends": [{"name": "b", "url": "http://127.0.0.1:1/mcp"}]});
    let policy = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["a"]}]});
    [resource("McpJwtAuth", "corp", auth), resource("McpRoute", "r", route), resource("McpAuthPolicy", "p", policy)]
}

fn folder() -> Folder {
    let folder = Folder::new();
    folder.write_all("old.json", &resources(json!({"issuer": "https://id.example"})));
    folder.write_all("new.json", &resources(json!({"issuer": "https://id.example", "login": {"clientId": "c"}})));
    folder
}

#[test]
fn adding_a_login_is_valid_and_counts_as_widening() {
    let folder = folder();
    folder.run("check --strict -f new.json", &[]).exits(0);
    folder.run("diff old.json new.json --fail-on-widening", &[]).exits(1).says("which tokens are accepted");
}

#[test]
fn the_stores_password_is_never_printed() {
    let folder = folder();
    for (last_flag, said) in [("--help", "MCPGATE_STORE_URL"), ("--audit-arguments", "--store-url must have the form")]
    {
        let mut command = Command::new(BINARY);
        command.args(["serve", "--listen", "127.0.0.1:0", "-f"]).arg(folder.path("new.json")).arg(last_flag);
        command.env("MCPGATE_STORE_URL", "redis://:hunter2@127.0.0.1:1/x").env("MCPGATE_STORE_PASSWORD", "hunter2");
        let output = command.output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(printed.contains(said) && !printed.contains("hunter2"), "{printed}");
    }
}

#[test]
fn the_login_pages_resources_have_no_errors() {
    let page = std::fs::read_to_string(repository().join("docs/login.md")).unwrap();
    let first = page.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
    Folder::new().pipe(first.as_bytes(), "check --assume-secrets -f -", &[]).exits(0);
}
