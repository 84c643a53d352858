//! Audit records: the caller's client and groups, outcomes, required records and rotation.

use std::{fs, io::Read, process::Command};

use mcpgate_gateway::{Gateway, Options};

use crate::support::*;

#[tokio::test]
async fn a_record_names_the_client_and_the_groups() {
    let (_backend, gateway) = standard().await;
    let many: Vec<_> = (0..170).map(|number| format!("{number:0100}")).collect();
    let cases = [
        (json!({"client_id": "cli", "azp": "web", "groups": ["dev", "o\"ps"]}), json!(["cli", ["dev", "o\"ps"], null])),
        (json!({"azp": "web"}), json!(["web", [], null])),
        (json!({"hasgroups": true}), json!([null, null, null])),
        (json!({"groups": many}), json!([null, null, true])),
    ];
    for (index, (more, expected)) in cases.into_iter().enumerate() {
        let mut all = claims("alice");
        all.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        gateway.call("ok").token(&KEY.sign(&all)).await.result();
        let record = &gateway.audit(index + 1).await[index];
        assert_eq!(json!([record["client"], record["groups"], record["groupsOmitted"]]), expected);
    }
}

/// Answers as the call's arguments say.
fn scripted(seen: &Seen) -> Answer {
    let arguments = &seen.json["params"]["arguments"];
    let Some(ending) = arguments["ending"].as_str() else { return mcp(seen) };
    let content = json!([{"type": "text", "text": "x".repeat(arguments["size"].as_u64().unwrap() as usize)}]);
    let reply = match ending {
        "error" => json!({"jsonrpc": "2.0", "id": 1, "error": {"code": 1, "message": "no"}}),
        _ => seen.reply(json!({"content": content, "isError": ending == "tool_error"})),
    };
    let progress = json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": {"progress": 1}});
    match arguments["sse"] == true {
        true => Answer::sse().chunks([format!("data: {progress}\n\n"), format!("data: {reply}\n\n")]),
        false => Answer::json(reply),
    }
}

/// Checks that the log has this many pairs of records, and that the last is a decision and its outcome.
async fn assert_outcome(gateway: &Running, calls: usize, outcome: &str) -> f64 {
    let records = gateway.audit(2 * calls).await;
    let [decision, end] = &records[2 * calls - 2..] else { panic!("{records:#?}") };
    assert_eq!((&decision["decision"], &end["outcome"]), (&json!("allow"), &json!(outcome)), "call {calls}");
    assert_eq!((&end["id"], &end["route"]), (&decision["id"], &decision["route"]));
    end["durationMs"].as_f64().unwrap()
}

#[tokio::test]
async fn each_allowed_call_gets_its_outcome_however_it_is_answered() {
    let (one, two) = (Server::start(scripted).await, Server::start(scripted).await);
    let single = Resources::new(&one);
    let mut merged = single.clone();
    merged.merge_with(&two);
    for (resources, name) in [(single, "ok"), (merged, "two_ok")] {
        let (gateway, mut calls) = (resources.start_with(|it| it.audit_outcomes = true), 0);
        for (sse, size) in [(false, 1), (true, 1), (false, 3 << 20), (true, 3 << 20)] {
            for ending in ["ok", "tool_error", "error"] {
                let params = json!({"name": name, "arguments": {"ending": ending, "sse": sse, "size": size}});
                let reply = gateway.rpc("tools/call", params).await;
                assert!(!reply.broken && (ending == "error" || reply.text.len() > size), "{name} {sse} {size}");
                calls += 1;
                assert_outcome(&gateway, calls, ending).await;
            }
        }
    }
}

#[tokio::test]
async fn a_call_without_a_reply_is_an_error_and_one_that_its_client_left_is_cancelled() {
    let mut backend = Server::start(|_| Answer::sse().chunks([": wait\n\n"]).fed()).await;
    let gateway = Resources::new(&backend).start_with(|it| it.audit_outcomes = true);
    drop(gateway.call("ok").open().await);
    assert_outcome(&gateway, 1, "cancelled").await;

    let stream = gateway.call("ok").open().await;
    pause(0.2).await;
    backend.end_feeds();
    stream.finish().await;
    assert!(assert_outcome(&gateway, 2, "error").await >= 200.0);

    backend.take();
    backend.script(|seen| mcp(seen).after(600.0));
    let waiting = tokio::spawn(gateway.call("ok").into_future());
    eventually(async || !backend.take().is_empty()).await;
    waiting.abort();
    assert_outcome(&gateway, 3, "cancelled").await;

    backend.stop().await;
    assert_eq!(gateway.call("ok").await.status, 502);
    assert_outcome(&gateway, 4, "error").await;
}

#[tokio::test]
async fn only_allowed_calls_get_an_outcome_and_only_on_request() {
    let backend = Server::start(mcp).await;
    for is_on in [false, true] {
        let gateway = Resources::new(&backend).start_with(|it| it.audit_outcomes = is_on);
        for call in [gateway.call("secret"), gateway.list(), gateway.call("ok"), gateway.rpc("ping", json!({}))] {
            call.await;
        }
        let records = gateway.audit(4 + usize::from(is_on)).await;
        assert_eq!(records.iter().filter(|it| it["outcome"].is_string()).count(), usize::from(is_on));
    }
}

#[tokio::test]
async fn the_outcome_on_a_plain_route_follows_the_status() {
    let backend = Server::start(|seen| Answer::empty(if seen.target.ends_with("good") { 204 } else { 404 })).await;
    let mut resources = Resources::new(&backend);
    resources.make_plain();
    let gateway = resources.start_with(|it| it.audit_outcomes = true);
    for (calls, path, outcome) in [(1, "/api/good", "ok"), (2, "/api/bad", "error")] {
        gateway.http("GET", path).await;
        assert_outcome(&gateway, calls, outcome).await;
    }
}

fn logging_to(backend: &Server, path: &std::path::Path, required: bool) -> Running {
    Resources::new(backend).start_with(|it| (it.audit_log, it.audit_required) = (path.display().to_string(), required))
}

#[tokio::test]
async fn a_required_record_is_on_file_before_the_backend_hears_of_the_call() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_owned();
    let backend =
        Server::start(move |seen| seen.result(json!({"lines": fs::read_to_string(&path).unwrap().lines().count()})))
            .await;
    let gateway = logging_to(&backend, file.path(), true);
    for calls in 1..=20 {
        assert_eq!(gateway.call("ok").await.result()["lines"], calls);
    }
}

#[tokio::test]
async fn a_call_is_refused_while_its_required_record_cannot_be_written() {
    let (backend, folder) = (Server::start(mcp).await, tempfile::tempdir().unwrap());
    for required in [false, true] {
        // Writing to a pipe fails while it has no reader.
        let path = folder.path().join(required.to_string());
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        let open = || fs::OpenOptions::new().read(true).write(true).open(&path).unwrap();
        let reader = open();
        let gateway = logging_to(&backend, &path, required);
        drop(reader);
        let reply = gateway.call("ok").await;
        assert_eq!((reply.status, backend.take().len()), if required { (503, 0) } else { (200, 1) });
        assert_eq!(reply.text.contains("The audit log cannot be written"), required);
        eventually(async || !gateway.admin("/metrics").await.text.contains("audit_records_lost_total 0")).await;

        let mut reader = open();
        gateway.call("ok").await.result();
        assert!(reader.read(&mut [0; 64]).unwrap() > 0);
        assert_eq!(backend.take().len(), 1);
    }
}

#[test]
fn records_cannot_be_required_of_a_log_that_is_off() {
    let mut options = Options::default();
    (options.listen, options.audit_log, options.audit_required) = ("127.0.0.1:0".parse().ok(), "off".into(), true);
    assert!(Gateway::start(options).err().unwrap().to_string().contains("--audit-required"));
}

#[tokio::test]
async fn a_log_that_cannot_be_reopened_goes_on_in_the_old_file() {
    let (backend, folder) = (Server::start(mcp).await, tempfile::tempdir().unwrap());
    let (path, rotated) = (folder.path().join("audit"), folder.path().join("audit.1"));
    let gateway = logging_to(&backend, &path, true);
    fs::rename(&path, &rotated).unwrap();
    fs::create_dir(&path).unwrap();
    gateway.gateway.reopen_audit_log();
    gateway.call("ok").await.result();
    fs::remove_dir(&path).unwrap();
    gateway.gateway.reopen_audit_log();
    gateway.call("a").await.result();
    for (file, name) in [(rotated, "ok"), (path, "a")] {
        assert_eq!(serde_json::from_slice::<Value>(&fs::read(file).unwrap()).unwrap()["name"], name);
    }
}
