//! What all of a replica's tasks share.

use std::sync::Arc;

use kube::{Api, Client, Resource, core::NamespaceResourceScope};
use mcpgate_policy::Environment;
use tokio::sync::{Semaphore, watch};

use crate::{metrics::Metrics, options::Options};

pub struct Context {
    pub options: Options,
    /// This replica's name in the Lease and in Events.
    pub identity: String,
    pub environment: Environment,
    pub client: Client,
    /// A client that does not retry, so that a failing watch is noticed.
    pub watch_client: Client,
    pub metrics: Metrics,
    /// This replica's certificate, once it has one.
    pub tls: watch::Sender<Option<Arc<rustls::ServerConfig>>>,
    /// These three limit the work that clients can cause before they are authenticated.
    pub token_reviews: Semaphore,
    pub admissions: Semaphore,
    pub admission_bytes: Semaphore,
}

impl Context {
    /// The API for one kind of object in the install namespace.
    pub fn install_api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.options.namespace)
    }
}
