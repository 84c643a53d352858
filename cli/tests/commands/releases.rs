//! What earlier releases accepted or stored still works. The fixtures are described in `cli/tests/releases/README.md`.

use std::{fs, path::PathBuf};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{backend::Backend, support::*};

/// Where the fixtures' routes expect their backends.
const BACKENDS: &str = "http://127.0.0.1:19000";

/// A scratch folder for each release, with a copy of its fixtures.
fn releases() -> Vec<Folder> {
    let entries = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let copy = |release| {
        let folder = Folder::new();
        for file in entries(release) {
            folder.write(file.file_name().unwrap().to_str().unwrap(), fs::read(&file).unwrap());
        }
        folder
    };
    let all: Vec<_> = entries(repository().join("cli/tests/releases")).filter(|path| path.is_dir()).map(copy).collect();
    assert!(!all.is_empty());
    all
}

/// The JSON values in a file.
fn read(folder: &Folder, name: &str) -> Vec<Value> {
    let bytes = fs::read(folder.path(name)).unwrap();
    serde_json::Deserializer::from_slice(&bytes).into_iter().map(Result::unwrap).collect()
}

/// The key that sealed the release's ids, from the operator's Secret.
fn session_key(cluster: &Value) -> Vec<u8> {
    let decode = |text: &Value| BASE64_STANDARD.decode(text.as_str().unwrap()).unwrap();
    let mut items = cluster["items"].as_array().unwrap().iter();
    let secret = items.find(|item| item["metadata"]["name"] == "mcpgate-session-keys").unwrap();
    let ring: Value = serde_json::from_slice(&decode(&secret["data"]["v1.json"])).unwrap();
    decode(&ring["sealing"]["material"])
}

#[test]
fn resources_and_test_files_mean_what_they_meant() {
    for folder in releases() {
        folder.run("check --assume-secrets -f resources.yaml", &[]).exits(0);
        folder.run("test tests.yaml -f resources.yaml", &[]).exits(0);
    }
}

#[test]
fn sealed_ids_open_and_audit_records_keep_their_fields() {
    for folder in releases() {
        let (backend, cluster) = (Backend::start(), read(&folder, "cluster.json").remove(0));
        folder.write("served.json", cluster.to_string().replace(BACKENDS, &backend.url));
        let flags = "-f served.json --session-key-file key --audit-log new.jsonl --audit-arguments";
        let mut gateway = folder.write("key", session_key(&cluster)).serve(flags);

        let recorded = read(&folder, "requests.json").remove(0);
        for request in recorded["requests"].as_array().unwrap() {
            let mut client = gateway.client(request["path"].as_str().unwrap(), recorded["token"].as_str());
            for (name, value) in request["headers"].as_object().unwrap() {
                client.header(name, value.as_str().unwrap());
            }
            let reply = match request.get("body") {
                Some(body) => client.send("POST", &body.to_string()),
                None => client.send("GET", ""),
            };
            let seen = std::mem::take(&mut backend.state.lock().unwrap().requests);
            let parts = request["forwarded"].as_array().unwrap();
            let arrived = seen.iter().any(|seen| parts.iter().all(|part| seen.contains(part.as_str().unwrap())));
            assert_eq!(arrived, !parts.is_empty(), "{}: {reply:?} {seen:#?}", request["name"]);
        }
        gateway.signal("TERM");
        gateway.child.wait().unwrap();

        let (old, new) = (read(&folder, "audit.jsonl"), read(&folder, "new.jsonl"));
        assert_eq!(old.len(), new.len(), "{new:#?}");
        for (old, new) in old.iter().zip(&new) {
            for (field, value) in old.as_object().unwrap() {
                match field.as_str() {
                    "time" | "id" | "configVersion" | "detail" => assert!(new[field].is_string(), "{field} in {new}"),
                    _ => assert_eq!(new.get(field), Some(value), "{field} in {new}"),
                }
            }
        }
    }
}

#[test]
fn audit_logs_can_be_replayed() {
    for folder in releases() {
        let mut cluster = read(&folder, "cluster.json").remove(0);
        let policy = cluster["items"].as_array_mut().unwrap().last_mut().unwrap();
        policy["spec"]["rules"][1]["tools"] = json!(["read"]);
        folder
            .write("changed.json", cluster.to_string())
            .run("diff cluster.json changed.json --audit-log audit.jsonl", &[])
            .exits(0)
            .says("`ada` | `read` | 1 | allow | deny |")
            .says("`ada` | `delete` | 1 | deny | allow |");
    }
}
