//! The objects that the operator keeps for itself in the install namespace.

use std::fmt::Debug;

use k8s_openapi::{ByteString, api::core::v1::Secret, jiff::Timestamp};
use kube::{
    Api, Resource, ResourceExt,
    api::{ObjectMeta, PostParams},
};
use serde::{Serialize, de::DeserializeOwned};

/// The key under which a Secret holds its state. A later format takes another key beside it.
const STATE_KEY: &str = "v1.json";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Api(#[from] kube::Error),
    #[error("the Secret {0} has no readable {STATE_KEY}; restore it, or delete it to start afresh")]
    Unreadable(String),
    #[error("cannot use the Secret {name}: {reason}")]
    SuppliedSecret { name: String, reason: String },
    #[error("cannot make a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("cannot use a certificate: {0}")]
    Tls(#[from] rustls::Error),
    #[error("the system gives no random numbers")]
    Random(#[from] aws_lc_rs::error::Unspecified),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}

pub fn meta(name: &str) -> ObjectMeta {
    let labels = [("app.kubernetes.io/managed-by".into(), "mcpgate-operator".into())].into();
    ObjectMeta { name: Some(name.into()), labels: Some(labels), ..ObjectMeta::default() }
}

/// Creates an object, or replaces it unless it has changed since it was read.
pub async fn save<K: Resource + Clone + Debug + Serialize + DeserializeOwned>(
    api: &Api<K>,
    object: &K,
) -> kube::Result<K> {
    let params = PostParams { field_manager: Some(crate::api::MANAGER.into()), ..PostParams::default() };
    match object.meta().resource_version {
        Some(_) => api.replace(&object.name_any(), &params, object).await,
        None => api.create(&params, object).await,
    }
}

/// A Secret and the state in it. One that does not exist yet has no state.
pub async fn load<T: DeserializeOwned>(secrets: &Api<Secret>, name: &str) -> Result<(Secret, Option<T>), Error> {
    let Some(secret) = secrets.get_opt(name).await? else {
        return Ok((Secret { metadata: meta(name), ..Secret::default() }, None));
    };
    // serde's message is dropped, because it may quote the state.
    let state = secret.data.as_ref().and_then(|data| serde_json::from_slice(&data.get(STATE_KEY)?.0).ok());
    Ok((secret, Some(state.ok_or_else(|| Error::Unreadable(name.into()))?)))
}

pub async fn store(secrets: &Api<Secret>, mut secret: Secret, state: &impl Serialize) -> Result<(), Error> {
    secret.data.get_or_insert_default().insert(STATE_KEY.into(), ByteString(serde_json::to_vec(state)?));
    save(secrets, &secret).await?;
    Ok(())
}

/// Stored times are seconds since 1970.
pub fn now() -> u64 {
    Timestamp::now().as_second().unsigned_abs()
}

pub const DAY: u64 = 24 * 60 * 60;
