//! Whoever can write in one namespace gains nothing in another.

use mcpgate_policy::{Class, Compiled, Environment, Install};
use serde_json::{Value, json};

use crate::support::*;

fn cluster(resources: &[Value]) -> Compiled {
    let allowed_hosts = vec!["*.partner.example".into(), "api.example:8443".into()];
    let install =
        Install { namespace: "system".into(), allowed_hosts, public_url: Some("https://gate.example".into()) };
    compiled(resources, &Environment::Cluster(install))
}

fn route(key: &str, fields: &str) -> Value {
    let backends = "backends: [{name: a, url: 'https://x.partner.example'}]";
    resource("McpRoute", key, yaml(&format!("allowUnauthenticated: true, {backends}, {fields}")))
}

fn services() -> Vec<Value> {
    let slice = |key, address: &str| {
        core("EndpointSlice", key, &format!("ports: [{{port: 81}}], endpoints: [{{addresses: ['{address}']}}]"))
    };
    let mut all = ["a/own", "a/pod-thief", "a/service-thief"]
        .map(|key| core("Service", key, "spec: {ports: [{port: 80}, {port: 443}]}"))
        .to_vec();
    all.extend([
        core("Service", "a/outside", "spec: {type: ExternalName, externalName: db.b.svc.cluster.local}"),
        core("Service", "a/partner", "spec: {type: ExternalName, externalName: x.partner.example}"),
        core("Service", "b/db", "spec: {clusterIP: 10.96.0.2}"),
        core("Pod", "b/db-0", "status: {podIPs: [{ip: 10.0.0.2}]}"),
        slice("a/own", "10.0.0.1"),
        slice("a/pod-thief", "::ffff:10.0.0.2"),
        slice("a/service-thief", "10.96.0.2"),
    ]);
    all
}

#[test]
fn every_url_of_a_tenant_names_its_own_service_or_an_allowed_host() {
    let secret = core("Secret", "a/s", "stringData: {k: v}");
    let client = "clientId: c, clientSecretRef: {name: s, key: k}";
    let open = "allowUnauthenticated: true, backends: [{name: a, url: 'https://x.partner.example'";
    let places = [
        ("McpRoute", "allowUnauthenticated: true, backends: [{name: a, url: URL}]".to_owned()),
        ("McpRoute", format!("{open}, credentials: {{tokenExchange: {{url: URL, {client}}}}}}}]")),
        ("McpJwtAuth", "issuer: URL".into()),
        ("McpJwtAuth", "discoveryUrl: URL".into()),
        ("McpJwtAuth", "issuer: i, jwks: {uri: URL}".into()),
        ("McpJwtAuth", format!("issuer: i, introspection: {{url: URL, {client}}}")),
        ("McpAuthPolicy", "pdp: {url: URL}".into()),
    ];
    let allowed = "own own.a own.a.svc OWN.a.svc.cluster.local. partner.a.svc x.partner.example api.example:8443";
    let refused = "db.b.svc db.b db absent.a.svc outside.a.svc pod-thief service-thief.a.svc 10.0.0.1 localhost [::1] \
        api.example partner.example x.partner.example.evil.test own.a.svc.evil.test own.a.svc@evil.test";
    for (hosts, expected) in [(allowed, true), (refused, false)] {
        for (host, (kind, spec)) in
            hosts.split_whitespace().flat_map(|host| places.iter().map(move |place| (host, place)))
        {
            let spec = yaml(&spec.replace("URL", &format!("'https://{host}/x'")));
            let compiled = cluster(&[services(), vec![secret.clone(), resource(kind, "a/x", spec.clone())]].concat());
            assert_eq!(errors(&compiled).is_empty(), expected, "{spec}: {:?}", errors(&compiled));
        }
    }
    assert!(!cluster(&[resource("McpAuthPolicy", "system/x", yaml("pdp: {url: 'http://db.b.svc'}"))]).has_errors());
}

#[test]
fn a_short_service_name_means_the_tenants_namespace_and_discovery_is_held_to_the_same_hosts() {
    let own = [
        resource("McpAuthPolicy", "a/p", yaml("pdp: {url: 'http://own:9000'}")),
        resource("McpJwtAuth", "a/i", yaml("issuer: 'https://own'")),
    ];
    let config = cluster(&[&services()[..], &own].concat()).config;
    assert_eq!(config.policies["a/p"].pdp.as_ref().unwrap().url, "http://own.a.svc:9000/decision");
    let urls = [
        "https://own.a.svc/k",
        "https://k.partner.example",
        "http://own.a.svc",
        "https://own",
        "https://db.b.svc",
        "https://outside.a.svc",
    ];
    assert_eq!(
        urls.map(|url| config.issuers["a/i"].reach.check(url).is_ok()),
        [true, true, false, false, false, false]
    );
}

#[test]
fn a_service_backend_reaches_only_the_tenants_own_addresses() {
    for (service, reached) in [
        ("own", Some("10.0.0.1:81")),
        ("partner", Some("http://x.partner.example/mcp")),
        ("pod-thief", None),
        ("service-thief", None),
        ("outside", None),
        ("absent", None),
    ] {
        let spec =
            format!("allowUnauthenticated: true, backends: [{{name: a, service: {{name: {service}, port: 80}}}}]");
        let compiled = cluster(&[services(), vec![resource("McpRoute", "a/r", yaml(&spec))]].concat());
        let found = compiled.config.routes["a/r"].backends.first().and_then(|backend| match &backend.endpoints {
            Some(endpoints) => endpoints.first().map(|endpoint| endpoint.address.to_string()),
            None => Some(backend.url.clone()),
        });
        assert_eq!(found.as_deref(), reached, "{service}");
        assert_eq!(
            compiled.diagnostics.first().map(|d| d.class),
            reached.is_none().then_some(Class::Unresolved),
            "{service}"
        );
    }
}

#[test]
fn an_issuer_and_its_tokens_are_shared_only_as_it_says() {
    for (sharing, credentials, usable) in [
        ("", "", false),
        ("allowedNamespaces: [b]", "", false),
        ("allowedNamespaces: [a]", "", true),
        ("allowedNamespaces: ['*']", "credentials: {passthrough: true}", false),
        ("allowedNamespaces: ['*'], allowTokenForwarding: true", "credentials: {passthrough: true}", true),
    ] {
        let spec = format!(
            "authRefs: [{{name: id, namespace: system}}], backends: [{{name: a, url: 'https://x.partner.example', {credentials}}}]"
        );
        let issuer = resource("McpJwtAuth", "system/id", yaml(&format!("issuer: 'https://id.example', {sharing}")));
        let compiled = cluster(&[issuer, resource("McpRoute", "a/r", yaml(&spec))]);
        assert_eq!(compiled.config.routes["a/r"].unavailable.is_none(), usable, "{sharing} {credentials}");
    }
}

#[test]
fn a_tenant_cannot_introspect_a_shared_issuers_tokens() {
    let introspection =
        "introspection: {url: 'https://x.partner.example', clientId: c, clientSecretRef: {name: s, key: k}}";
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"namespace": "a", "name": "s"}, "data": {"k": "cw=="}});
    let own = resource("McpJwtAuth", "a/own", yaml(&format!("issuer: 'https://x.partner.example', {introspection}")));
    let route = "authRefs: [{name: own}, {name: id, namespace: system}], backends: [{name: a, url: 'https://x.partner.example'}]";
    for forwarding in [false, true] {
        let spec =
            format!("issuer: 'https://id.example', allowedNamespaces: ['*'], allowTokenForwarding: {forwarding}");
        let shared = resource("McpJwtAuth", "system/id", yaml(&spec));
        let compiled = cluster(&[secret.clone(), own.clone(), shared, resource("McpRoute", "a/r", yaml(route))]);
        assert_eq!(compiled.config.routes["a/r"].unavailable.is_none(), forwarding);
    }
}

#[test]
fn the_younger_of_two_overlapping_routes_loses() {
    for (first, second, overlap) in [
        ("path: /x", "path: /x", true),
        ("path: /x", "path: /x, hostnames: [h]", true),
        ("path: /x, hostnames: [g, h]", "path: /x, hostnames: [H]", true),
        ("path: /x, hostnames: [g]", "path: /x, hostnames: [h]", false),
        ("path: /x, protocol: Http", "path: /x/y", true),
        ("path: /x/y", "path: /x/, protocol: Http", true),
        ("path: /x, protocol: Http", "path: /xy", false),
        ("path: /x", "path: /x/y", false),
    ] {
        let [mut older, mut younger] = [route("z/older", first), route("a/younger", second)];
        older["metadata"]["creationTimestamp"] = "2026-01-01T00:00:00Z".into();
        younger["metadata"]["creationTimestamp"] = "2026-01-02T00:00:00Z".into();
        let compiled = cluster(&[younger, older]);
        assert_eq!(
            ["z/older", "a/younger"].map(|key| compiled.config.routes.contains_key(key)),
            [true, !overlap],
            "{first} | {second}"
        );
        assert_eq!(compiled.diagnostics.first().map(|d| d.class), overlap.then_some(Class::Conflict));
    }
}

#[test]
fn a_route_edited_into_an_overlap_loses_however_old_it_is() {
    let holding = |key, path: &str, held: &str, created: &str| {
        let mut route = route(key, &format!("path: {path}"));
        route["metadata"]["creationTimestamp"] = created.into();
        route["status"] = json!({"held": {"path": held, "protocol": "Mcp"}});
        route
    };
    let compiled = cluster(&[
        holding("a/old", "/x", "/y", "2020-01-01T00:00:00Z"),
        holding("b/new", "/x", "/x", "2026-01-01T00:00:00Z"),
    ]);
    let state = |key: &str| (compiled.held[key].path.as_str(), compiled.config.routes[key].unavailable.is_none());
    assert_eq!([state("a/old"), state("b/new")], [("/y", false), ("/x", true)]);
}

#[test]
fn no_tenant_takes_anothers_default_paths_or_public_url() {
    for (fields, allowed) in [
        ("path: /a/any/mcp", true),
        ("path: /github/mcp", true),
        ("path: /api, protocol: Http", true),
        ("path: /b/future/mcp", false),
        ("path: /b/future/mcp/x", false),
        ("path: /unborn/future/mcp, hostnames: [h]", false),
        ("path: /b, protocol: Http", false),
        ("path: /system/x, protocol: Http", false),
        ("path: /, protocol: Http", false),
        ("publicUrl: 'https://gate.example/a/r/mcp'", true),
        ("publicUrl: 'https://own.example/a/r/mcp', hostnames: [own.example]", true),
        ("publicUrl: 'https://gate.example/b/r/mcp'", false),
        ("publicUrl: 'https://gate.example/a/r/mcp', hostnames: [own.example]", false),
        ("publicUrl: 'https://other.example/a/r/mcp'", false),
    ] {
        let compiled = cluster(&[route("a/r", fields), route("b/r", "")]);
        let serves = |key| compiled.config.routes.get(key).is_some_and(|route| route.unavailable.is_none());
        assert_eq!((serves("a/r"), serves("b/r"), compiled.has_errors()), (allowed, true, !allowed), "{fields}");
    }
}

#[test]
fn a_cluster_policy_reaches_other_namespaces_only_from_the_installs() {
    let deny = "scope: Cluster, rules: [{effect: deny, subjects: ['*'], tools: [t]}]";
    let allow = "scope: Cluster, rules: [{effect: allow, subjects: ['*'], tools: [extra]}]";
    for (key, spec, expected) in [
        ("system/p", deny, ["u", "u"]),
        ("system/p", allow, ["t, u, extra", "t, u, extra"]),
        ("a/p", deny, ["", "t, u"]),
        ("a/p", allow, ["t, u", "t, u"]),
        ("a/p", "targetRefs: [{name: r, namespace: b}], cedar: {policies: []}", ["t, u", "t, u"]),
        ("system/p", "scope: Cluster, targetRefs: [{name: r}], cedar: {policies: []}", ["", ""]),
        ("system/p", "scope: Cluster, targetRefs: [{name: other}], cedar: {policies: []}", ["t, u", "t, u"]),
    ] {
        let base =
            |key| resource("McpAuthPolicy", key, yaml("rules: [{effect: allow, subjects: ['*'], tools: [t, u]}]"));
        let all = [
            route("a/r", ""),
            route("b/r", ""),
            base("a/base"),
            base("b/base"),
            resource("McpAuthPolicy", key, yaml(spec)),
        ];
        assert_eq!(
            ["a/r", "b/r"].map(|route| Gate::of(cluster(&all), route).allowed(&alice(), "t, u, extra")),
            expected,
            "{key} {spec}"
        );
    }
    let guardrail = cluster(&[resource("McpAuthPolicy", "system/p", yaml("scope: Cluster, pdp: {url: 'http://pdp'}"))]);
    assert!(!guardrail.config.policies["system/p"].pdp.as_ref().unwrap().grants);
}

#[test]
fn routes_that_share_a_path_do_not_share_an_audience() {
    for (key, fields, expected) in [
        ("a/r", "path: /x, hostnames: [Z.example, b.example]", Some("https://z.example/x")),
        ("a/r", "path: /x, hostnames: [z.example, gate.example]", None),
        ("a/r", "path: /x", None),
        ("a/r", "hostnames: [z.example]", None),
        ("system/r", "path: /x, hostnames: [z.example]", None),
    ] {
        assert_eq!(cluster(&[route(key, fields)]).config.routes[key].public_url.as_deref(), expected, "{fields}");
    }
    let unnamed = Environment::Cluster(Install { allowed_hosts: vec!["*".into()], ..Install::default() });
    let config = compiled(&[route("a/r", "path: /x, hostnames: [z.example]")], &unnamed).config;
    assert_eq!(config.routes["a/r"].public_url.as_deref(), Some("https://z.example/x"));
}
