//! What a tenant's references to Secrets, Services and paths come to.

use mcpgate_policy::{Compiled, Environment, Install};
use serde_json::{Value, json};

use crate::support::*;

fn cluster(resources: &[Value]) -> Compiled {
    let (allowed_hosts, public_url) = (vec!["partner.example".into()], Some("https://gate.example/edge/gw/".into()));
    compiled(resources, &Environment::Cluster(Install { namespace: "system".into(), allowed_hosts, public_url }))
}

fn route(key: &str, backends: usize, backend: &str) -> Value {
    let backends: Vec<_> = (0..backends).map(|n| yaml(&format!("name: b{n}, {backend}"))).collect();
    resource("McpRoute", key, json!({"allowUnauthenticated": true, "backends": backends}))
}

fn slice(addresses: &str) -> Value {
    core("EndpointSlice", "a/own", &format!("ports: [{{port: 81}}], endpoints: [{{addresses: [{addresses}]}}]"))
}

#[test]
fn values_from_secrets_are_bounded() {
    let bearer = "credentials: {bearerSecretRef: {name: s, key: k}}";
    let ca = "tls: {caSecretRef: {name: s, key: k}}";
    for (field, bytes, backends, routes, complaint) in [
        (bearer, 16 << 10, 64, 1, None),
        (bearer, (16 << 10) + 1, 1, 1, Some("limit of 16 KiB")),
        (ca, 256 << 10, 4, 16, None),
        (ca, (256 << 10) + 1, 1, 1, Some("limit of 256 KiB")),
        (ca, 256 << 10, 5, 1, Some("this resource over the limit of 1 MiB")),
        (ca, 256 << 10, 4, 17, Some("this namespace over the limit of 16 MiB")),
    ] {
        let start = "-----BEGIN CERTIFICATE----------END CERTIFICATE-----";
        let mut all = vec![core("Secret", "a/s", "")];
        all[0]["stringData"] = json!({"k": start.to_owned() + &"A".repeat(bytes - start.len())});
        let backend = format!("url: 'https://partner.example', {field}");
        all.extend((0..routes).map(|n| route(&format!("a/r{n}"), backends, &backend)));
        let compiled = cluster(&all);
        let closed = compiled.config.routes.values().filter(|route| route.unavailable.is_some()).count();
        assert_eq!(closed, usize::from(complaint.is_some()), "{:?}", errors(&compiled));
        assert!(errors(&compiled).iter().all(|error| error.contains(complaint.unwrap())));
    }
}

#[test]
fn the_name_of_a_tenants_service_is_not_left_for_the_gateway_to_look_up() {
    for (spec, url, dialled) in [
        ("ports: [{port: 80}]", "http://own/x", "10.0.0.1:81"),
        ("ports: [{port: 80}]", "http://own.a.svc.cluster.local./x", "10.0.0.1:81"),
        ("ports: [{port: 80}]", "http://own:99/x", ""),
        ("clusterIP: None", "http://own:99/x", "10.0.0.1:99"),
        ("type: ExternalName, externalName: partner.example", "http://own:99/x", "http://partner.example:99/x"),
    ] {
        let service = core("Service", "a/own", &format!("spec: {{{spec}}}"));
        let compiled = cluster(&[service, slice("10.0.0.1"), route("a/r", 1, &format!("url: '{url}'"))]);
        let backend = &compiled.config.routes["a/r"].backends[0];
        let addresses = backend.endpoints.as_ref().map(|all| all.iter().map(|one| one.address.to_string()).collect());
        assert_eq!(addresses.unwrap_or(backend.url.clone()), dialled, "{spec} {url}");
        assert_eq!(compiled.has_errors(), dialled.is_empty());
    }
}

#[test]
fn every_address_that_leads_to_another_namespace_is_refused_and_a_claim_takes_no_pods() {
    let balanced = "spec: {ports: [{port: 81}]}, status: {loadBalancer: {ingress: [{ip: 192.0.2.1}]}}";
    for (addresses, theirs, allowed) in [
        ("10.0.0.1, 10.96.0.2", "spec: {clusterIP: 10.96.0.2}", false),
        ("10.0.0.1, db.b.svc", "spec: {}", false),
        ("192.0.2.1", balanced, false),
        ("192.0.2.1", "spec: {externalIPs: [192.0.2.1], ports: [{port: 81}]}", false),
        ("192.0.2.1", "spec: {externalIPs: [192.0.2.1], ports: [{port: 82}]}", true),
        ("10.0.0.1", "spec: {externalIPs: [10.0.0.1], ports: [{port: 81}]}", true),
    ] {
        for user in [
            route("a/r", 1, "service: {name: own, port: 80}"),
            resource("McpAuthPolicy", "a/p", yaml("pdp: {url: 'http://own'}")),
        ] {
            let own = core("Service", "a/own", "spec: {ports: [{port: 80}], externalIPs: [192.0.2.1]}");
            let pod = core("Pod", "a/own-0", "status: {podIP: 10.0.0.1}");
            let compiled = cluster(&[user, own, pod, slice(addresses), core("Service", "b/db", theirs)]);
            assert_eq!(!compiled.has_errors(), allowed, "{addresses} {theirs}");
        }
    }
}

#[test]
fn no_tenant_takes_a_path_under_that_of_the_public_url() {
    for (key, path, protocol, allowed) in [
        ("a/r", "/edge/gw/b/x/mcp", "Mcp", false),
        ("a/r", "/edge/gw", "Mcp", false),
        ("edge/r", "/edge/gw/b/x/mcp", "Mcp", false),
        ("a/r", "/edge", "Http", false),
        ("a/r", "/edge", "Mcp", true),
        ("a/r", "/edge/gwx", "Http", true),
        ("system/r", "/edge/gw/x", "Mcp", true),
    ] {
        let mut route = route(key, 1, "url: 'https://partner.example'");
        (route["spec"]["path"], route["spec"]["protocol"]) = (path.into(), protocol.into());
        assert_eq!(cluster(&[route]).config.routes.contains_key(key), allowed, "{key} {path} {protocol}");
    }
}

#[test]
fn an_issuer_that_discovers_nothing_does_not_change_with_its_namespaces_services() {
    let issuer = resource("McpJwtAuth", "a/i", yaml("issuer: i, jwks: {uri: 'https://partner.example/keys'}"));
    let alone = cluster(std::slice::from_ref(&issuer)).config.issuers;
    assert_eq!((alone.len(), cluster(&[issuer, core("Service", "a/new", "")]).config.issuers), (1, alone));
}

#[test]
fn keys_and_certificates_that_cannot_work_are_errors() {
    let issuer = resource("McpJwtAuth", "a/i", yaml(r#"issuer: i, jwks: {inline: '{"keys":[{"kty":"oct"}]}'}"#));
    assert!(errors(&cluster(&[issuer]))[0].contains("RSA, EC or OKP"));
    let secret = core("Secret", "a/s", "stringData: {k: '-----BEGIN CERTIFICATE----- cut'}");
    let route = route("a/r", 1, "url: 'https://partner.example', tls: {caSecretRef: {name: s, key: k}}");
    assert!(errors(&cluster(&[secret, route]))[0].contains("no whole PEM certificate"));
}

#[test]
fn a_backend_has_a_cluster_address_only_if_its_service_stays_in_its_namespace() {
    let usual = "clusterIP: 10.96.0.1, ports: [{port: 80}]";
    for (spec, pod, backend, expected) in [
        (usual, "10.0.0.1", "service: {name: own, port: 80}", Some("10.96.0.1:80")),
        (usual, "10.0.0.1", "url: 'http://own/x'", Some("10.96.0.1:80")),
        ("clusterIPs: ['fd00::1'], ports: [{port: 80}]", "10.0.0.1", "url: 'http://own'", Some("[fd00::1]:80")),
        (usual, "10.0.0.1", "service: {name: own, port: 81}", None),
        (usual, "10.0.0.2", "service: {name: own, port: 80}", None),
        (usual, "10.0.0.1", "url: 'https://partner.example'", None),
        ("clusterIP: None, ports: [{port: 80}]", "10.0.0.1", "service: {name: own, port: 80}", None),
        ("type: ExternalName, externalName: partner.example", "10.0.0.1", "service: {name: own, port: 80}", None),
    ] {
        let service = core("Service", "a/own", &format!("spec: {{{spec}}}"));
        let theirs = core("Pod", "b/db", "status: {podIP: 10.0.0.2}");
        let compiled = cluster(&[service, theirs, slice(pod), route("a/r", 1, backend)]);
        let address = compiled.config.routes["a/r"].backends[0].cluster_address;
        assert_eq!(address, expected.map(|it| it.parse().unwrap()), "{spec} {pod} {backend}");
    }
}

#[test]
fn a_client_certificate_is_a_whole_pair_from_the_routes_own_namespace() {
    let (chain, key, https) = (pem("CERTIFICATE"), pem("EC PRIVATE KEY"), "url: 'https://partner.example'");
    for (secret, address, complaint) in [
        (tls_secret("a/s", &chain, &key), https, None),
        (tls_secret("b/s", &chain, &key), https, Some("there is no Secret a/s")),
        (core("Secret", "a/s", "stringData: {k: v}"), https, Some("has no key `tls.crt`")),
        (tls_secret("a/s", &key, &chain), https, Some("no whole PEM certificate")),
        (tls_secret("a/s", &format!("{chain}\n{key}"), &key), https, Some("holds a private key")),
        (tls_secret("a/s", &chain, &chain), https, Some("no whole PEM private key")),
        (tls_secret("a/s", &chain, &pem("ENCRYPTED PRIVATE KEY")), https, Some("without a passphrase")),
        (tls_secret("a/s", &chain, &key), "url: 'http://partner.example'", Some("needs TLS")),
        (tls_secret("a/s", &chain, &key), "service: {name: own, port: 443}", Some("needs TLS")),
    ] {
        let route = route("a/r", 1, &format!("{address}, tls: {{clientCertSecretRef: {{name: s}}}}"));
        assert!(mcpgate_policy::Object::parse(route.clone()).unwrap().secrets().eq(["s"]));
        let compiled = cluster(&[secret, route]);
        let (route, errors) = (&compiled.config.routes["a/r"], errors(&compiled).concat());
        assert_eq!(route.unavailable.is_some(), complaint.is_some(), "{errors}");
        assert!(errors.contains(complaint.unwrap_or_default()) && !errors.contains("c2VzYW1l"), "{errors}");
        if complaint.is_none() {
            assert_eq!(route.backends[0].client_certificate.as_ref().unwrap().key.expose(), key);
            assert!(!format!("{route:?}").contains("PRIVATE KEY"));
        }
    }
}
