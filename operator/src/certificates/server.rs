//! This replica's certificate and key, for the config stream and the webhook.

use std::{sync::Arc, time::Duration};

use mcpgate_policy::stream;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair};
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer},
};

use crate::persist::{DAY, Error};

pub const LIFETIME: u64 = 30 * DAY;

pub struct ServerCertificate {
    /// The server's own certificate comes first.
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

/// A server certificate, and what goes with it.
pub struct Credentials {
    /// The certificates that clients must trust, in PEM.
    pub trusted: String,
    pub server: ServerCertificate,
    /// The stored certificate that it comes from. When that changes, the replica takes a new one.
    pub source: String,
}

/// The name that gateways expect, and the one that the API server expects of the webhook.
pub fn names(namespace: &str) -> [String; 2] {
    [stream::SERVER_NAME.into(), format!("{}.{namespace}.svc", stream::SERVER_NAME)]
}

impl ServerCertificate {
    /// A new key, certified by a CA whose certificate and key are given in PEM.
    pub fn issue(ca_certificate: &str, ca_key: &str, namespace: &str, now: u64) -> Result<Self, Error> {
        let mut params = params(stream::SERVER_NAME, names(namespace).into(), now, LIFETIME)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate =
            params.signed_by(&key, &Issuer::from_ca_cert_pem(ca_certificate, KeyPair::from_pem(ca_key)?)?)?;
        Ok(Self { chain: vec![certificate.der().clone()], key: PrivateKeyDer::Pkcs8(key.serialize_der().into()) })
    }

    pub fn into_config(self) -> Result<ServerConfig, Error> {
        Ok(ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(self.chain, self.key)?)
    }
}

pub fn params(common_name: &str, names: Vec<String>, now: u64, lifetime: u64) -> Result<CertificateParams, Error> {
    let at = |seconds| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for peers whose clocks are behind.
    params.not_before = at(now.saturating_sub(DAY));
    params.not_after = at(now + lifetime);
    Ok(params)
}
