//! The resources that an import has made so far, and what it has to say about them.

use std::str::FromStr;

use mcpgate_policy::{Class, Environment, Object, compile};
use serde_json::{Value, json};

use super::{secrets, table::Table};
use crate::output::plain;

#[derive(Clone, Debug)]
pub struct Name {
    pub namespace: Option<String>,
    pub name: String,
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (namespace, name) = text.split_once('/').map_or((None, text), |(namespace, name)| (Some(namespace), name));
        match namespace.into_iter().chain([name]).all(|part| slug(part) == part) {
            true => Ok(Self { namespace: namespace.map(str::to_owned), name: name.to_owned() }),
            false => Err("must be NAME or NAMESPACE/NAME, in lower-case letters, digits, `-` and `.`"),
        }
    }
}

/// The text as a Kubernetes name.
pub fn slug(text: &str) -> String {
    let name: String = text
        .chars()
        .take(200)
        .map(|c| if c.is_ascii_alphanumeric() || c == '.' { c.to_ascii_lowercase() } else { '-' })
        .collect();
    Some(name.trim_matches(['-', '.'])).filter(|name| !name.is_empty()).unwrap_or("unnamed").to_owned()
}

#[derive(Debug)]
pub struct Draft {
    /// The route that the source describes, or the stem of their names if it describes several.
    pub route: Name,
    pub resources: Vec<Value>,
    /// Where the meaning differs from the source's.
    pub warnings: Vec<String>,
    /// What the user must fill in.
    pub todos: Vec<String>,
    /// The next policy must deny everything.
    blocked: bool,
    /// A route for the user to complete, where the source has no backends.
    outline: Option<Value>,
}

impl Draft {
    pub fn new(route: Name) -> Self {
        Self { route, resources: Vec::new(), warnings: Vec::new(), todos: Vec::new(), blocked: false, outline: None }
    }

    pub fn warn(&mut self, message: impl Into<String>) {
        add_once(&mut self.warnings, message.into());
    }

    pub fn todo(&mut self, message: impl Into<String>) {
        add_once(&mut self.todos, message.into());
    }

    /// Reports something that restricts access in the source and has no counterpart here.
    pub fn block(&mut self, what: &str) {
        self.blocked = true;
        self.todo(format!(
            "{what} may restrict access and cannot be carried over, so the policy denies everything. \
             Replace it, then remove the rule finish-the-import (on an Http route, the `false &&` of each http rule)"
        ));
    }

    /// Reports the fields that are left. Those that are not `harmless` block the policy.
    pub fn report_unread(&mut self, table: &Table, harmless: &str) {
        for (key, path) in table.rest() {
            match harmless.split_ascii_whitespace().any(|known| known == key) {
                true => self.warn(format!("{path} is not imported")),
                false => self.block(&path),
            }
        }
    }

    fn resource(&self, kind: &str, name: &str, spec: Value) -> Value {
        let metadata = json!({"name": name, "namespace": self.route.namespace});
        without_nulls(
            json!({"apiVersion": mcpgate_crds::API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}),
        )
    }

    /// Adds a resource. Fields of the spec that are null are left out.
    pub fn add(&mut self, kind: &str, name: &str, mut spec: Value) {
        if secrets::redact(&mut spec) {
            self.todo(format!(
                "a URL of {kind} {name} may hold a secret, so its user, password and query values are left out. \
                 Put back those that are none, and give the others from a Secret"
            ));
        }
        self.resources.push(self.resource(kind, name, spec));
    }

    /// The policy of the route `name`: its rules, and its other parts as an object.
    pub fn policy(&mut self, name: &str, mut rules: Vec<Value>, parts: Value) {
        if self.is_blocked() {
            rules.insert(0, rule_for_everything("finish-the-import", "deny"));
        }
        self.blocked = false;
        let mut spec = json!({"targetRefs": [{"name": name}], "rules": non_empty(rules)});
        if let (Value::Object(spec), Value::Object(parts)) = (&mut spec, parts) {
            spec.extend(parts);
        }
        self.add("McpAuthPolicy", name, spec);
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked
    }

    /// Asks the user for the route, since the source has no backends.
    pub fn outline_route(&mut self, issuers: &[String], about_backends: &str) {
        let name = self.route.name.clone();
        if issuers.is_empty() {
            self.todo(format!("write the McpJwtAuth {name}: the source has no JWT settings"));
        }
        self.todo(format!(
            "write the McpRoute {name}, as outlined at the end: the source has no backends{about_backends}"
        ));
        let issuers: Vec<Value> = if issuers.is_empty() { std::slice::from_ref(&name) } else { issuers }
            .iter()
            .map(|name| json!({"name": name}))
            .collect();
        let spec = json!({"authRefs": issuers, "backends": [{"name": name, "url": "http://HOST:PORT/mcp"}]});
        self.outline = Some(self.resource("McpRoute", &name, spec));
    }

    /// Turns each error that `check` would report into something to do, and each warning about a rule into a note.
    pub fn check(&mut self) {
        let objects: Vec<Object> = self.resources.iter().cloned().filter_map(Object::parse).collect();
        for diagnostic in compile(&objects, &Environment::FilesWithoutSecrets).diagnostics {
            if diagnostic.is_error() {
                self.todo(format!("fix {diagnostic}"));
            } else if diagnostic.class == Class::Invalid {
                self.warn(diagnostic.to_string());
            }
        }
    }

    pub fn to_yaml(&self) -> anyhow::Result<String> {
        let comment = |label: &str, text: &String| format!("# {label}: {}\n", plain(text));
        let mut yaml: String = self.todos.iter().map(|text| comment("TODO", text)).collect();
        yaml.extend(self.warnings.iter().map(|text| comment("Note", text)));
        for resource in &self.resources {
            yaml += &format!("---\n{}", yaml_serde::to_string(resource)?);
        }
        if let Some(outline) = &self.outline {
            yaml.extend(format!("---\n{}", yaml_serde::to_string(outline)?).lines().map(|line| format!("# {line}\n")));
        }
        Ok(yaml)
    }
}

fn add_once(list: &mut Vec<String>, entry: String) {
    if !list.contains(&entry) {
        list.push(entry);
    }
}

pub fn rule_for_everything(name: &str, effect: &str) -> Value {
    json!({"name": name, "effect": effect, "subjects": ["*"], "tools": ["*"], "prompts": ["*"], "resources": ["*"]})
}

/// The list, unless it is empty. Our resources refuse an empty list.
pub fn non_empty<T>(list: Vec<T>) -> Option<Vec<T>> {
    (!list.is_empty()).then_some(list)
}

pub fn without_nulls(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        Value::Object(fields) => {
            fields.into_iter().filter(|(_, v)| !v.is_null()).map(|(k, v)| (k, without_nulls(v))).collect()
        }
        scalar => scalar,
    }
}
