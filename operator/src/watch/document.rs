//! An object of any kind, as the API server sent it.
//!
//! Reading one cannot fail because of what a user put in it, so no stored object can stop a list or a watch.

use std::{borrow::Cow, collections::BTreeMap};

use kube::{
    Resource,
    api::{ApiResource, ObjectMeta},
    core::DynamicResourceScope,
};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_json::{Value, value::RawValue};

/// The deepest nesting that is parsed. No real field comes near it, and parsers fail only far beyond it.
const MAX_DEPTH: usize = 24;

#[derive(Clone, Debug)]
pub struct Document {
    /// Only the fields of [`Meta`].
    meta: ObjectMeta,
    text: Box<RawValue>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Meta {
    name: Option<String>,
    namespace: Option<String>,
    uid: Option<String>,
    resource_version: Option<String>,
    generation: Option<i64>,
    labels: Option<BTreeMap<String, String>>,
}

impl Document {
    /// The top-level field of this name, if it has the expected shape.
    pub fn field<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(fields(&self.text).get(name)?.get()).ok()
    }

    /// The object as the compiler takes it. Items of a list come without their type, so that is set here.
    pub fn to_value(&self, resource: &ApiResource) -> Value {
        let mut fields = fields(&self.text);
        let mut metadata = fields.remove("metadata").map(self::fields).unwrap_or_default();
        metadata.retain(|name, _| name != "managedFields" && name != "annotations");
        let mut object = members(fields, MAX_DEPTH);
        object.insert("metadata".into(), members(metadata, MAX_DEPTH).into());
        object.insert("apiVersion".into(), resource.api_version.as_str().into());
        object.insert("kind".into(), resource.kind.as_str().into());
        object.into()
    }
}

fn fields(text: &RawValue) -> BTreeMap<String, &RawValue> {
    serde_json::from_str(text.get()).unwrap_or_default()
}

fn members(fields: BTreeMap<String, &RawValue>, depth: usize) -> serde_json::Map<String, Value> {
    fields.into_iter().map(|(name, text)| (name, tree(text, depth))).collect()
}

/// Whatever lies deeper than `depth` becomes a string. It can only be inside an unknown field, which compiling reports.
fn tree(text: &RawValue, depth: usize) -> Value {
    match (text.get().as_bytes().first(), depth.checked_sub(1)) {
        (Some(b'{'), Some(depth)) => members(fields(text), depth).into(),
        (Some(b'['), Some(depth)) => {
            let items: Vec<&RawValue> = serde_json::from_str(text.get()).unwrap_or_default();
            items.into_iter().map(|item| tree(item, depth)).collect()
        }
        (Some(b'{' | b'['), None) => "(nested too deeply)".into(),
        _ => serde_json::from_str(text.get()).unwrap_or_else(|_| text.get().into()),
    }
}

impl<'de> Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut document = Self { meta: ObjectMeta::default(), text: Box::deserialize(deserializer)? };
        let Meta { name, namespace, uid, resource_version, generation, labels } =
            document.field("metadata").ok_or_else(|| serde::de::Error::custom("an object has no metadata"))?;
        document.meta = ObjectMeta { name, namespace, uid, resource_version, generation, labels, ..document.meta };
        Ok(document)
    }
}

impl Resource for Document {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.meta
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.meta
    }
}

#[cfg(test)]
mod tests {
    use kube::api::WatchEvent;

    use super::*;
    use crate::watch::Kind;

    #[test]
    fn an_object_that_is_too_deep_for_serde_json_is_still_read() {
        let deep = format!("{}{}", "[".repeat(5000), "]".repeat(5000));
        let event = format!(
            r#"{{"type":"ADDED","object":{{"metadata":{{"name":"a","managedFields":{deep}}},"spec":{{"x":{deep},"y":1}}}}}}"#
        );
        let WatchEvent::<Document>::Added(document) = serde_json::from_str(&event).unwrap() else {
            panic!("not added")
        };
        let value = document.to_value(&Kind::Policy.resource());
        assert_eq!(value["metadata"], serde_json::json!({"name": "a"}));
        assert_eq!(value["spec"]["y"], 1);
        assert!(value["spec"]["x"].to_string().contains("nested too deeply"));
    }
}
