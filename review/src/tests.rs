//! Each question, from resources in memory to JSON. The commands' tests cover the decisions in depth.

use mcpgate_policy::{Environment, Kind, Object, compile};
use serde_json::json;

use crate::*;

/// A route on which anyone may use these tools.
fn review(tools: &[&str]) -> Review {
    let route = json!({"allowUnauthenticated": true, "backends": [{"name": "a", "url": "http://notes/mcp"}]});
    let policy = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": tools}]});
    let objects = [("McpRoute", route), ("McpAuthPolicy", policy)].map(|(kind, spec)| {
        let metadata = json!({"name": "notes"});
        Object::parse(json!({"apiVersion": "mcpgate.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}))
            .unwrap()
    });
    Review::new(compile(&objects, &Environment::FilesWithoutSecrets)).unwrap()
}

#[test]
fn an_explanation_names_the_field_that_did_not_match() {
    let (item, http) = (Item::new(Kind::Tool, "delete"), HttpRequest::default());
    let explanation = review(&["read"]).route(None).unwrap().explain(Query { item: Some(&item), ..Query::new(&http) });
    let rule = json!({
        "policy": "default/notes", "field": "rules[0]", "rule": "rules[0]", "effect": "allow", "dryRun": false,
        "result": "noMatch", "failedField": "tools", "error": null,
    });
    let expected = json!({
        "decision": "deny", "reason": "no_allow", "message": "nothing allows it", "policy": null, "rule": null,
        "dryRun": null, "listed": false, "rules": [rule],
    });
    assert_eq!(json!(explanation), expected);
}

#[test]
fn a_matrix_has_a_row_for_each_item_of_the_catalogue() {
    let (review, mut catalogue) = (review(&["read"]), Catalogue::default());
    catalogue.add(None, Catalogue::read_page(&json!(["read", "delete"])).unwrap());
    let matrix = Matrix::new(review.route(None).unwrap(), Samples { catalogue: Some(&catalogue), personas: None });
    let rows = matrix.unwrap().rows.into_iter().map(|row| (row.name, row.cells.first().map(|cell| cell.access)));
    assert_eq!(json!(rows.collect::<Vec<_>>()), json!([["read", "allow"], ["delete", "deny"]]));
    assert!(matches!(review.route(Some("other")), Err(Error::NoSuchRoute { .. })));
}

#[test]
fn a_diff_replays_a_log_from_any_reader() {
    let (old, new) = (review(&["read"]), review(&["read", "delete"]));
    let mut diff = Diff::new(&old, &new, None, Samples::default()).unwrap();
    let record = json!({"route": "default/notes", "method": "tools/call", "name": "delete", "decision": "deny"});
    diff.replay_log(format!("{record}\n{record}\nnot a record\n").as_bytes()).unwrap();
    assert!(diff.widens());
    let diff = json!(diff);
    assert_eq!(diff.pointer("/gains/0/name"), Some(&json!("delete")));
    assert_eq!(diff.pointer("/replay/changed/0/count"), Some(&json!(2)));
    assert_eq!(diff.pointer("/replay/skipped"), Some(&json!({"notARecord": 1})));
}

#[test]
fn a_test_run_tells_a_failed_test_from_an_invalid_one() {
    let review = review(&["read"]);
    let mut run = TestRun::new(&review);
    let file =
        |second| serde_json::from_value(json!({"tests": [{"tool": "read", "expect": "allow"}, second]})).unwrap();
    let results = run.run(&file(json!({"tool": "delete", "expect": "allow"}))).unwrap();
    assert_eq!(results.iter().map(|result| result.failure.is_some()).collect::<Vec<_>>(), [false, true]);
    assert!(run.unreached.is_empty());
    assert_eq!(run.run(&file(json!({"expect": "allow"}))).unwrap_err().index, 1);
}
