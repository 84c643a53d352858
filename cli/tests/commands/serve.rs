//! `serve`, `demo`, `token`, `crds` and the help.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    thread,
};

use serde_json::{Value, json};

use crate::{backend::Backend, support::*};

fn allowing(tool: &str) -> Value {
    resource("McpAuthPolicy", "p", json!({"rules": [{"effect": "allow", "subjects": ["group:dev"], "tools": [tool]}]}))
}

/// Writes `base.json`, and returns a token for it.
fn prepare(folder: &Folder) -> String {
    prepare_for(folder, &Backend::start())
}

fn prepare_for(folder: &Folder, backend: &Backend) -> String {
    let backends = json!([{"name": "b", "url": format!("{}/b", backend.url)}]);
    let route = json!({"path": "/mcp", "authRefs": [{"name": "dev"}], "backends": backends});
    folder.write_all("base.json", &[resource("McpRoute", "r", route)]);
    folder.run("token --sub ann --group dev", &[]).exits(0).out.trim().to_owned()
}

const BASE: &str = "--audit-log off -f .mcpgate/auth.yaml -f base.json";

fn usable(client: &Client) -> Vec<&'static str> {
    ["a", "b"].into_iter().filter(|tool| client.uses("tool", tool, &json!({}))).collect()
}

#[test]
fn serve_follows_its_files_and_keeps_the_last_good_config() {
    let folder = Folder::new();
    let token = prepare(&folder);
    let mut gateway = folder.write_all("live/policy.json", &[allowing("a")]).serve(&format!("{BASE} -f live"));
    let client = gateway.connect("/mcp", Some(&token));
    assert_eq!(usable(&client), ["a"]);

    folder.write_all("live/policy.json", &[allowing("b")]);
    gateway.wait_for("reloaded");
    assert_eq!(usable(&client), ["b"]);

    folder.write("live/more.yaml", "kind: McpAuthPolicy\nspec: [").write_all("live/policy.json", &[allowing("*")]);
    assert!(gateway.wait_for("live/more.yaml:").contains("not YAML"));
    gateway.wait_for("keeping the last good config");
    assert_eq!(usable(&client), ["b"]);

    fs::remove_file(folder.path("live/more.yaml")).unwrap();
    gateway.wait_for("reloaded");
    assert_eq!(usable(&client), ["a", "b"]);

    fs::remove_file(folder.path("live/policy.json")).unwrap();
    gateway.wait_for("reloaded");
    assert_eq!(usable(&client), [""; 0]);

    gateway.signal("HUP");
    gateway.wait_for("reloaded");
    gateway.signal("TERM");
    assert!(gateway.child.wait().unwrap().success());
}

#[test]
fn every_call_that_reached_the_backend_is_answered_once_when_sigterm_comes_under_load() {
    let (folder, backend) = (Folder::new(), Backend::start());
    let token = prepare_for(&folder, &backend);
    let mut gateway = folder.write_all("policy.json", &[allowing("a")]).serve(&format!("{BASE} -f policy.json"));
    let client = gateway.connect("/mcp", Some(&token));
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "a"}}).to_string();
    let uses = || backend.state.lock().unwrap().uses;
    let replies: Vec<_> = thread::scope(|scope| {
        let until_closed = || Vec::from_iter(std::iter::from_fn(|| client.try_send("POST", &call).ok()));
        let callers: Vec<_> = (0..16).map(|_| scope.spawn(until_closed)).collect();
        while uses() < 200 && !callers.iter().any(|caller| caller.is_finished()) {
            thread::yield_now();
        }
        gateway.signal("TERM");
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    assert!(gateway.child.wait().unwrap().success());
    assert!(replies.iter().all(|reply| reply.body["result"].is_object()), "{replies:?}");
    assert!(replies.len() >= 200);
    assert_eq!(replies.len(), uses());
}

#[test]
fn an_issuer_that_differs_by_a_slash_is_logged_with_both_names_and_no_token() {
    let folder = Folder::new();
    prepare(&folder);
    let (gateway, token) = (folder.serve(BASE), folder.token(&json!({"iss": "https://dev.mcpgate.invalid/"})));
    assert_eq!(gateway.client("/mcp", Some(&token)).rpc("ping", json!({})).status, 401);
    let line = gateway.wait_for("refused a token");
    assert!(
        line.contains(r#""https://dev.mcpgate.invalid/""#) && line.contains(r#""https://dev.mcpgate.invalid""#),
        "{line}"
    );
    assert!(!line.contains(&token));
}

#[test]
fn serve_follows_a_mounted_config_map() {
    let folder = Folder::new();
    let token = prepare(&folder);
    let publish = |version: &str, tool| {
        folder.write_all(&format!("mount/{version}/policy.json"), &[allowing(tool)]);
        symlink(version, folder.path("mount/..data_tmp")).unwrap();
        fs::rename(folder.path("mount/..data_tmp"), folder.path("mount/..data")).unwrap();
    };
    publish("..2026_01", "a");
    symlink("..data/policy.json", folder.path("mount/policy.json")).unwrap();
    let gateway = folder.serve(&format!("{BASE} -f mount"));
    let client = gateway.connect("/mcp", Some(&token));
    assert_eq!(usable(&client), ["a"]);
    publish("..2026_02", "b");
    gateway.wait_for("reloaded");
    assert_eq!(usable(&client), ["b"]);
}

#[test]
fn serve_does_not_start_with_an_error() {
    let folder = Folder::new();
    folder.write(
        "p.yaml",
        "apiVersion: mcpgate.dev/v1alpha1\nkind: McpAuthPolicy\nmetadata: {name: p}\nspec:\n  rule: []\n",
    );
    folder
        .run("serve --listen 127.0.0.1:0 -f p.yaml", &[])
        .exits(1)
        .says("p.yaml:5:3: error: McpAuthPolicy default/p: spec.rule:");
    folder.run("serve --listen 127.0.0.1:0 -f absent.yaml", &[]).exits(2).says("cannot read absent.yaml");
    folder
        .write("key", "short")
        .run("serve --listen 127.0.0.1:0 -f p.yaml --session-key-file key", &[])
        .exits(2)
        .says("from 32");
}

#[test]
fn replicas_with_one_session_key_serve_each_others_sessions() {
    let folder = Folder::new();
    let token = prepare(&folder);
    folder.write_all("policy.json", &[allowing("a")]).write("key", [0xff; 32]).write("other", [0xfe; 32]);
    let [first, second, stranger] =
        ["key", "key", "other"].map(|key| folder.serve(&format!("{BASE} -f policy.json --session-key-file {key}")));
    let mut client = first.connect("/mcp", Some(&token));
    let statuses = [&second, &stranger].map(|gateway| {
        client.address.clone_from(&gateway.address);
        client.rpc("ping", json!({})).status
    });
    assert_eq!(statuses, [200, 404]);
}

#[test]
fn the_demo_shows_two_different_lists_and_a_denial_from_any_folder() {
    let output = Folder::new().run("demo --once", &[]).exits(0);
    output
        .says("list_notes, read_note, write_note, delete_note\n")
        .says("tools/list   list_notes, read_note\n")
        .says("delete_note  denied:")
        .says("logs in at the issuer\n  tools/list   list_notes, read_note\n");
}

#[test]
fn the_demo_keeps_serving_with_the_tokens_that_it_prints() {
    let folder = Folder::new();
    let mut demo = folder.spawn("demo");
    let url =
        demo.wait_for("Connect any MCP client").split(' ').find(|word| word.starts_with("http")).unwrap().to_owned();
    let token = demo.wait_for("export BOB=").split('=').nth(1).unwrap().to_owned();
    let words = format!("matrix --server {url} --server-token {token} -o json -f");
    let grid = folder.run(&words, &[&example("review/main")]).exits(0).json();
    assert_eq!(
        grid["rows"].as_array().unwrap().iter().map(|row| &row["name"]).collect::<Vec<_>>(),
        ["list_notes", "read_note"]
    );
    demo.signal("INT");
    assert!(demo.child.wait().unwrap().success());
}

#[test]
fn token_makes_one_private_key_and_keeps_it() {
    let folder = Folder::new();
    let key = || folder.run("token", &[]).exits(0).out.split('.').next().unwrap().to_owned();
    assert_eq!(key(), key());
    assert_eq!(fs::metadata(folder.path(".mcpgate/key.pem")).unwrap().permissions().mode() & 0o777, 0o600);
    folder.run("token --claims []", &[]).exits(2).says("--claims must be a JSON object");
}

#[test]
fn crds_prints_the_committed_definitions() {
    assert!(
        Folder::new().run("crds", &[]).exits(0).out == fs::read_to_string(repository().join("crds/crds.yaml")).unwrap()
    );
}

#[test]
fn every_command_has_an_example_and_is_completed() {
    let folder = Folder::new();
    let scripts = ["bash", "zsh", "fish"].map(|shell| folder.run("completions", &[shell]).exits(0).out);
    for command in "demo serve gateway operator crds token check explain test matrix diff import completions".split(' ')
    {
        folder.run(command, &["--help"]).exits(0).says("Example").says(&format!("mcpgate {command}"));
        assert!(scripts.iter().all(|script| script.contains(command)));
    }
    folder.run("check", &[]).exits(2);
}
