//! The CA that the operator makes for itself, unless one is supplied.
//!
//! It is renewed under the same key and name, so a gateway with the old certificate trusts the new one.

use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use mcpgate_policy::config;
use rcgen::{BasicConstraints, IsCa, KeyPair, KeyUsagePurpose};
use serde::{Deserialize, Serialize};

use super::server::params;
use crate::{
    context::Context,
    persist::{self, DAY, Error},
};

const NAME: &str = "mcpgate-ca";
const AUTHORITY_LIFETIME: u64 = 3650 * DAY;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Authority {
    pub key: config::Secret,
    pub certificate: String,
    renew_at: u64,
}

impl Authority {
    fn new(key: &KeyPair, now: u64) -> Result<Self, Error> {
        let mut params = params("mcpgate CA", vec![], now, AUTHORITY_LIFETIME)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let certificate = params.self_signed(key)?.pem();
        Ok(Self { key: config::Secret::new(key.serialize_pem()), certificate, renew_at: now + AUTHORITY_LIFETIME / 2 })
    }

    fn key(&self) -> Result<KeyPair, Error> {
        Ok(KeyPair::from_pem(self.key.expose())?)
    }
}

/// The stored CA. It is made or renewed first if that is due.
pub async fn load(context: &Context, now: u64) -> Result<Authority, Error> {
    let secrets: Api<Secret> = context.install_api();
    let (secret, stored) = persist::load::<Authority>(&secrets, NAME).await?;
    let key = match stored {
        Some(authority) if now < authority.renew_at => return Ok(authority),
        Some(due) => due.key()?,
        None => KeyPair::generate()?,
    };
    let authority = Authority::new(&key, now)?;
    persist::store(&secrets, secret, &authority).await?;
    tracing::info!("issued the certificate authority");
    Ok(authority)
}
