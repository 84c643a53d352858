//! The validating webhook. It compiles one object by itself, and refuses only faults that no other object could fix.

use std::{sync::Arc, time::Duration};

use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use mcpgate_policy::{Class, Diagnostic, Environment, Object, compile};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    sync::{Semaphore, SemaphorePermit},
    task::block_in_place,
    time::timeout,
};

use crate::{
    conditions::{list, shorten},
    context::Context,
    listen::{self, Answer},
    watch::{Document, Kind},
};

/// Room for two objects of the largest size that the API server takes.
const MAX_BODY_BYTES: usize = 7 << 20;
/// The memory that each request may always use. Most requests need no more.
const RESERVED_BYTES: usize = 32 << 10;
/// The memory that all requests share beyond that. Only bytes that have arrived count.
pub const SHARED_BYTES: usize = 64 << 20;
const BODY_LIMIT: Duration = Duration::from_secs(5);
/// The API server cuts longer warnings itself.
const MAX_WARNING_BYTES: usize = 256;
const MAX_WARNINGS: usize = 16;

/// kube's own type for this would fail on an object that is nested too deeply.
#[derive(Deserialize)]
struct Review {
    request: ReviewRequest,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ReviewRequest {
    uid: String,
    object: Document,
    old_object: Option<Document>,
}

pub async fn serve(context: Arc<Context>, socket: TcpStream) {
    match listen::handshake(&context, socket).await {
        Ok(connection) => listen::http(connection, |request| answer(&context, request)).await,
        Err(error) => tracing::debug!(%error, "a handshake with the webhook failed"),
    }
}

async fn answer(context: &Context, request: Request<Incoming>) -> Answer {
    if request.method() != Method::POST || request.uri().path() != "/validate" {
        return listen::text(StatusCode::NOT_FOUND, "this port serves POST /validate\n");
    }
    let (body, _memory) = match timeout(BODY_LIMIT, read(request.into_body(), &context.admission_bytes)).await {
        Ok(Ok(read)) => read,
        Ok(Err(refusal)) => return *refusal,
        Err(_) => return malformed(),
    };
    // The permit is taken after the body is read, so that a slow sender keeps no one waiting.
    let _permit = context.admissions.acquire().await;
    let Ok(Review { request }) = serde_json::from_slice(&body) else { return malformed() };

    let (errors, warnings): (Vec<_>, Vec<_>) =
        block_in_place(|| validate(&request, &context.environment)).into_iter().partition(Diagnostic::is_error);
    let allowed = errors.is_empty();
    context.metrics.admissions.get_or_create(&[("result", if allowed { "allowed" } else { "denied" })]).inc();
    let warnings: Vec<_> =
        warnings.iter().take(MAX_WARNINGS).map(|found| shorten(found.detail(), MAX_WARNING_BYTES)).collect();
    let status = (!allowed).then(|| json!({"code": 400, "message": list(&errors, Diagnostic::to_string)}));
    let response = json!({"uid": request.uid, "allowed": allowed, "status": status, "warnings": warnings});
    let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response});
    listen::answer(StatusCode::OK, "application/json", review.to_string())
}

/// Reads the body. The permit stands for the shared memory that it uses.
async fn read(body: Incoming, budget: &Semaphore) -> Result<(Vec<u8>, SemaphorePermit<'_>), Box<Answer>> {
    let take = |bytes: usize| {
        let share = u32::try_from(bytes).ok().and_then(|bytes| budget.try_acquire_many(bytes).ok());
        share.ok_or_else(|| Box::new(listen::text(StatusCode::SERVICE_UNAVAILABLE, "too many large reviews at once\n")))
    };
    let (mut body, mut bytes, mut share) = (Limited::new(body, MAX_BODY_BYTES), Vec::new(), take(0)?);
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|_| malformed())?.into_data().unwrap_or_default();
        share.merge(take((bytes.len() + data.len()).saturating_sub(RESERVED_BYTES + share.num_permits()))?);
        bytes.extend_from_slice(&data);
    }
    Ok((bytes, share))
}

fn malformed() -> Answer {
    listen::text(StatusCode::BAD_REQUEST, "expected an AdmissionReview of at most 7 MiB, within 5 s\n")
}

fn validate(request: &ReviewRequest, environment: &Environment) -> Vec<Diagnostic> {
    let Some(kind) = request.object.field::<String>("kind").and_then(|name| Kind::ours(&name)) else {
        return Vec::new();
    };
    let object = request.object.to_value(&kind.resource());
    // A broken object that is already stored must still be able to lose a finalizer or gain a label.
    if request.old_object.as_ref().is_some_and(|old| content(&old.to_value(&kind.resource())).eq(content(&object))) {
        return Vec::new();
    }
    let mut diagnostics = compile(&Object::parse(object), environment).diagnostics;
    diagnostics.retain(|found| found.class == Class::Invalid);
    diagnostics
}

fn content(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten().filter(|(name, _)| !["metadata", "status"].contains(&name.as_str()))
}

#[cfg(test)]
mod tests {
    use mcpgate_policy::Install;

    use super::*;

    fn policy(when: &str, label: &str) -> Value {
        json!({
            "kind": "McpAuthPolicy",
            "metadata": {"namespace": "a", "name": "p", "labels": {"l": label}},
            "spec": {"targetRefs": [{"name": "missing"}], "rules": [{"effect": "deny", "subjects": ["*"], "when": when}]},
        })
    }

    fn refused_fields(object: Value, old: Option<Value>) -> Vec<String> {
        let request =
            serde_json::from_str(&json!({"uid": "u", "object": object, "oldObject": old}).to_string()).unwrap();
        let diagnostics = validate(&request, &Environment::Cluster(Install::default()));
        diagnostics.iter().filter(|found| found.is_error()).map(|found| found.field.to_string()).collect()
    }

    #[test]
    fn a_flaw_is_refused_and_a_missing_reference_is_not() {
        assert_eq!(refused_fields(policy("1 ==", ""), None), ["spec.rules[0].when"]);
        assert!(refused_fields(policy("jwt.sub == 'a'", ""), None).is_empty());
    }

    #[test]
    fn a_broken_object_may_change_its_metadata_and_nothing_else() {
        assert!(refused_fields(policy("1 ==", "new"), Some(policy("1 ==", "old"))).is_empty());
        assert_eq!(refused_fields(policy("2 ==", ""), Some(policy("1 ==", ""))), ["spec.rules[0].when"]);
    }
}
