//! The logs of the long-running commands.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

/// Its files are missing, so the gateway never dials.
const GATEWAY: &str =
    "gateway --listen 127.0.0.1:0 --workers 1 --operator 127.0.0.1:1 --operator-ca no --token-file no";

fn folder() -> Folder {
    let folder = Folder::new();
    folder.write_all("auth.json", &[resource("McpJwtAuth", "dev", folder.issuer())]);
    folder
}

#[test]
fn every_long_running_command_can_log_json() {
    let folder = folder();
    for (command, text) in [("serve --listen 127.0.0.1:0 -f auth.json", "serving"), (GATEWAY, "waiting for a config")] {
        let line = folder.spawn(&format!("{command} --log-format json")).wait_for(text);
        let line: Value = serde_json::from_str(&line).unwrap();
        assert_eq!((&line["level"], &line["message"]), (&json!("INFO"), &json!(text)));
        assert!(line["timestamp"].is_string() && line["address"].is_string(), "{line}");
    }
    folder.run("demo --once --log-format json", &[]).exits(0);
    folder.run("operator --log-format xml", &[]).exits(2).says("[possible values: text, json]");
}

#[test]
fn a_failure_to_start_is_logged_in_json_too() {
    let folder = folder();
    folder.write_all("broken.json", &[resource("McpRoute", "r", json!({"backends": 1}))]);
    for (file, code) in [("broken.json", 1), ("missing.json", 2)] {
        let output = folder.run("serve --log-format json -f", &[file]).exits(code).says(file);
        let lines: Vec<Value> = output.err.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(lines.last().unwrap()["level"], "ERROR");
    }
}

#[test]
fn sighup_reopens_the_audit_log() {
    for (command, text) in [("serve --listen 127.0.0.1:0 -f auth.json", "serving"), (GATEWAY, "waiting for a config")] {
        let folder = folder();
        let running = folder.spawn(&format!("{command} --audit-log audit.jsonl"));
        running.wait_for(text);
        fs::rename(folder.path("audit.jsonl"), folder.path("audit.1.jsonl")).unwrap();
        running.signal("HUP");
        running.wait_for("reopened the audit log");
        assert!(folder.path("audit.jsonl").exists());
    }
}
