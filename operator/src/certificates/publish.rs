//! Tells the operator's clients which certificates to trust: gateways in a ConfigMap, and the API server in the
//! webhook's configuration.

use k8s_openapi::{
    ByteString,
    api::{admissionregistration::v1::ValidatingWebhookConfiguration, core::v1::ConfigMap},
};
use kube::{Api, ResourceExt};

use crate::{context::Context, persist};

const NAME: &str = "mcpgate-ca";
const KEY: &str = "ca.crt";
/// When the present CA was put in front of the earlier ones, in seconds since 1970.
const ADDED_AT: &str = "mcpgate.dev/ca-added-at";

/// What the ConfigMap holds.
pub struct Bundle {
    pub pem: String,
    /// Whether gateways have had time to learn of the present CA.
    pub is_settled: bool,
}

/// Publishes `trusted`. A new CA is settled after `overlap` seconds, and the ones before it stay for twice as long.
pub async fn to_gateways(context: &Context, trusted: &str, overlap: u64, now: u64) -> kube::Result<Bundle> {
    let maps: Api<ConfigMap> = context.install_api();
    let stored = maps.get_opt(NAME).await?;
    let mut map = stored.clone().unwrap_or(ConfigMap { metadata: persist::meta(NAME), ..ConfigMap::default() });
    let mut pem = map.data.get_or_insert_default().remove(KEY).unwrap_or_default();
    let mut added_at = map.annotations().get(ADDED_AT).and_then(|text| text.parse().ok()).unwrap_or(0);
    if !pem.is_empty() && !pem.starts_with(trusted) && overlap > 0 {
        (pem, added_at) = (format!("{trusted}{pem}"), now);
        map.annotations_mut().insert(ADDED_AT.into(), now.to_string());
    }
    let age = now.saturating_sub(added_at);
    if pem.is_empty() || age >= 2 * overlap {
        trusted.clone_into(&mut pem);
    }
    map.data.get_or_insert_default().insert(KEY.into(), pem.clone());
    if stored.as_ref() != Some(&map) {
        persist::save(&maps, &map).await?;
    }
    Ok(Bundle { pem, is_settled: age >= overlap })
}

pub async fn to_api_server(context: &Context, name: &str, certificate: &str) -> kube::Result<()> {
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
