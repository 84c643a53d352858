//! TLS settings for both sides of the gateway.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use arc_swap::ArcSwap;
use mcpgate_policy::config;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, CryptoProvider},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(crypto::aws_lc_rs::default_provider()));

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("the system has no CA certificates; only servers with a caSecretRef can be verified");
    }
    Arc::new(roots)
});

/// Settings that verify a server as `tls` says. They offer no ALPN protocols.
pub fn client_config(tls: &config::Tls) -> Result<ClientConfig, String> {
    client_config_with(tls, None)
}

/// Like [`client_config`], with a certificate to show to a server that asks for one.
pub(crate) fn client_config_with(
    tls: &config::Tls,
    certificate: Option<&config::ClientCertificate>,
) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = match &tls.ca {
        _ if tls.insecure_skip_verify => builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate)),
        Some(pem) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
            if roots.is_empty() {
                return Err("the CA bundle holds no PEM certificate".into());
            }
            builder.with_root_certificates(roots)
        }
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
    };
    let Some(certificate) = certificate else { return Ok(builder.with_no_client_auth()) };
    // The parser's own errors can quote the text.
    let chain = CertificateDer::pem_slice_iter(certificate.chain.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain.map_err(|_| "the client certificate's tls.crt is not valid PEM")?;
    let key = PrivateKeyDer::from_pem_slice(certificate.key.expose().as_bytes())
        .map_err(|_| "the client certificate's tls.key is not valid PEM")?;
    builder
        .with_client_auth_cert(chain, key)
        .map_err(|error| format!("the client certificate's tls.crt and tls.key are not a usable pair: {error}"))
}

pub(crate) fn http_protocols() -> Vec<Vec<u8>> {
    vec![b"h2".to_vec(), b"http/1.1".to_vec()]
}

/// The listener's certificate, which follows its files.
#[derive(Debug)]
pub(crate) struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    current: ArcSwap<CertifiedKey>,
}

impl Certificate {
    pub fn load(chain: &Path, key: &Path) -> Result<Arc<Self>, String> {
        let current = ArcSwap::from_pointee(read_pair(chain, key)?);
        Ok(Arc::new(Self { chain: chain.into(), key: key.into(), current }))
    }

    /// Files that are half written, or do not match, leave the last good pair in use.
    pub fn reload(&self) {
        match read_pair(&self.chain, &self.key) {
            Ok(pair) if pair.cert == self.current.load().cert => {}
            Ok(pair) => {
                self.current.store(Arc::new(pair));
                tracing::info!("serving a new TLS certificate");
            }
            Err(error) => tracing::warn!(error, "keeping the last TLS certificate"),
        }
    }

    pub fn server_config(self: &Arc<Self>) -> Result<ServerConfig, String> {
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = http_protocols();
        Ok(config)
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

fn read_pair(chain: &Path, key: &Path) -> Result<CertifiedKey, String> {
    let certificates = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .map_err(|error| format!("--tls-cert {}: {error}", chain.display()))?;
    // The parser's own errors can quote the file.
    let private = PrivateKeyDer::from_pem_file(key)
        .map_err(|_| format!("--tls-key {}: cannot read a PEM private key from it", key.display()))?;
    CertifiedKey::from_der(certificates, private, &PROVIDER)
        .map_err(|error| format!("--tls-cert {} and --tls-key {}: {error}", chain.display(), key.display()))
}

/// For `insecureSkipVerify`: the handshake is checked, the certificate is not.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
