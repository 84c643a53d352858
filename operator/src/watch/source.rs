//! The kinds that the operator watches, and the namespaces in which it watches each.

use k8s_openapi::api::{
    core::v1::{Pod, Secret, Service},
    discovery::v1::EndpointSlice,
};
use kube::{Api, Client, Resource, api::ApiResource, core::DynamicResourceScope};
use mcpgate_crds::{McpAuthPolicy, McpJwtAuth, McpRoute};

use crate::options::Options;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    JwtAuth,
    Route,
    Policy,
    Secret,
    Service,
    EndpointSlice,
    Pod,
    GatewayPod,
}

impl Kind {
    pub const OURS: [Self; 3] = [Self::JwtAuth, Self::Route, Self::Policy];

    pub fn name(self) -> &'static str {
        match self {
            Self::JwtAuth => "McpJwtAuth",
            Self::Route => "McpRoute",
            Self::Policy => "McpAuthPolicy",
            Self::Secret => "Secret",
            Self::Service => "Service",
            Self::EndpointSlice => "EndpointSlice",
            Self::Pod | Self::GatewayPod => "Pod",
        }
    }

    pub fn ours(name: &str) -> Option<Self> {
        Self::OURS.into_iter().find(|kind| kind.name() == name)
    }

    /// Whether it says where a Service leads, or whose an address is.
    pub fn is_network(self) -> bool {
        matches!(self, Self::Service | Self::EndpointSlice | Self::Pod)
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::JwtAuth => ApiResource::erase::<McpJwtAuth>(&()),
            Self::Route => ApiResource::erase::<McpRoute>(&()),
            Self::Policy => ApiResource::erase::<McpAuthPolicy>(&()),
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::EndpointSlice => ApiResource::erase::<EndpointSlice>(&()),
            Self::Pod | Self::GatewayPod => ApiResource::erase::<Pod>(&()),
        }
    }

    pub fn api<K>(self, client: &Client, namespace: Option<&str>) -> Api<K>
    where
        K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
    {
        match namespace {
            Some(namespace) => Api::namespaced_with(client.clone(), namespace, &self.resource()),
            None => Api::all_with(client.clone(), &self.resource()),
        }
    }
}

/// Identifies a watched object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self { kind, namespace: namespace.into(), name: name.into() }
    }
}

/// One kind, in one namespace or in all.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub kind: Kind,
    pub namespace: Option<String>,
    pub scope: Scope,
}

/// Whose source it is, which decides what its failure affects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// It covers the cluster or the install namespace.
    Shared,
    /// It covers one tenant's namespace, whose admins can take away the right to read it.
    Tenant,
    /// The Secrets or pods of a tenant's namespace under `--minimal-rbac`. The tenant need not grant them.
    Optional,
}

impl Source {
    /// The sources that every term watches.
    pub fn required(options: &Options) -> Vec<Self> {
        let install = Some(&options.namespace);
        let mut served: Vec<_> = options.watch_namespaces.iter().filter(|name| !name.is_empty()).map(Some).collect();
        served.push(install.filter(|_| !served.is_empty()));
        served.sort();
        served.dedup();
        let in_served = |kind| served.iter().map(move |namespace| (kind, *namespace));
        let mut sources: Vec<_> = Kind::OURS.into_iter().chain([Kind::EndpointSlice]).flat_map(in_served).collect();
        // A tenant may not point at a pod or Service of any other namespace, served or not.
        sources.extend([(Kind::Service, None), (Kind::GatewayPod, install)]);
        if options.minimal_rbac {
            sources.extend([(Kind::Secret, install), (Kind::Pod, install)]);
        } else {
            sources.extend(in_served(Kind::Secret).chain([(Kind::Pod, None)]));
        }
        let source = |(kind, namespace): (Kind, Option<&String>)| Self {
            kind,
            namespace: namespace.cloned(),
            scope: if namespace.is_none() || namespace == install { Scope::Shared } else { Scope::Tenant },
        };
        sources.into_iter().map(source).collect()
    }

    /// The namespace of a [`Scope::Tenant`] source.
    pub fn tenant(&self) -> Option<&str> {
        self.namespace.as_deref().filter(|_| self.scope == Scope::Tenant)
    }

    pub fn covers(&self, key: &Key) -> bool {
        key.kind == self.kind && self.covers_namespace(&key.namespace)
    }

    pub fn covers_namespace(&self, namespace: &str) -> bool {
        self.namespace.as_ref().is_none_or(|own| own == namespace)
    }

    /// Whether every route depends on it for its rules, so that nothing may be published without it.
    pub fn is_essential(&self) -> bool {
        self.scope == Scope::Shared && !self.kind.is_network() && self.kind != Kind::GatewayPod
    }
}
