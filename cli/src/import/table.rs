//! A map of the source whose fields are taken out as they are understood, so that what is left can be reported.

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::flags::Object;

#[derive(Clone, Debug, Default)]
pub struct Table {
    /// The map's place in the source, such as `policy[2]`. Empty for the root.
    pub path: String,
    fields: Object,
}

impl Table {
    pub fn new(value: Value, path: String) -> anyhow::Result<Self> {
        match value {
            Value::Object(fields) => Ok(Self { path, fields }),
            _ => Err(anyhow!("{} must be a map of fields", if path.is_empty() { "the file" } else { &path })),
        }
    }

    pub fn path_of(&self, key: &str) -> String {
        if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) }
    }

    pub fn has(&self, key: &str) -> bool {
        self.fields.contains_key(key)
    }

    /// Removes a field and reads it. The error does not quote the value, which may be a secret.
    pub fn take<T: DeserializeOwned>(&mut self, key: &str) -> anyhow::Result<Option<T>> {
        let value = self.fields.shift_remove(key).unwrap_or_default();
        serde_json::from_value(value).map_err(|error| {
            let error = error.to_string();
            anyhow!("{} must be {}", self.path_of(key), error.rsplit("expected ").next().unwrap_or_default())
        })
    }

    pub fn require<T: DeserializeOwned>(&mut self, key: &str) -> anyhow::Result<T> {
        self.take(key)?.with_context(|| format!("{} is missing", self.path_of(key)))
    }

    pub fn text(&mut self, key: &str) -> anyhow::Result<Option<String>> {
        self.take(key)
    }

    /// Empty if it is missing.
    pub fn texts(&mut self, key: &str) -> anyhow::Result<Vec<String>> {
        Ok(self.take(key)?.unwrap_or_default())
    }

    pub fn table(&mut self, key: &str) -> anyhow::Result<Option<Self>> {
        self.take(key)?.map(|value| Self::new(value, self.path_of(key))).transpose()
    }

    /// Empty if it is missing.
    pub fn tables(&mut self, key: &str) -> anyhow::Result<Vec<Self>> {
        let values: Vec<Value> = self.take(key)?.unwrap_or_default();
        values
            .into_iter()
            .enumerate()
            .map(|(index, value)| Self::new(value, format!("{}[{index}]", self.path_of(key))))
            .collect()
    }

    /// The keys that were not taken, each with its path.
    pub fn rest(&self) -> impl Iterator<Item = (&str, String)> {
        self.fields.keys().map(|key| (key.as_str(), self.path_of(key)))
    }
}
