//! Builds routes, policies and callers for the tests.

use std::sync::Arc;

use mcpgate_policy::{
    Arguments, Caller, Compiled, CompiledPolicy, Decision, Engine, Environment, Item, Kind, Object, Outcome, Request,
    Verdict, compile,
};
use serde_json::{Value, json};

pub const PLAIN: &str = "backends: [{name: files, url: 'http://127.0.0.1:1/mcp'}]";
pub const PREFIXED: &str =
    "backends: [{name: gh, url: 'http://127.0.0.1:1/mcp'}, {name: db, url: 'http://127.0.0.1:2/mcp'}]";
pub const ALLOW_ALL: &str = "rules: [{effect: allow, subjects: ['*'], tools: ['*'], prompts: ['*'], resources: ['*']}]";

/// The fields of a map, in YAML's flow style without the braces.
pub fn yaml(fields: &str) -> Value {
    yaml_serde::from_str(&format!("{{{fields}}}")).unwrap_or_else(|error| panic!("{error}: {fields}"))
}

pub fn resource(kind: &str, key: &str, spec: Value) -> Value {
    let (namespace, name) = key.split_once('/').unwrap();
    let metadata = json!({"namespace": namespace, "name": name});
    json!({"apiVersion": "mcpgate.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
}

/// One of Kubernetes' own kinds. An EndpointSlice belongs to the Service of its name.
pub fn core(kind: &str, key: &str, fields: &str) -> Value {
    let (namespace, name) = key.split_once('/').unwrap();
    let mut object = yaml(fields);
    object["kind"] = kind.into();
    object["metadata"] = json!({"namespace": namespace, "name": name, "labels": {"kubernetes.io/service-name": name}});
    object
}

pub fn pem(label: &str) -> String {
    format!("-----BEGIN {label}-----\nc2VzYW1l\n-----END {label}-----")
}

pub fn tls_secret(key: &str, chain: &str, private_key: &str) -> Value {
    let mut secret = core("Secret", key, "type: kubernetes.io/tls");
    secret["stringData"] = json!({"tls.crt": chain, "tls.key": private_key});
    secret
}

pub fn compiled(resources: &[Value], environment: &Environment) -> Compiled {
    let objects: Vec<Object> = resources.iter().cloned().filter_map(Object::parse).collect();
    compile(&objects, environment)
}

pub fn errors(compiled: &Compiled) -> Vec<String> {
    compiled.diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).map(|error| error.detail()).collect()
}

pub fn caller(claims: Value) -> Caller {
    Caller::new(serde_json::from_value(claims).unwrap(), &["groups".into()])
}

pub fn alice() -> Caller {
    caller(json!({"sub": "alice", "groups": ["dev"], "org": "acme", "scope": "repo read"}))
}

pub const REQUEST: Request<'static> =
    Request { mcp_method: "tools/call", method: "POST", path: "/mcp", host: "localhost", headers: &(), source: None };

/// One route and its policies.
pub struct Gate {
    pub compiled: Compiled,
    pub engine: Engine,
    key: String,
}

impl Gate {
    /// From policies that have no errors.
    pub fn new(route: &str, policies: &[&str]) -> Self {
        let gate = Self::lenient(route, policies.iter().map(|spec| yaml(spec)));
        assert_eq!(errors(&gate.compiled), [""; 0]);
        gate
    }

    pub fn lenient(route: &str, policies: impl IntoIterator<Item = Value>) -> Self {
        let route = resource("McpRoute", "team/main", yaml(&format!("allowUnauthenticated: true, {route}")));
        let policies =
            policies.into_iter().enumerate().map(|(n, spec)| resource("McpAuthPolicy", &format!("team/p{n}"), spec));
        Self::of(compiled(&policies.chain([route]).collect::<Vec<_>>(), &Environment::Files), "team/main")
    }

    pub fn of(compiled: Compiled, key: &str) -> Self {
        // The gateway gets its configuration as JSON.
        let config: mcpgate_policy::config::Config = serde_json::from_value(json!(compiled.config)).unwrap();
        let route = &config.routes[key];
        let policies = route.policies.iter().map(|key| Arc::new(CompiledPolicy::new(&config.policies[key])));
        Self { engine: Engine::new(route, policies.collect()), compiled, key: key.into() }
    }

    /// `name` is a tool's, or `prompt NAME`, or `resource URI`.
    pub fn item<'a>(&self, name: &'a str, arguments: Arguments<'a>) -> Item<'a> {
        let (kind, name) = match name.split_once(' ') {
            Some(("prompt", name)) => (Kind::Prompt, name),
            Some(("resource", uri)) => (Kind::Resource, uri),
            _ => (Kind::Tool, name),
        };
        let located = self.compiled.config.routes[&self.key].locate(name).filter(|_| kind != Kind::Resource);
        let (backend, own_name) = located.unwrap_or((0, name));
        Item { kind, name, own_name, backend, template: false, annotations: None, arguments }
    }

    pub fn decide(&self, caller: &Caller, request: &Request<'_>, item: &Item<'_>) -> Decision {
        match self.engine.decide(caller, request, item) {
            Verdict::Decided(decision) => decision,
            Verdict::Ask(pending) => panic!("{pending:?}"),
        }
    }

    pub fn call(&self, caller: &Caller, name: &str, arguments: &str) -> Decision {
        self.decide(caller, &REQUEST, &self.item(name, Arguments::Given(Some(arguments))))
    }

    /// The reason of the decision on a call.
    pub fn reason(&self, caller: &Caller, name: &str, arguments: &str) -> &'static str {
        self.call(caller, name, arguments).reason.as_str()
    }

    pub fn allows(&self, caller: &Caller, name: &str) -> bool {
        self.call(caller, name, "{}").outcome == Outcome::Allow
    }

    pub fn lists(&self, caller: &Caller, name: &str) -> bool {
        let decision = self.decide(caller, &REQUEST, &self.item(name, Arguments::Unknown));
        matches!(decision.outcome, Outcome::Allow | Outcome::StepUp(_))
    }

    /// Those of the comma-separated names that the caller may use.
    pub fn allowed(&self, caller: &Caller, names: &str) -> String {
        names.split(", ").filter(|name| self.allows(caller, name)).collect::<Vec<_>>().join(", ")
    }
}

/// A policy of one rule with a CEL condition.
pub fn rule(effect: &str, when: &str) -> Value {
    json!({"rules": [{"effect": effect, "subjects": ["*"], "when": when}]})
}

pub fn checked(gate: Gate) -> Gate {
    assert_eq!(errors(&gate.compiled), [""; 0]);
    gate
}

pub fn allowing(when: &str) -> Gate {
    checked(Gate::lenient(PLAIN, [rule("allow", when)]))
}

pub fn denying(when: &str) -> Gate {
    checked(Gate::lenient(PLAIN, [yaml(ALLOW_ALL), rule("deny", when)]))
}

pub const PERMIT_ALL: &str = "permit(principal, action, resource);";

pub fn cedar_gate(route: &str, text: &str, entities: Value) -> Gate {
    let gate = Gate::lenient(route, [json!({"cedar": {"policies": [text], "entities": entities.to_string()}})]);
    assert_eq!(errors(&gate.compiled), [""; 0]);
    gate
}

pub fn permitting(condition: &str) -> Gate {
    cedar_gate(PLAIN, &format!("permit(principal, action, resource) when {{ {condition} }};"), json!([]))
}

pub fn forbidding(condition: &str) -> Gate {
    cedar_gate(PLAIN, &format!("{PERMIT_ALL} forbid(principal, action, resource) when {{ {condition} }};"), json!([]))
}
