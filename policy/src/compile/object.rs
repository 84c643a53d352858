//! One Kubernetes object, parsed and checked on its own.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use mcpgate_crds::{API_VERSION, GROUP, Held, McpJwtAuthSpec};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{
    issuer,
    kubernetes::{self, EndpointSlice, Secret, Service},
    policy::ParsedPolicy,
    route::ParsedRoute,
    shape, urls,
};
use crate::diagnostic::{Diagnostic, Field, ObjectId, Report, did_you_mean};

pub(super) const ISSUER: &str = "McpJwtAuth";
pub(super) const ROUTE: &str = "McpRoute";
pub(super) const POLICY: &str = "McpAuthPolicy";
const KINDS: [&str; 3] = [ISSUER, ROUTE, POLICY];
const TOP_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA_FIELDS: &str = "name namespace labels annotations generateName generation uid resourceVersion selfLink \
    creationTimestamp deletionTimestamp deletionGracePeriodSeconds finalizers ownerReferences managedFields";

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Object {
    parsed: Arc<Parsed>,
    held: Option<Held>,
}

#[derive(Debug)]
struct Parsed {
    id: ObjectId,
    labels: BTreeMap<String, String>,
    created: Option<String>,
    body: Body,
    diagnostics: Vec<Diagnostic>,
    references: References,
}

#[derive(Debug)]
pub(super) enum Body {
    /// Nothing if it is broken.
    Issuer(Option<Box<McpJwtAuthSpec>>),
    Route(Box<ParsedRoute>),
    Policy(ParsedPolicy),
    Secret(Secret),
    Service(Service),
    EndpointSlice(EndpointSlice),
    /// A pod's IP addresses.
    Pod(Vec<std::net::IpAddr>),
    /// Stands for a Secret or a Service that the operator cannot read or vouch for.
    Unreadable {
        kind: &'static str,
        reason: &'static str,
    },
    /// It has mcpgate's API group, but a kind that does not exist.
    Misspelt,
}

/// Names in the object's own namespace.
#[derive(Debug, Default)]
struct References {
    secrets: BTreeSet<String>,
    services: BTreeSet<String>,
}

impl Object {
    /// Reads one of our three kinds, a Secret, a Service, an EndpointSlice or a Pod. Nothing for any other kind.
    /// Whatever is wrong with the object becomes a diagnostic.
    pub fn parse(value: Value) -> Option<Self> {
        let Value::Object(mut root) = value else { return None };
        let text = |value: Option<&Value>| value.and_then(Value::as_str).filter(|t| !t.is_empty()).map(str::to_owned);
        let metadata = root.get("metadata").cloned().unwrap_or_default();
        let id = ObjectId {
            kind: text(root.get("kind")).unwrap_or_default(),
            namespace: text(metadata.get("namespace")).unwrap_or_else(|| "default".into()),
            name: text(metadata.get("name")).unwrap_or_default(),
        };
        let version = text(root.get("apiVersion"));
        let mut report = Report::new(&id);
        let mut references = References::default();
        let body = match (version.as_deref(), id.kind.as_str()) {
            (None | Some("v1"), "Secret") => Body::Secret(Secret::read(&root)),
            (None | Some("v1"), "Service") => Body::Service(Service::read(&root)),
            (None | Some("v1"), "Pod") => Body::Pod(kubernetes::pod_addresses(&root)),
            (None | Some("discovery.k8s.io/v1"), "EndpointSlice") => Body::EndpointSlice(EndpointSlice::read(&root)),
            (version, kind) => match shape::spec_schema(kind) {
                Some(schema) => {
                    check_envelope(&root, &id, &mut report);
                    let mut spec = root.shift_remove("spec").unwrap_or_default();
                    let known = !report.has_errors() && shape::has_only_known_fields(&spec, schema);
                    references.collect(&spec, &id.namespace, 0);
                    shape::check(&mut spec, schema, &Field::spec(), &mut report);
                    match kind {
                        ISSUER => Body::Issuer(issuer::parse(spec, &mut report).map(Box::new)),
                        ROUTE => Body::Route(Box::new(ParsedRoute::new(spec, &id, &mut report))),
                        _ => Body::Policy(ParsedPolicy::new(spec, &id, known, &mut report)),
                    }
                }
                None => {
                    // Skipping a misspelt policy would drop its denies.
                    let hint = did_you_mean(kind, KINDS);
                    if !version.map_or(!hint.is_empty(), |version| version.starts_with(GROUP)) {
                        return None;
                    }
                    report.invalid(&Field::default().key("kind"), format!("must be one of {}{hint}", KINDS.join(", ")));
                    Body::Misspelt
                }
            },
        };
        let diagnostics = report.finish();
        let (labels, created) = (lenient(metadata.get("labels")), text(metadata.get("creationTimestamp")));
        let held = lenient(root.get("status").and_then(|status| status.get("held")));
        Some(Self { parsed: Arc::new(Parsed { id, labels, created, body, diagnostics, references }), held })
    }

    /// Makes every reference to a `Secret` or a `Service` fail. `reason` follows the object's name in the diagnostic.
    pub fn unreadable(kind: &'static str, namespace: &str, name: &str, reason: &'static str) -> Self {
        // The kind differs from the object's own, so that both can be compiled together.
        let id = ObjectId { kind: format!("Unreadable{kind}"), namespace: namespace.into(), name: name.into() };
        let (body, references) = (Body::Unreadable { kind, reason }, References::default());
        let parsed = Parsed { id, labels: BTreeMap::new(), created: None, body, diagnostics: Vec::new(), references };
        Self { parsed: Arc::new(parsed), held: None }
    }

    pub fn id(&self) -> &ObjectId {
        &self.parsed.id
    }

    /// What is wrong with the object whatever else exists. [`compile`](super::compile) reports these too.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.parsed.diagnostics
    }

    /// The Secrets that it names, in its own namespace.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        self.parsed.references.secrets.iter().map(String::as_str)
    }

    /// The Services that it names, directly or by a URL, in its own namespace.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        self.parsed.references.services.iter().map(String::as_str)
    }

    /// A pod's or a Service's own IP addresses, or those that an EndpointSlice points to.
    pub fn addresses(&self) -> Vec<std::net::IpAddr> {
        match self.body() {
            Body::Pod(addresses) => addresses.clone(),
            Body::Service(service) => [&service.cluster_ips[..], &service.outer_ips].concat(),
            Body::EndpointSlice(slice) => {
                slice.endpoints.iter().flat_map(|endpoint| endpoint.addresses.clone()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The address that a route holds, as its status gave it.
    pub fn held(&self) -> Option<&Held> {
        self.held.as_ref()
    }

    /// The same route, with the address that it holds now.
    pub fn with_held(&self, held: Option<Held>) -> Self {
        Self { parsed: Arc::clone(&self.parsed), held }
    }

    pub(super) fn has_references(&self) -> bool {
        self.secrets().chain(self.services()).next().is_some()
    }

    pub(super) fn body(&self) -> &Body {
        &self.parsed.body
    }

    pub(super) fn labels(&self) -> &BTreeMap<String, String> {
        &self.parsed.labels
    }

    /// Sorts older objects first, and those that are not stored yet last.
    pub(super) fn seniority(&self) -> impl Ord + '_ {
        (self.parsed.created.is_none(), &self.parsed.created, self.id())
    }

    /// False for the kinds that only a cluster's configuration reads.
    pub(super) fn is_read_from_files(&self) -> bool {
        !matches!(self.body(), Body::Service(_) | Body::EndpointSlice(_) | Body::Pod(_))
    }
}

/// The value if it has the expected shape, else the default.
pub(super) fn lenient<T: DeserializeOwned + Default>(value: Option<&Value>) -> T {
    value.and_then(|value| T::deserialize(value).ok()).unwrap_or_default()
}

/// Checks all but the spec.
fn check_envelope(root: &Map<String, Value>, id: &ObjectId, report: &mut Report<'_>) {
    let top = Field::default();
    for unknown in root.keys().filter(|key| !TOP_FIELDS.contains(&key.as_str())) {
        report.invalid(&top.key(unknown), shape::unknown_field(unknown, TOP_FIELDS.into_iter()));
    }
    match root.get("apiVersion") {
        None => report.warn(&top.key("apiVersion"), format!("is missing; a cluster needs `{API_VERSION}`")),
        Some(version) if version != API_VERSION => {
            report.invalid(&top.key("apiVersion"), format!("must be {API_VERSION}"))
        }
        Some(_) => {}
    }
    let at = top.key("metadata");
    for (name, value) in root.get("metadata").and_then(Value::as_object).into_iter().flatten() {
        let known = METADATA_FIELDS.split_ascii_whitespace();
        let well_formed = match (name.as_str(), value) {
            (_, Value::Null) => true,
            ("namespace", _) => value.is_string(),
            ("labels", _) => value.as_object().is_some_and(|labels| labels.values().all(Value::is_string)),
            _ => true,
        };
        if !well_formed {
            report.invalid(&at.key(name), "must hold only text; put numbers and truth values in quotes");
        }
        // Kubernetes may add fields, so only a near miss of an old one is an error.
        let is_known = known.clone().any(|known| known == name);
        if let Some(hint) = (!is_known).then(|| did_you_mean(name, known)).filter(|hint| !hint.is_empty()) {
            report.invalid(&at.key(name), format!("unknown field `{name}`{hint}"));
        }
    }
    for (field, name) in [("name", &id.name), ("namespace", &id.namespace)] {
        if !is_name(name) {
            report.invalid(
                &at.key(field),
                "must be given, as letters, digits, `-`, `_` and `.`, and start with a letter or digit",
            );
        }
    }
}

/// Whether the text is safe as a path segment, a header value and a key of the configuration.
pub(super) fn is_name(text: &str) -> bool {
    text.len() <= 253
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

impl References {
    /// Finds references by their field names, so that it works on a broken object too.
    fn collect(&mut self, value: &Value, namespace: &str, depth: usize) {
        let name = |value: &Value| value.get("name").and_then(Value::as_str).filter(|n| is_name(n)).map(str::to_owned);
        match value {
            _ if depth > 8 => {}
            Value::Array(items) => items.iter().for_each(|item| self.collect(item, namespace, depth + 1)),
            Value::Object(fields) => fields.iter().for_each(|(key, value)| match (key.as_str(), value) {
                ("url" | "uri" | "issuer" | "discoveryUrl" | "authorizationUrl" | "tokenUrl", Value::String(url)) => {
                    self.services.extend(urls::service_named_by(url, namespace));
                }
                ("service", _) => self.services.extend(name(value)),
                _ if key == "secretRef" || key.ends_with("SecretRef") => self.secrets.extend(name(value)),
                _ => self.collect(value, namespace, depth + 1),
            }),
            _ => {}
        }
    }
}
