//! The operator's own certificate authority, and this replica's certificate for the config stream and the webhook.
//!
//! The authority is renewed under the same key and name, so a gateway with the old certificate trusts the new one.

use std::{convert::Infallible, sync::Arc, time::Duration};

use k8s_openapi::{
    ByteString,
    api::{
        admissionregistration::v1::ValidatingWebhookConfiguration,
        core::v1::{ConfigMap, Secret},
    },
};
use kube::Api;
use mcpgate_policy::{config, stream};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::{ServerConfig, pki_types::PrivateKeyDer};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::{
    context::Context,
    persist::{self, DAY, Error},
};

/// Names both the Secret with the key and the ConfigMap with the certificate.
const NAME: &str = "mcpgate-ca";
const AUTHORITY_LIFETIME: u64 = 3650 * DAY;
const SERVER_LIFETIME: u64 = 30 * DAY;
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Authority {
    key: config::Secret,
    certificate: String,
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

    fn server_config(&self, namespace: &str, now: u64) -> Result<ServerConfig, Error> {
        let names = vec![stream::SERVER_NAME.into(), format!("{}.{namespace}.svc", stream::SERVER_NAME)];
        let mut params = params(stream::SERVER_NAME, names, now, SERVER_LIFETIME)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &Issuer::from_ca_cert_pem(&self.certificate, self.key()?)?)?;
        Ok(ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(vec![certificate.der().clone()], PrivateKeyDer::Pkcs8(key.serialize_der().into()))?)
    }
}

fn params(common_name: &str, names: Vec<String>, now: u64, lifetime: u64) -> Result<CertificateParams, Error> {
    let at = |seconds| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for peers whose clocks are behind.
    params.not_before = at(now.saturating_sub(DAY));
    params.not_after = at(now + lifetime);
    Ok(params)
}

/// Keeps the authority, its published copies and this replica's certificate current. Every replica does this, and
/// resource versions settle their races.
pub async fn maintain(context: Arc<Context>) -> Infallible {
    let (mut issued, mut warned) = (None, false);
    loop {
        let pause = match timeout(CHECK_INTERVAL, refresh(&context, &mut issued)).await {
            Ok(Ok(None)) => {
                warned = false;
                CHECK_INTERVAL
            }
            Ok(Ok(Some(error))) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(%error, "cannot keep the webhook's configuration current; going on without it");
                }
                RETRY_INTERVAL
            }
            Ok(Err(Error::Api(error))) if crate::api::is_conflict(&error) => RETRY_INTERVAL,
            Ok(Err(error)) => {
                tracing::warn!(%error, "cannot keep the certificates current");
                RETRY_INTERVAL
            }
            Err(_) => RETRY_INTERVAL,
        };
        sleep(pause).await;
    }
}

/// What this replica's certificate was made from.
struct Issued {
    authority: String,
    renew_at: u64,
}

/// Returns why the webhook's configuration is out of reach, if it is. Gateways must get their config all the same.
async fn refresh(context: &Context, issued: &mut Option<Issued>) -> Result<Option<kube::Error>, Error> {
    let now = persist::now();
    let authority = authority(context, now).await?;
    publish_to_gateways(context, &authority.certificate).await?;
    let mut out_of_reach = None;
    if let Some(name) = &context.options.webhook_configuration {
        match publish_to_api_server(context, name, &authority.certificate).await {
            Err(error) if matches!(crate::api::status_code(&error), Some(403 | 404)) => out_of_reach = Some(error),
            outcome => outcome?,
        }
    }
    // This comes last because it makes the replica ready, and a ready replica's webhook must be in effect.
    if issued.as_ref().is_none_or(|issued| issued.authority != authority.certificate || issued.renew_at <= now) {
        context.tls.send_replace(Some(Arc::new(authority.server_config(&context.options.namespace, now)?)));
        *issued = Some(Issued { authority: authority.certificate, renew_at: now + SERVER_LIFETIME / 2 });
        tracing::info!("issued this replica's certificate");
    }
    Ok(out_of_reach)
}

async fn authority(context: &Context, now: u64) -> Result<Authority, Error> {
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

async fn publish_to_gateways(context: &Context, certificate: &str) -> kube::Result<()> {
    let maps: Api<ConfigMap> = context.install_api();
    let mut map =
        maps.get_opt(NAME).await?.unwrap_or(ConfigMap { metadata: persist::meta(NAME), ..ConfigMap::default() });
    if map.data.get_or_insert_default().insert("ca.crt".into(), certificate.into()).as_deref() != Some(certificate) {
        persist::save(&maps, &map).await?;
    }
    Ok(())
}

async fn publish_to_api_server(context: &Context, name: &str, certificate: &str) -> kube::Result<()> {
    let configurations = Api::<ValidatingWebhookConfiguration>::all(context.client.clone());
    let configuration = configurations.get(name).await?;
    let bundle = Some(ByteString(certificate.into()));
    let stale = configuration.webhooks.iter().flatten().filter(|webhook| webhook.client_config.ca_bundle != bundle);
    let webhooks: Vec<_> =
        stale.map(|webhook| serde_json::json!({"name": webhook.name, "clientConfig": {"caBundle": bundle}})).collect();
    if !webhooks.is_empty() {
        // A patch, so that fields which are newer than this build survive.
        let patch = kube::api::Patch::Strategic(serde_json::json!({"webhooks": webhooks}));
        configurations.patch(name, &crate::api::patch_params(), &patch).await?;
    }
    Ok(())
}
