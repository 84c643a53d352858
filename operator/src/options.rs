//! The operator's flags.

use std::net::SocketAddr;

#[derive(clap::Args, Clone, Debug)]
pub struct Options {
    /// The install namespace: it holds the gateways, the Lease, the operator's Secrets and Cluster policies
    #[arg(long, default_value = "mcpgate-system")]
    pub(crate) namespace: String,
    /// The namespaces to serve besides the install namespace [default: all]
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    pub(crate) watch_namespaces: Vec<String>,
    /// Read Secrets and pods only in the install namespace and in the namespaces that grant it
    #[arg(long)]
    pub(crate) minimal_rbac: bool,
    /// Hosts that resources outside the install namespace may name in URLs, as HOST or HOST:PORT; * is a wildcard
    #[arg(long, value_name = "HOST,…", value_delimiter = ',')]
    pub(crate) allowed_hosts: Vec<String>,
    /// The gateways' --public-url, against which routes' publicUrl is checked
    #[arg(long, value_name = "URL")]
    pub(crate) public_url: Option<String>,
    /// Where to serve the config stream
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8443")]
    pub(crate) listen: SocketAddr,
    /// Where to serve /healthz, /readyz and /metrics [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    pub(crate) admin_listen: Option<SocketAddr>,
    /// Where to serve the validating webhook [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    pub(crate) webhook_listen: Option<SocketAddr>,
    /// The ValidatingWebhookConfiguration whose caBundle to keep current
    #[arg(long, value_name = "NAME", requires = "webhook_listen")]
    pub(crate) webhook_configuration: Option<String>,
    /// A Secret of the install namespace, with tls.crt, tls.key and ca.crt, to use in place of the operator's own CA
    #[arg(long, value_name = "NAME")]
    pub(crate) ca_secret: Option<String>,
    /// How long gateways get to learn of a new CA from --ca-secret before the operator uses it
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    pub(crate) ca_overlap_seconds: u32,
    /// The one service account, in the install namespace, whose tokens get the config
    #[arg(long, value_name = "NAME", default_value = "mcpgate-gateway")]
    pub(crate) gateway_service_account: String,
    /// The labels of the gateway pods, in the install namespace, that Enforced waits for
    #[arg(
        long,
        value_name = "SELECTOR",
        default_value = "app.kubernetes.io/name=mcpgate,app.kubernetes.io/component=gateway"
    )]
    pub(crate) gateway_selector: String,
    /// How many days a session key seals before the next replaces it; 0 rotates only on request
    #[arg(long, value_name = "DAYS", default_value_t = 30)]
    pub(crate) session_key_rotation_days: u16,
    /// After the last gateway that cannot seal a requestState has gone, how long unsealed ones are still accepted
    #[arg(long, value_name = "SECONDS", default_value_t = 900)]
    pub(crate) request_state_grace_seconds: u32,
    /// This replica's name in the Lease; no two running replicas may share one [default: random]
    #[arg(long, value_name = "NAME")]
    pub(crate) identity: Option<String>,
}
