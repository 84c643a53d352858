//! The few fields that compiling reads from Kubernetes' own kinds.

use std::{collections::BTreeMap, net::IpAddr};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::object::lenient;
use crate::config;

/// Each key's text, or what is wrong with it.
#[derive(Debug)]
pub(super) struct Secret(pub BTreeMap<String, Result<config::Secret, &'static str>>);

impl Secret {
    pub fn read(root: &Map<String, Value>) -> Self {
        let entries = |field| root.get(field).and_then(Value::as_object).into_iter().flatten();
        let decode = |value: &Value| {
            let text: String = value.as_str().ok_or("is not base64")?.split_ascii_whitespace().collect();
            let bytes = STANDARD.decode(text).map_err(|_| "is not base64; plain text belongs under stringData")?;
            String::from_utf8(bytes).map_err(|_| "is not UTF-8 text")
        };
        let encoded = entries("data").map(|(key, value)| (key, decode(value)));
        let plain = entries("stringData")
            .map(|(key, value)| (key, value.as_str().map(str::to_owned).ok_or("is not text; put it in quotes")));
        Self(encoded.chain(plain).map(|(key, text)| (key.clone(), text.map(config::Secret::new))).collect())
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Port {
    pub name: Option<String>,
    pub port: Option<u16>,
    pub protocol: Option<String>,
}

impl Port {
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    pub fn is_tcp(&self) -> bool {
        self.protocol.as_deref().is_none_or(|protocol| protocol == "TCP")
    }
}

#[derive(Debug)]
pub(super) struct Service {
    pub external_name: Option<String>,
    pub ports: Vec<Port>,
    pub cluster_ips: Vec<IpAddr>,
    /// Its name resolves to its endpoints' own addresses.
    pub is_headless: bool,
    /// Its `externalIPs` and those of its load balancer, which lead to it on its ports.
    pub outer_ips: Vec<IpAddr>,
}

impl Service {
    pub fn read(root: &Map<String, Value>) -> Self {
        let field = |name| root.get("spec")?.get(name);
        let mut cluster_ips: Vec<String> = lenient(field("clusterIPs"));
        cluster_ips.push(lenient(field("clusterIP")));
        let mut outer_ips: Vec<String> = lenient(field("externalIPs"));
        let balancers = root.get("status").and_then(|status| status.pointer("/loadBalancer/ingress")?.as_array());
        outer_ips.extend(balancers.into_iter().flatten().map(|balancer| lenient(balancer.get("ip"))));
        Self {
            is_headless: cluster_ips.iter().any(|ip| ip == "None"),
            outer_ips: addresses(&outer_ips),
            external_name: field("type").filter(|kind| *kind == "ExternalName").map(|_| lenient(field("externalName"))),
            ports: lenient(field("ports")),
            cluster_ips: addresses(&cluster_ips),
        }
    }
}

#[derive(Debug)]
pub(super) struct EndpointSlice {
    pub service: String,
    pub ports: Vec<Port>,
    pub endpoints: Vec<Endpoint>,
}

#[derive(Debug)]
pub(super) struct Endpoint {
    /// Only the first is dialled, but DNS publishes all. Empty if any is not a plain IP address.
    pub addresses: Vec<IpAddr>,
    pub ready: bool,
    pub serving: bool,
    /// The namespace of the pod that the endpoint claims to be.
    pub namespace: Option<String>,
}

impl EndpointSlice {
    pub fn read(root: &Map<String, Value>) -> Self {
        let endpoint = |endpoint: &Value| {
            let condition = |name| endpoint.get("conditions")?.get(name)?.as_bool();
            let ready = condition("ready").unwrap_or(true);
            let texts: Vec<String> = lenient(endpoint.get("addresses"));
            Endpoint {
                addresses: texts.iter().map(|text| address(text)).collect::<Option<_>>().unwrap_or_default(),
                ready,
                serving: ready || condition("serving") == Some(true),
                namespace: lenient(endpoint.pointer("/targetRef/namespace")),
            }
        };
        let labels = root.get("metadata").and_then(|metadata| metadata.get("labels"));
        Self {
            service: lenient(labels.and_then(|labels| labels.get("kubernetes.io/service-name"))),
            ports: lenient(root.get("ports")),
            endpoints: root.get("endpoints").and_then(Value::as_array).into_iter().flatten().map(endpoint).collect(),
        }
    }
}

/// None for a pod on its node's network, whose address is not its own.
pub(super) fn pod_addresses(root: &Map<String, Value>) -> Vec<IpAddr> {
    if lenient(root.get("spec").and_then(|spec| spec.get("hostNetwork"))) {
        return Vec::new();
    }
    let status = |name| root.get("status")?.get(name);
    let listed = status("podIPs").and_then(Value::as_array).into_iter().flatten().map(|entry| entry.get("ip"));
    addresses(&listed.chain([status("podIP")]).map(lenient).collect::<Vec<String>>())
}

fn addresses(texts: &[String]) -> Vec<IpAddr> {
    texts.iter().filter_map(|text| address(text)).collect()
}

fn address(text: &str) -> Option<IpAddr> {
    text.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}
