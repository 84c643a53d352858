//! What the operator keeps of each watched object.

use std::net::IpAddr;

use kube::ResourceExt;
use mcpgate_policy::Object;
use serde_json::{Value, json};

use super::{Document, Kind};

/// The parts of an object that the operator keeps.
pub enum Item {
    Resource(Box<Document>),
    /// Only the Secret's resource version.
    Secret(Option<String>),
    Network(NetworkObject),
    GatewayPod(GatewayPod),
}

/// Reads an object. `None` if the operator has no use for it.
pub fn item(kind: Kind, document: Document) -> Option<Item> {
    match kind {
        Kind::JwtAuth | Kind::Route | Kind::Policy => Some(Item::Resource(document.into())),
        Kind::Secret => Some(Item::Secret(document.resource_version())),
        Kind::GatewayPod => GatewayPod::read(&document).map(Item::GatewayPod),
        _ => NetworkObject::read(kind, &document).map(Item::Network),
    }
}

/// A Service, an EndpointSlice or a pod.
pub struct NetworkObject {
    pub object: Object,
    /// The Service that it is, or is a slice of.
    pub service: Option<String>,
    /// A pod's or a Service's own addresses, or those that a slice points to.
    pub addresses: Vec<IpAddr>,
}

impl NetworkObject {
    /// `None` for a pod that has no address of its own.
    pub fn read(kind: Kind, document: &Document) -> Option<Self> {
        let (value, service) = match kind {
            Kind::Pod => (pod_summary(document)?, None),
            Kind::Service => (document.to_value(&kind.resource()), Some(document.name_any())),
            _ => (document.to_value(&kind.resource()), document.labels().get("kubernetes.io/service-name").cloned()),
        };
        let object = Object::parse(value)?;
        Some(Self { addresses: object.addresses(), object, service })
    }
}

fn pod_summary(pod: &Document) -> Option<Value> {
    let (spec, status): (Value, Value) = (pod.field("spec")?, pod.field("status")?);
    // A finished pod still shows the address that it had, which another pod may have by now.
    let finished = matches!(status.get("phase").and_then(Value::as_str), Some("Succeeded" | "Failed"));
    let addresses = status.get("podIPs").filter(|_| !finished)?;
    Some(json!({
        "kind": "Pod",
        "metadata": {"namespace": pod.namespace(), "name": pod.name_any()},
        "spec": {"hostNetwork": spec.get("hostNetwork")},
        "status": {"podIPs": addresses},
    }))
}

#[derive(Clone, Debug, PartialEq)]
pub struct GatewayPod {
    pub name: String,
    pub uid: String,
    pub ready: bool,
}

impl GatewayPod {
    pub fn read(pod: &Document) -> Option<Self> {
        let status: Value = pod.field("status").unwrap_or_default();
        let mut conditions = status.get("conditions").and_then(Value::as_array).into_iter().flatten();
        let is = |condition: &Value, field, text: &str| condition.get(field).is_some_and(|value| value == text);
        let ready = conditions.any(|condition| is(condition, "type", "Ready") && is(condition, "status", "True"));
        Some(Self { name: pod.name_any(), uid: pod.uid()?, ready })
    }
}
