//! One McpJwtAuth, McpRoute or McpAuthPolicy.

use std::collections::BTreeMap;

use kube::{Resource as _, ResourceExt};
use mcpgate_crds::Status;
use mcpgate_policy::Object;

use super::tracking::Tracking;
use crate::watch::{Document, Kind};

pub struct Resource {
    pub object: Object,
    /// `namespace/name`.
    pub config_key: String,
    pub uid: String,
    pub generation: i64,
    labels: BTreeMap<String, String>,
    /// A Cluster policy that names no route. It is complete even before any route exists.
    pub is_guardrail: bool,
    pub resource_version: String,
    /// The status as it is stored in the API server.
    pub status: Status,
    pub tracking: Tracking,
}

impl Resource {
    /// `None` only if the kind is not ours. Any other fault becomes a diagnostic.
    pub fn new(kind: Kind, document: &Document) -> Option<Self> {
        let value = document.to_value(&kind.resource());
        let is_guardrail = value.pointer("/spec/scope").is_some_and(|scope| scope == "Cluster")
            && value.pointer("/spec/targetRefs").is_none();
        let object = Object::parse(value)?;
        Some(Self {
            config_key: object.id().key(),
            object,
            uid: document.uid().unwrap_or_default(),
            generation: document.meta().generation.unwrap_or_default(),
            labels: document.labels().clone(),
            is_guardrail,
            resource_version: document.resource_version().unwrap_or_default(),
            status: document.field("status").unwrap_or_default(),
            tracking: Tracking::default(),
        })
    }

    /// Says whether the compiler would see a difference. Most updates are the operator's own status writes.
    pub fn update(&mut self, kind: Kind, document: &Document) -> bool {
        let is_same_object = document.meta().uid.as_ref() == Some(&self.uid);
        if is_same_object && document.meta().generation == Some(self.generation) && *document.labels() == self.labels {
            self.resource_version = document.resource_version().unwrap_or_default();
            self.status = document.field("status").unwrap_or_default();
            self.tracking.invalidate();
            return false;
        }
        let Some(mut new) = Self::new(kind, document) else { return false };
        if is_same_object {
            // Keep the path that this leader gave the route, which its status may not show yet.
            new.object = new.object.with_held(self.object.held().cloned());
        }
        *self = new;
        true
    }
}
