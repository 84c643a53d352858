//! The certificate that the gateway shows to a backend.

use std::sync::Arc;

use rustls::{RootCertStore, pki_types::PrivateKeyDer, server::WebPkiClientVerifier};

use crate::support::*;

type Pair = rcgen::CertifiedKey<rcgen::KeyPair>;

fn pair(name: &str) -> Pair {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

/// A server that accepts only these clients, and resources that trust it.
async fn demanding(protocol: &str, clients: &[&Pair]) -> (Server, Resources) {
    let mut server = Server::start(mcp).await;
    server.stop().await;
    let own = pair(&server.address.ip().to_string());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(clients.iter().map(|client| client.cert.der().clone()));
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let builder = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
    let mut config =
        builder.with_client_cert_verifier(verifier).with_single_cert(vec![own.cert.der().clone()], key).unwrap();
    config.alpn_protocols = vec![protocol.into()];
    server.tls = Some(Arc::new(config).into());
    server.resume().await;
    let mut resources = Resources::new(&server);
    resources.backend()["tls"] = json!({"caSecretRef": resources.secret("ca", &own.cert.pem())});
    (server, resources)
}

fn showing(resources: &Resources, certificate: &Pair, key: &Pair) -> Resources {
    let mut resources = resources.clone();
    resources.backend()["tls"]["clientCertSecretRef"] = json!({"name": "client"});
    resources.others.push(json!({
        "apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls",
        "metadata": {"name": "client", "namespace": "team"},
        "stringData": {"tls.crt": certificate.cert.pem(), "tls.key": key.signing_key.serialize_pem()},
    }));
    resources
}

#[tokio::test]
async fn a_connection_serves_only_the_certificate_that_opened_it() {
    for protocol in ["h2", "http/1.1"] {
        let (known, stranger) = (pair("known"), pair("stranger"));
        let (backend, bare) = demanding(protocol, &[&known]).await;
        let good = showing(&bare, &known, &known);
        let gateway = good.start();
        // Each finds an open connection, and a TLS session to resume, that the good certificate has left.
        for other in [bare.clone(), showing(&bare, &stranger, &stranger), showing(&bare, &known, &stranger)] {
            gateway.apply(&good);
            gateway.call("ok").await.result();
            gateway.apply(&other);
            assert_eq!(gateway.call("ok").await.status, 502, "{protocol}");
            assert_eq!(backend.take().len(), 1);
        }
    }
}

#[tokio::test]
async fn a_renewed_certificate_is_used_at_once_and_sessions_go_on() {
    let (old, new) = (pair("gateway"), pair("gateway"));
    let (backend, bare) = demanding("h2", &[&old, &new]).await;
    let gateway = showing(&bare, &old, &old).start();
    let session = gateway.session().await;
    gateway.call("ok").session(&session).await.result();
    gateway.apply(&showing(&bare, &new, &new));
    gateway.call("ok").session(&session).await.result();
    let peers: Vec<_> = backend.take().iter().map(|seen| seen.peer).collect();
    assert!(peers[0] == peers[1] && peers[1] != peers[2], "{peers:?}");
}
