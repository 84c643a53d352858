//! A CA or a server certificate that the user supplies in a Secret, as cert-manager writes it.

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_STANDARD};
use k8s_openapi::api::core::v1::Secret;
use rustls::{
    RootCertStore,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier},
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};

use super::server::{self, Credentials, ServerCertificate};
use crate::{context::Context, persist::Error};

pub async fn load(context: &Context, name: &str, now: u64) -> Result<Credentials, Error> {
    let options = &context.options;
    let secret = context.install_api::<Secret>().get_opt(name).await?;
    let names = server::names(&options.namespace);
    let needed: Vec<_> = names.into_iter().take(if options.webhook_listen.is_some() { 2 } else { 1 }).collect();
    let supplied = secret.ok_or_else(|| "it does not exist".to_owned());
    let supplied = supplied.and_then(|secret| read(&secret, &options.namespace, &needed, now));
    supplied.map_err(|reason| Error::SuppliedSecret { name: name.into(), reason })
}

/// Accepts a Secret only if a client that trusts its `ca.crt` would accept the result for all of `names`.
fn read(secret: &Secret, namespace: &str, names: &[String], now: u64) -> Result<Credentials, String> {
    let text = |key| {
        let bytes = secret.data.as_ref().and_then(|data| data.get(key)).filter(|bytes| !bytes.0.is_empty());
        bytes.map(|bytes| String::from_utf8_lossy(&bytes.0)).ok_or_else(|| format!("it has no {key}"))
    };
    let (certificate, key) = (text("tls.crt")?, text("tls.key")?);
    let chain = certificates("tls.crt", &certificate)?;
    // The parser's message is dropped, because it may quote the key.
    let parsed_key =
        PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "tls.key is not a private key in PEM")?;
    let roots = text("ca.crt").map_or_else(|_| Ok(chain.clone()), |roots| certificates("ca.crt", &roots))?;
    let source = certificate.to_string();

    let Err(as_server) = verify(&chain, &roots, names) else {
        return Ok(Credentials { trusted: pem(&roots), server: ServerCertificate { chain, key: parsed_key }, source });
    };
    let unusable = |as_ca: String| {
        let names = names.join(" and ");
        format!(
            "tls.crt is neither a valid CA with the key tls.key ({as_ca}) nor a certificate for {names} ({as_server})"
        )
    };
    let mut server =
        ServerCertificate::issue(&certificate, &key, namespace, now).map_err(|error| unusable(error.to_string()))?;
    server.chain.extend(chain.iter().cloned());
    verify(&server.chain, &roots, names).map_err(unusable)?;
    // Clients trust this CA alone, and not all that its root has signed.
    Ok(Credentials { trusted: pem(chain.iter().take(1)), server, source })
}

fn certificates(key: &str, text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let parsed = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    parsed.ok().filter(|all| !all.is_empty()).ok_or_else(|| format!("{key} holds no certificate in PEM"))
}

/// Encodes the certificates afresh, so that nothing else in a Secret's value can reach a ConfigMap.
fn pem<'a>(certificates: impl IntoIterator<Item = &'a CertificateDer<'static>>) -> String {
    let block = |certificate: &CertificateDer<'_>| {
        let lines: Vec<_> = certificate.chunks(48).map(|bytes| BASE64_STANDARD.encode(bytes)).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    };
    certificates.into_iter().map(block).collect()
}

fn verify(chain: &[CertificateDer<'_>], roots: &[CertificateDer<'static>], names: &[String]) -> Result<(), String> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots.iter().cloned());
    let verifier = WebPkiServerVerifier::builder_with_provider(Arc::new(store), Arc::new(default_provider()));
    let verifier = verifier.build().map_err(|error| error.to_string())?;
    let (own, intermediates) = chain.split_first().ok_or("there is no certificate")?;
    for name in names {
        let name = ServerName::try_from(name.as_str()).map_err(|error| error.to_string())?;
        verifier.verify_server_cert(own, intermediates, &name, &[], UnixTime::now()).map_err(|it| it.to_string())?;
    }
    Ok(())
}
