//! The CustomResourceDefinitions: the derived schemas, adjusted for what the API server does with them.

use kube::CustomResourceExt;
use serde_json::{Map, Value, json};

use crate::{McpAuthPolicy, McpJwtAuth, McpRoute, condition};

const PRESERVE: &str = "x-kubernetes-preserve-unknown-fields";

/// The three definitions, as JSON.
pub fn definitions() -> [Value; 3] {
    [(McpJwtAuth::crd(), None), (McpRoute::crd(), Some("held")), (McpAuthPolicy::crd(), Some("routes"))].map(
        |(derived, own_status_field)| {
            let mut definition = json!(derived);
            tidy(&mut definition);
            if let Some(version) = definition.pointer_mut("/spec/versions/0") {
                add_columns(version);
                if let Some(Value::Object(schema)) = version.pointer_mut("/schema/openAPIV3Schema") {
                    adjust_schema(schema, own_status_field);
                }
            }
            definition
        },
    )
}

/// The three definitions as one YAML stream: the content of `crds/crds.yaml`.
pub fn definitions_yaml() -> Result<String, yaml_serde::Error> {
    definitions().iter().map(|definition| Ok(format!("---\n{}", yaml_serde::to_string(definition)?))).collect()
}

/// Drops what the API server would not give back, which GitOps tools report as drift, and the derived defaults.
fn tidy(value: &mut Value) {
    match value {
        Value::Array(items) => {
            items.retain(|item| !item.is_null());
            items.iter_mut().for_each(tidy);
        }
        Value::Object(fields) => {
            fields.retain(|name, field| name != "default" && !field.as_array().is_some_and(Vec::is_empty));
            if fields.get("type").is_some_and(|kind| kind == "integer") {
                // Kubernetes knows only int32 and int64, and writes whole bounds without a fraction.
                fields.retain(|name, format| name != "format" || format == "int64");
                for bound in ["minimum", "maximum"] {
                    if let Some(number) = fields.get(bound).and_then(Value::as_f64) {
                        fields.insert(bound.into(), json!(number as i64));
                    }
                }
            }
            fields.values_mut().for_each(tidy);
        }
        _ => {}
    }
}

fn add_columns(version: &mut Value) {
    let Some(Value::Array(columns)) = version.get_mut("additionalPrinterColumns") else { return };
    let path = |kind: &str, field: &str| format!(".status.conditions[?(@.type==\"{kind}\")].{field}");
    for kind in [condition::ACCEPTED, condition::RESOLVED_REFS, condition::ENFORCED] {
        columns.push(json!({"jsonPath": path(kind, "status"), "name": kind, "type": "string"}));
    }
    let message = path(condition::READY, "message");
    columns.push(json!({"jsonPath": message, "name": "Message", "priority": 1, "type": "string"}));
    columns.push(json!({"jsonPath": ".metadata.creationTimestamp", "name": "Age", "type": "date"}));
}

fn adjust_schema(schema: &mut Map<String, Value>, own_status_field: Option<&str>) {
    // A part indented too little lands beside `spec`.
    schema.insert(PRESERVE.into(), json!(true));
    let Some(properties) = schema.get_mut("properties") else { return };
    if let Some(spec) = properties.get_mut("spec") {
        preserve_unknown_fields(spec);
    }
    if let Some(Value::Object(status)) = properties.get_mut("status") {
        // Without a status, Flux would call a resource healthy before any operator has seen it.
        status.insert("default".into(), json!({"observedGeneration": -1}));
        status.shift_remove("nullable");
        if let Some(Value::Object(fields)) = status.get_mut("properties") {
            fields.retain(|name, _| !["held", "routes"].contains(&name.as_str()) || own_status_field == Some(name));
        }
    }
}

/// The API server prunes unknown fields before any webhook or watch sees them, and a misspelt `modes` that was
/// pruned would widen its rule. So every object keeps them, and compiling reports them.
fn preserve_unknown_fields(schema: &mut Value) {
    let Value::Object(schema) = schema else { return };
    if let Some(items) = schema.get_mut("items") {
        preserve_unknown_fields(items);
    }
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        properties.values_mut().for_each(preserve_unknown_fields);
        schema.shift_remove("additionalProperties");
        schema.insert(PRESERVE.into(), json!(true));
    }
}
