//! The store, driven by the changes that watches would send.

use std::sync::Arc;

use kube::ResourceExt;
use mcpgate_policy::{Install, config::Route};
use serde_json::{Value, json};

use super::*;
use crate::watch::{self, Document};

fn item(kind: Kind, object: &Value) -> (Key, Option<Item>) {
    let document: Document = serde_json::from_str(&object.to_string()).unwrap();
    (Key::new(kind, &document.namespace().unwrap(), &document.name_any()), watch::item(kind, document))
}

fn route(namespace: &str, generation: u8, path: &str) -> Value {
    let backends = [json!({"name": "main", "service": {"name": "backend", "port": 80}})];
    json!({
        "metadata": {"namespace": namespace, "name": "r", "uid": namespace, "generation": generation},
        "spec": {"path": path, "allowUnauthenticated": true, "backends": backends},
    })
}

fn policy(namespace: &str, name: &str, generation: u32, spec: &Value) -> Value {
    json!({"metadata": {"namespace": namespace, "name": name, "uid": name, "generation": generation}, "spec": spec})
}

fn pod(address: &str, phase: &str) -> Value {
    let status = json!({"phase": phase, "podIPs": [{"ip": address}]});
    json!({"metadata": {"namespace": "b", "name": "p"}, "spec": {}, "status": status})
}

fn source(kind: Kind, namespace: &str) -> Source {
    Source {
        kind,
        namespace: Some(namespace.into()),
        scope: if namespace == "system" { Scope::Shared } else { Scope::Tenant },
    }
}

impl Store {
    fn put(&mut self, kind: Kind, object: &Value) {
        let (key, item) = item(kind, object);
        self.apply(Change::Changed(key, item));
    }

    /// Compiles until nothing is left to do. Gives each route's namespace and path, and `!` if it has no endpoint.
    fn settle(&mut self) -> Vec<String> {
        let describe = |route: &Arc<Route>| {
            let served = route.backends.iter().flat_map(|backend| backend.endpoints.iter().flatten()).count() > 0;
            format!("{} {}{}", route.namespace, route.path, if served { "" } else { "!" })
        };
        loop {
            let compiled = self.compile(&Environment::Cluster(Install::default()));
            if !self.is_dirty() {
                return compiled.config.routes.values().map(describe).collect();
            }
        }
    }
}

/// The namespaces `a` and `b`, each with a Service that points to 10.0.0.1.
fn with_backends() -> Store {
    let mut store = Store::default();
    for namespace in ["a", "b"] {
        let metadata =
            json!({"namespace": namespace, "name": "backend", "labels": {"kubernetes.io/service-name": "backend"}});
        let (ports, endpoints) = (json!([{"port": 80}]), json!([{"addresses": ["10.0.0.1"]}]));
        store.put(Kind::Service, &json!({"metadata": metadata, "spec": {"ports": ports}}));
        store.put(Kind::EndpointSlice, &json!({"metadata": metadata, "ports": ports, "endpoints": endpoints}));
    }
    store
}

#[test]
fn a_term_opens_with_every_source_and_then_waits_only_for_those_that_all_depend_on() {
    let sources = [source(Kind::Policy, "system"), source(Kind::Route, "a"), source(Kind::Policy, "a")];
    let mut store = Store::new(sources.to_vec());
    for source in &sources {
        assert!(!store.can_publish());
        store.apply(Change::Listed(source.clone(), vec![]));
    }
    store.apply(Change::Lost(source(Kind::Policy, "a")));
    assert!(store.can_publish());
    store.apply(Change::Lost(source(Kind::Policy, "system")));
    assert!(!store.can_publish());
}

#[test]
fn a_namespace_that_was_never_seen_whole_is_left_out() {
    let (routes, policies) = (source(Kind::Route, "a"), source(Kind::Policy, "a"));
    let mut store = Store::new(vec![routes.clone(), policies.clone()]);
    store.apply(Change::Listed(policies.clone(), vec![]));
    store.apply(Change::Lost(policies));
    store.apply(Change::Listed(routes, vec![item(Kind::Route, &route("a", 1, "/x"))]));
    assert!(store.can_publish() && store.settle().is_empty());
}

#[test]
fn a_tenant_that_is_behind_stays_as_it_was_while_others_go_on() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.apply(Change::Lost(source(Kind::Policy, "a")));
    store.put(Kind::Route, &route("a", 2, "/new"));
    store.put(Kind::Route, &route("b", 1, "/y"));
    assert_eq!(store.settle(), ["a /x", "b /y"]);
    store.apply(Change::Listed(source(Kind::Policy, "a"), vec![]));
    assert_eq!(store.settle(), ["a /new", "b /y"]);
}

#[test]
fn a_tenant_that_is_behind_is_left_out_when_the_installs_rules_change() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.apply(Change::Lost(source(Kind::Policy, "a")));
    store.put(Kind::Policy, &json!({"metadata": {"namespace": "system", "name": "p"}, "spec": {}}));
    assert!(store.settle().is_empty());
    store.apply(Change::Listed(source(Kind::Policy, "a"), vec![]));
    assert_eq!(store.settle(), ["a /x"]);
}

#[test]
fn a_namespace_that_is_left_out_keeps_its_paths() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("b", 1, "/x"));
    store.settle();
    store.apply(Change::GivenUp(source(Kind::Route, "b")));
    store.put(Kind::Route, &route("a", 1, "/x"));
    assert!(store.settle().is_empty());
    store.apply(Change::Listed(source(Kind::Route, "b"), vec![item(Kind::Route, &route("b", 1, "/x"))]));
    assert_eq!(store.settle(), ["b /x"]);
}

#[test]
fn a_new_list_removes_what_it_lacks_from_its_own_namespace() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.put(Kind::Route, &route("b", 1, "/y"));
    store.apply(Change::Listed(source(Kind::Route, "a"), vec![]));
    assert_eq!(store.settle(), ["b /y"]);
}

#[test]
fn a_namespace_with_a_forbidden_source_is_left_out_until_it_is_listed() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.apply(Change::GivenUp(source(Kind::Policy, "a")));
    store.apply(Change::Lost(source(Kind::Policy, "a")));
    assert!(store.can_publish() && store.settle().is_empty());
    store.apply(Change::Listed(source(Kind::Policy, "a"), vec![]));
    assert!(store.is_dirty());
    assert_eq!(store.settle(), ["a /x"]);
}

#[test]
fn a_path_is_held_before_any_status_says_so_and_passes_on_when_it_is_let_go() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("b", 1, "/x"));
    store.settle();
    store.put(Kind::Route, &route("b", 2, "/x"));
    store.put(Kind::Route, &route("a", 1, "/x"));
    assert_eq!(store.settle(), ["b /x"]);
    store.put(Kind::Route, &route("b", 3, "/y"));
    assert_eq!(store.settle(), ["a /x", "b /y"]);
}

#[test]
fn only_what_a_route_depends_on_causes_a_compile() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.settle();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.put(Kind::Service, &json!({"metadata": {"namespace": "a", "name": "other"}}));
    store.put(Kind::Pod, &pod("10.0.0.2", "Running"));
    store.apply(Change::Changed(Key::new(Kind::Secret, "a", "other"), Some(Item::Secret(Some("1".into())))));
    assert!(!store.is_dirty());

    for (phase, expected) in [("Running", "a /x!"), ("Succeeded", "a /x")] {
        store.put(Kind::Pod, &pod("10.0.0.1", phase));
        assert!(store.is_dirty());
        assert_eq!(store.settle(), [expected]);
    }
}

#[test]
fn a_policy_that_could_open_a_frozen_namespace_is_never_a_mere_amendment() {
    let environment = Environment::Cluster(Install::default());
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.put(Kind::Policy, &policy("system", "p", 1, &json!({})));
    let mut compiled = store.compile(&environment);
    store.put(Kind::Policy, &policy("system", "p", 2, &json!({})));
    assert!(store.is_dirty() && store.amend(&mut compiled, &environment) && !store.is_dirty());

    store.apply(Change::Lost(source(Kind::Policy, "a")));
    store.put(Kind::Policy, &policy("system", "p", 3, &json!({})));
    assert!(!store.amend(&mut compiled, &environment) && store.is_dirty());
    assert!(store.settle().is_empty());
}

fn slice(namespace: &str, address: &str) -> Value {
    let metadata =
        json!({"namespace": namespace, "name": "backend", "labels": {"kubernetes.io/service-name": "backend"}});
    json!({"metadata": metadata, "ports": [{"port": 80}], "endpoints": [{"addresses": [address]}]})
}

#[test]
fn while_the_network_is_behind_routes_change_but_gain_no_service_and_no_address() {
    for kind in [Kind::Pod, Kind::Service, Kind::EndpointSlice] {
        let mut store = with_backends();
        store.put(Kind::Route, &route("a", 1, "/x"));
        store.settle();
        store.apply(Change::Lost(Source { kind, namespace: None, scope: Scope::Shared }));
        store.put(Kind::Route, &route("a", 2, "/moved"));
        store.put(Kind::Route, &route("b", 1, "/y"));
        assert!(store.can_publish());
        assert_eq!(store.settle(), ["a /moved", "b /y!"]);
        store.put(Kind::EndpointSlice, &slice("a", "10.0.0.2"));
        assert_eq!(store.settle(), ["a /moved!", "b /y!"]);
    }
}

#[test]
fn a_tenants_failing_watch_of_endpoints_does_not_freeze_its_resources() {
    let mut store = with_backends();
    store.put(Kind::Route, &route("a", 1, "/x"));
    store.settle();
    let slices = source(Kind::EndpointSlice, "a");
    store.apply(Change::Lost(slices.clone()));
    store.put(Kind::Route, &route("a", 2, "/moved"));
    store.put(Kind::Route, &route("b", 1, "/y"));
    assert_eq!(store.settle(), ["a /moved", "b /y"]);
    store.apply(Change::Listed(slices, vec![item(Kind::EndpointSlice, &slice("a", "10.0.0.2"))]));
    assert_eq!(store.settle(), ["a /moved", "b /y"]);
}

/// Any targets with any parts, sound or broken.
fn any_spec(random: &mut fastrand::Rng) -> Value {
    let rule = |effect, when| json!({"rules": [{"effect": effect, "subjects": ["*"], "tools": ["t"], "when": when}]});
    let targets = [
        json!({}),
        json!({"targetRefs": [{"name": "r"}]}),
        json!({"targetRefs": [{"name": "s"}, {"name": "missing"}]}),
        json!({"targetRefs": []}),
        json!({"selector": {"matchLabels": {"name": "s"}}}),
        json!({"scope": "Cluster"}),
        json!({"scope": "Cluster", "namespaces": ["b"]}),
        json!({"scope": "Cluster", "targetRefs": [{"name": "r", "namespace": "a"}]}),
    ];
    let parts = [
        rule("allow", "true"),
        rule("allow", "("),
        rule("deny", "true"),
        rule("deny", "("),
        json!({"misspelt": true}),
        json!({"enforcement": "DryRun"}),
        json!({"pdp": {"url": "http://backend"}}),
    ];
    let halves = [random.choice(targets).unwrap(), random.choice(parts).unwrap()];
    halves.iter().flat_map(|half| half.as_object().unwrap().clone()).collect()
}

#[test]
fn an_amendment_gives_what_a_whole_compile_would() {
    let environment = Environment::Cluster(Install { namespace: "system".into(), ..Install::default() });
    let mut store = with_backends();
    for (namespace, name, path, protocol) in [
        ("a", "r", "/x", "Mcp"),
        ("a", "s", "/y", "Mcp"),
        ("b", "r", "/x", "Mcp"),
        ("b", "s", "/z", "Mcp"),
        // It is refused only while that namespace has a policy.
        ("b", "t", "/routeless", "Http"),
    ] {
        let mut route = route(namespace, 1, path);
        route["metadata"]["name"] = name.into();
        route["metadata"]["labels"] = json!({"name": name});
        route["spec"]["protocol"] = protocol.into();
        store.put(Kind::Route, &route);
    }
    let (mut random, mut amendments) = (fastrand::Rng::with_seed(1), 0);
    let mut compiled = store.compile(&environment);
    for round in 0..1000 {
        for step in 0..random.u32(1..4) {
            let namespace = random.choice(["a", "a", "b", "b", "system", "routeless"]).unwrap();
            let policy =
                policy(namespace, random.choice(["p", "q"]).unwrap(), round * 4 + step, &any_spec(&mut random));
            let (key, item) = item(Kind::Policy, &policy);
            store.apply(Change::Changed(key, item.filter(|_| random.u8(..3) > 0)));
        }
        let amended = store.amend(&mut compiled, &environment);
        let mut whole = store.compile(&environment);
        while store.is_dirty() {
            whole = store.compile(&environment);
        }
        if amended {
            assert_eq!(compiled, whole, "round {round}");
            amendments += 1;
        }
        compiled = whole;
    }
    assert!((300..900).contains(&amendments), "{amendments}");
}
