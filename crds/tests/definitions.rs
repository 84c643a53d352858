//! The generated CustomResourceDefinitions.
#![cfg(test)]

use mcpgate_crds::{definitions, definitions_yaml};
use serde_json::{Value, json};

const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";

fn descendants(value: &Value) -> Vec<&Value> {
    let children: Vec<&Value> = match value {
        Value::Array(items) => items.iter().collect(),
        Value::Object(fields) => fields.values().collect(),
        _ => Vec::new(),
    };
    children.into_iter().flat_map(descendants).chain([value]).collect()
}

#[test]
fn the_committed_yaml_is_what_the_types_generate() {
    let current = include_str!("../crds.yaml") == definitions_yaml().unwrap();
    assert!(current, "run `cargo run -- crds > crds/crds.yaml`");
}

#[test]
fn no_definition_holds_an_empty_array() {
    for definition in definitions() {
        assert!(!descendants(&definition).contains(&&json!([])), "{}", definition["metadata"]);
    }
}

#[test]
fn every_object_of_a_spec_keeps_unknown_fields() {
    for definition in definitions() {
        let root = definition.pointer(SCHEMA).unwrap();
        let objects = descendants(&root["properties"]["spec"]).into_iter().filter(|s| s["properties"].is_object());
        for object in objects.chain([root]) {
            assert_eq!(object["x-kubernetes-preserve-unknown-fields"], true, "{}", object["description"]);
        }
    }
}

#[test]
fn a_resource_that_no_operator_has_seen_is_a_generation_behind() {
    for definition in definitions() {
        let status = &definition.pointer(SCHEMA).unwrap()["properties"]["status"];
        assert_eq!(status["default"], json!({"observedGeneration": -1}));
    }
}

#[test]
fn each_definition_fits_the_annotation_of_a_client_side_apply() {
    for definition in definitions() {
        assert!(definition.to_string().len() < 128 * 1024);
    }
}

#[test]
fn the_chart_has_the_same_yaml() {
    let current = include_str!("../../charts/mcpgate/files/crds.yaml") == include_str!("../crds.yaml");
    assert!(current, "run `cp crds/crds.yaml charts/mcpgate/files`");
}
