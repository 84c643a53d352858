//! Sends statuses and Events to the API server.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    api::Patch,
    runtime::events::{Event, EventType, Recorder, Reporter},
};
use mcpgate_crds::{API_VERSION, Status, condition};
use serde_json::json;
use tokio::time::timeout;

use crate::{
    api::MANAGER,
    conditions::{find, shorten},
    context::Context,
    store::Resource,
    watch::{Document, Key},
};

const CONCURRENT_WRITES: usize = 8;
const REQUEST_LIMIT: Duration = Duration::from_secs(10);
/// The API server's limit.
const MAX_NOTE_BYTES: usize = 1024;

pub struct Write {
    key: Key,
    uid: String,
    resource_version: String,
    status: Status,
    event: Option<Event>,
}

impl Write {
    pub fn new(key: &Key, resource: &Resource, status: Status) -> Self {
        let before = find(&resource.status, condition::READY).map(|ready| (&ready.reason, ready.observed_generation));
        let news =
            find(&status, condition::READY).filter(|ready| before != Some((&ready.reason, ready.observed_generation)));
        let event = news.map(|ready| Event {
            type_: if ready.status == "True" { EventType::Normal } else { EventType::Warning },
            reason: ready.reason.clone(),
            note: Some(shorten(format!("generation {}: {}", resource.generation, ready.message), MAX_NOTE_BYTES)),
            action: "Reconcile".into(),
            secondary: None,
        });
        Self {
            key: key.clone(),
            uid: resource.uid.clone(),
            resource_version: resource.resource_version.clone(),
            status,
            event,
        }
    }

    async fn send(&self, context: &Context) -> kube::Result<()> {
        let Key { kind, namespace, name } = &self.key;
        // The resource version makes the write fail if the object has changed since the status was computed.
        let operations = json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": self.resource_version},
            {"op": "add", "path": "/status", "value": self.status},
        ]);
        let patch = Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
        kind.api::<Document>(&context.client, Some(namespace))
            .patch_status(name, &crate::api::patch_params(), &patch)
            .await?;

        if let Some(event) = &self.event {
            let regarding = ObjectReference {
                api_version: Some(API_VERSION.into()),
                kind: Some(kind.name().into()),
                namespace: Some(namespace.clone()),
                name: Some(name.clone()),
                uid: Some(self.uid.clone()),
                ..ObjectReference::default()
            };
            // Each Event gets a new recorder. A reused one would merge Events with the same reason, and lose the note.
            let reporter = Reporter { controller: MANAGER.into(), instance: Some(context.identity.clone()) };
            if let Err(error) = Recorder::new(context.client.clone(), reporter).publish(event, &regarding).await {
                tracing::warn!(namespace, name, %error, "cannot record an Event");
            }
        }
        Ok(())
    }
}

pub async fn all(context: Arc<Context>, batch: Vec<Write>) {
    stream::iter(batch).for_each_concurrent(CONCURRENT_WRITES, |write| one(&context, write)).await;
}

async fn one(context: &Context, write: Write) {
    let failed = |error: &dyn std::fmt::Display| {
        let Key { kind, namespace, name } = &write.key;
        tracing::warn!(kind = kind.name(), namespace, name, %error, "cannot write a status");
        "failed"
    };
    let result = match timeout(REQUEST_LIMIT, write.send(context)).await {
        Ok(Ok(())) => "written",
        // The watch will bring the newer object, or its deletion.
        Ok(Err(error)) if matches!(crate::api::status_code(&error), Some(404 | 409)) => "superseded",
        Ok(Err(error)) => failed(&error),
        Err(elapsed) => failed(&elapsed),
    };
    context.metrics.status_writes.get_or_create(&[("result", result)]).inc();
}
