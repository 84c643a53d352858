//! TLS and HTTP/2 on both sides, and the connection pool.

use std::{net::IpAddr, sync::Arc};

use http::Version;
use rustls::pki_types::PrivateKeyDer;
use tokio_rustls::TlsAcceptor;

use crate::support::*;

/// A certificate for all of loopback cannot be made, so each server gets its address first.
async fn tls_server(protocol: &str, script: fn(&Seen) -> Answer) -> (Server, String) {
    let mut server = Server::start(script).await;
    server.stop().await;
    let pair = certificate(server.address.ip());
    let key = PrivateKeyDer::try_from(pair.signing_key.serialize_der()).unwrap();
    let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut config = builder.with_single_cert(vec![pair.cert.der().clone()], key).unwrap();
    config.alpn_protocols = vec![protocol.into()];
    server.tls = Some(TlsAcceptor::from(Arc::new(config)));
    server.resume().await;
    (server, pair.cert.pem())
}

fn certificate(address: IpAddr) -> rcgen::CertifiedKey<rcgen::KeyPair> {
    rcgen::generate_simple_self_signed([address.to_string()]).unwrap()
}

#[tokio::test]
async fn the_listener_serves_tls_in_both_versions_and_follows_its_certificate() {
    let (backend, folder) = (Server::start(mcp).await, tempfile::tempdir().unwrap());
    let (chain, key) = (folder.path().join("tls.crt"), folder.path().join("tls.key"));
    let issue = || {
        let pair = certificate([127, 0, 0, 1].into());
        std::fs::write(&chain, pair.cert.pem()).unwrap();
        std::fs::write(&key, pair.signing_key.serialize_pem()).unwrap();
        pair.cert.pem()
    };
    let first = issue();
    let gateway =
        Resources::new(&backend).start_with(|it| (it.tls_cert, it.tls_key) = (Some(chain.clone()), Some(key.clone())));
    assert_eq!(gateway.list().tls(&first).await.names(), ["ok"]);
    assert_eq!(gateway.list().tls(&first).http2().await.names(), ["ok"]);

    let settings = mcpgate_policy::config::Tls { ca: Some(issue()), insecure_skip_verify: false };
    let connector = tokio_rustls::TlsConnector::from(Arc::new(mcpgate_gateway::tls::client_config(&settings).unwrap()));
    let address = gateway.gateway.address();
    eventually(async || {
        pause(0.5).await;
        connector.connect(address.ip().into(), tokio::net::TcpStream::connect(address).await.unwrap()).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_backend_is_verified_and_spoken_to_in_its_own_version_over_one_connection() {
    for (protocol, version) in [("h2", Version::HTTP_2), ("http/1.1", Version::HTTP_11)] {
        let (backend, ca) = tls_server(protocol, mcp).await;
        let mut resources = Resources::new(&backend);
        let gateway = resources.start();
        assert_eq!(gateway.call("ok").await.status, 502);
        resources.backend()["tls"] = json!({"caSecretRef": resources.secret("ca", &ca)});
        gateway.apply(&resources);
        for call in [gateway.call("ok"), gateway.list(), gateway.call("ok").http2()] {
            call.await.result();
        }
        let seen = backend.take();
        assert!(seen.len() == 3 && seen.iter().all(|it| it.version == version && it.peer == seen[0].peer), "{seen:?}");
    }
}

#[tokio::test]
async fn a_fixed_host_reaches_the_backend_in_both_versions_and_its_certificate_still_names_the_url() {
    for protocol in ["h2", "http/1.1"] {
        let (backend, ca) = tls_server(protocol, mcp).await;
        let mut resources = Resources::new(&backend);
        resources.backend()["tls"] = json!({"caSecretRef": resources.secret("ca", &ca)});
        resources.backend()["headers"] = json!({"set": {"Host": "inner.example:8080"}});
        resources.start().call("ok").await.result();
        assert_eq!(backend.last().host, "inner.example:8080", "{protocol}");
    }
}

#[tokio::test]
async fn a_backend_that_closed_its_idle_connections_is_dialled_again() {
    let (mut backend, gateway) = standard().await;
    gateway.call("ok").await.result();
    backend.stop().await;
    backend.resume().await;
    gateway.call("ok").await.result();
    assert_eq!(backend.take().len(), 2);
}

#[tokio::test]
async fn keys_can_sit_behind_a_private_ca_and_a_bearer() {
    let guarded = |seen: &Seen| match seen.header("authorization") {
        Some("Bearer reader") => Answer::json(KEY.jwks()),
        _ => Answer::empty(403),
    };
    let ((issuer, ca), backend) = (tls_server("h2", guarded).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    resources.auth["jwks"] = json!({"uri": issuer.url("/openid/v1/jwks")});
    resources.auth["tls"] = json!({"caSecretRef": resources.secret("ca", &ca)});
    assert_eq!(resources.start().call("ok").await.status, 503);
    resources.auth["bearerSecretRef"] = resources.secret("reader", "reader\n");
    assert_eq!(resources.start().call("ok").await.status, 200);
}

#[tokio::test]
async fn a_decision_point_is_verified_unless_told_otherwise() {
    let ((point, ca), backend) =
        (tls_server("h2", |_| Answer::json(r#"{"allow":true}"#)).await, Server::start(mcp).await);
    let mut resources = Resources::new(&backend);
    let trusted = json!({"caSecretRef": resources.secret("ca", &ca)});
    for (tls, allowed) in [(json!({}), false), (trusted, true), (json!({"insecureSkipVerify": true}), true)] {
        resources.policy = json!({"pdp": {"url": point.url(""), "tls": tls}});
        assert_eq!(resources.start().call("ok").await.json().get("result").is_some(), allowed, "{tls}");
    }
}

#[tokio::test]
async fn a_request_is_sent_again_only_if_its_server_says_that_it_did_not_take_it() {
    let (backend, ca) = tls_server("h2", mcp).await;
    let mut resources = Resources::new(&backend);
    resources.backend()["tls"] = json!({"caSecretRef": resources.secret("ca", &ca)});
    let gateway = resources.start();
    for (reason, resets, expected) in [
        (h2::Reason::REFUSED_STREAM, 1, (200, 2)),
        (h2::Reason::REFUSED_STREAM, 9, (502, 3)),
        (h2::Reason::CANCEL, 1, (502, 1)),
    ] {
        let count = std::sync::atomic::AtomicUsize::new(0);
        backend.script(move |seen| match count.fetch_add(1, std::sync::atomic::Ordering::Relaxed) < resets {
            true => Answer::reset(reason),
            false => mcp(seen),
        });
        assert_eq!((gateway.call("ok").await.status, backend.take().len()), expected);
    }
}
