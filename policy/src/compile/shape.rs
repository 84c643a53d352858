//! Checks a resource against its own CRD schema, so that files are held to what a cluster is, and every mistake is
//! reported at once. Messages never quote a value, but for a word that should have been one of an enumeration.

use std::sync::LazyLock;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::diagnostic::{Field, Report, did_you_mean};

/// The schema of the spec of one of our kinds.
pub(super) fn spec_schema(kind: &str) -> Option<&'static Value> {
    static DEFINITIONS: LazyLock<[Value; 3]> = LazyLock::new(mcpgate_crds::definitions);
    let definition = DEFINITIONS.iter().find(|crd| crd.pointer("/spec/names/kind").is_some_and(|k| k == kind))?;
    definition.pointer("/spec/versions/0/schema/openAPIV3Schema/properties/spec")
}

/// Reports where the value departs from the schema, and removes unknown and null fields so that the rest can be read.
pub(super) fn check(value: &mut Value, schema: &Value, at: &Field, report: &mut Report<'_>) {
    let wanted = schema.get("type").and_then(Value::as_str).unwrap_or_default();
    // Measured before unknown and null fields are removed.
    let misfit = out_of_bounds(value, schema);
    match (wanted, &mut *value) {
        ("object", Value::Object(fields)) => check_object(fields, schema, at, report),
        ("array", Value::Array(items)) => {
            if let Some(each) = schema.get("items") {
                items.iter_mut().enumerate().for_each(|(index, item)| check(item, each, &at.index(index), report));
            }
        }
        ("string", Value::String(_)) | ("boolean", Value::Bool(_)) => {}
        ("integer", Value::Number(number)) if !number.is_f64() => {}
        ("string", Value::Bool(_) | Value::Number(_)) => return report.invalid(at, "must be text; put it in quotes"),
        ("array", Value::String(_)) => return report.invalid(at, "must be a list; put it in [brackets]"),
        _ => {
            let expected = match wanted {
                "object" => "a map of fields",
                "array" => "a list",
                "string" => "text",
                "boolean" => "true or false",
                _ => "a whole number",
            };
            return report.invalid(at, format!("must be {expected}"));
        }
    }
    if let Some(complaint) = misfit.or_else(|| not_listed(value, schema)) {
        report.invalid(at, complaint);
    }
}

pub(super) fn has_only_known_fields(value: &Value, schema: &Value) -> bool {
    let known = |name: &String| schema.get("properties").and_then(|known| known.get(name)).is_some();
    value.as_object().is_some_and(|fields| fields.keys().all(known))
}

fn check_object(fields: &mut Map<String, Value>, schema: &Value, at: &Field, report: &mut Report<'_>) {
    let Some(known) = schema.get("properties").and_then(Value::as_object) else {
        if let Some(each) = schema.get("additionalProperties") {
            fields.iter_mut().for_each(|(name, value)| check(value, each, &at.key(name), report));
        }
        return;
    };
    let required = schema.get("required").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str);
    for missing in required.filter(|name| fields.get(*name).is_none_or(Value::is_null)) {
        report.invalid(&at.key(missing), "is required");
    }
    fields.retain(|name, value| {
        match known.get(name) {
            None => report.invalid(&at.key(name), unknown_field(name, known.keys().map(String::as_str))),
            // The API server keeps a null only where the schema allows one. Those are the fields whose absence means
            // something or takes a restriction away, so a forgotten value must not pass for it.
            Some(schema) if value.is_null() && schema.get("nullable").is_some() => {
                report.invalid(&at.key(name), "has no value; give it one or remove it");
            }
            Some(_) if value.is_null() => {}
            Some(schema) => {
                check(value, schema, &at.key(name), report);
                return true;
            }
        }
        false
    });
}

pub(super) fn unknown_field<'a>(name: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    match did_you_mean(name, known.clone()) {
        hint if hint.is_empty() => {
            format!("unknown field `{name}`; the fields here are {}", known.collect::<Vec<_>>().join(", "))
        }
        hint => format!("unknown field `{name}`{hint}"),
    }
}

fn out_of_bounds(value: &Value, schema: &Value) -> Option<String> {
    let (size, least, most, unit) = match value {
        Value::Array(items) => (items.len() as f64, "minItems", "maxItems", " entries"),
        Value::Object(fields) => (fields.len() as f64, "minProperties", "maxProperties", " entries"),
        Value::String(text) => (text.chars().count() as f64, "minLength", "maxLength", " characters"),
        _ => (value.as_f64()?, "minimum", "maximum", ""),
    };
    let bound = |name| schema.get(name).and_then(Value::as_f64);
    match (bound(least).filter(|least| size < *least), bound(most).filter(|most| size > *most)) {
        (Some(least), _) if value.is_number() => Some(format!("must be at least {least}")),
        (Some(_), _) => Some("must not be empty".into()),
        (None, most) => most.map(|most| format!("is limited to {most}{unit}")),
    }
}

fn not_listed(value: &Value, schema: &Value) -> Option<String> {
    let listed = schema.get("enum")?.as_array().filter(|listed| !listed.contains(value))?;
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let words: Vec<String> = listed.iter().filter(|value| !value.is_null()).map(word).collect();
    let hint = value.as_str().map(|given| did_you_mean(given, words.iter().map(String::as_str))).unwrap_or_default();
    Some(format!("must be one of {}{hint}", words.join(", ")))
}

/// Reads a value that has been through [`check`]. If it cannot be read, there is an error at or under its field.
pub(super) fn read<T: DeserializeOwned>(value: Value, at: &Field, report: &mut Report<'_>) -> Option<T> {
    let read = serde_json::from_value(value);
    if let Err(error) = &read
        && !report.is_broken(at)
    {
        report.invalid(at, error.to_string());
    }
    read.ok()
}
