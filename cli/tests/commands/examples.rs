//! Each example gives the decisions of its `tests.yaml`: offline and through a running gateway, as it is written and
//! as it is imported.

use std::{collections::HashMap, fs};

use serde_json::{Value, json};

use crate::{backend::Backend, support::*};

/// Returns what the decision point was asked on the first call, in each of the two runs.
fn holds(name: &str, product: &str, extension: &str) -> Vec<Value> {
    let folder = Folder::new();
    let written = documents(&fs::read_to_string(example(&format!("{name}/resources.yaml"))).unwrap());
    folder.run("check --strict -f", &[&example(name)]).exits(0);

    let route =
        written.iter().find(|resource| resource["kind"] == "McpRoute").unwrap()["metadata"]["name"].as_str().unwrap();
    let output = folder
        .run(&format!("import --from {product} --route {route}"), &[&example(&format!("import/{name}.{extension}"))])
        .exits(0);
    folder.pipe(output.out.as_bytes(), "check --assume-secrets -f -", &[]).exits(0);
    let mut imported = documents(&output.out);
    // What the source does not have, the user is told to write.
    for resource in &written {
        if imported.iter().all(|own| own["kind"] != resource["kind"]) {
            assert!(
                output.out.contains(&format!("# TODO: write the {}", resource["kind"].as_str().unwrap())),
                "{}",
                output.out
            );
            imported.push(resource.clone());
        }
    }
    let tests = example(&format!("{name}/tests.yaml"));
    let questions = [written, imported].into_iter().filter_map(|resources| {
        folder
            .write_all("resources.json", &resources)
            .run("test --fail-on-unreached", &[&tests, "-f", "resources.json"])
            .exits(0);
        through_the_gateway(&folder, resources, &documents(&fs::read_to_string(&tests).unwrap())[0])
    });
    questions.collect()
}

fn item_of(case: &Value) -> Option<(&'static str, &str)> {
    ["tool", "prompt", "resource"].into_iter().find_map(|kind| Some((kind, case[kind].as_str()?)))
}

fn through_the_gateway(folder: &Folder, mut resources: Vec<Value>, suite: &Value) -> Option<Value> {
    let (backend, cases) = (Backend::start(), suite["tests"].as_array().unwrap());
    for resource in &mut resources {
        let kind = resource["kind"].clone();
        let spec = &mut resource["spec"];
        if kind == "McpJwtAuth" {
            *spec = folder.issuer();
        } else if kind == "McpRoute" {
            spec["path"] = if spec["protocol"] == "Http" { spec["path"].take() } else { "/mcp".into() };
            for server in spec["backends"].as_array_mut().unwrap() {
                let name = server["name"].as_str().unwrap().to_owned();
                server["url"] = format!("{}/{name}", backend.url).into();
                for (case, (kind, item)) in cases.iter().filter_map(|case| Some((case, item_of(case)?))) {
                    let own = item.strip_prefix(server["prefix"].as_str().unwrap_or_default());
                    own.into_iter().for_each(|own| backend.offer(&name, kind, own, case["mode"] == "read"));
                }
            }
        } else if let Some(pdp) = spec.get_mut("pdp") {
            pdp["url"] = backend.url.clone().into();
        }
    }
    let gateway = folder.write_all("served.json", &resources).serve("-f served.json --audit-log off");
    let callers = suite["callers"].as_object().unwrap();
    let tokens: HashMap<&str, String> =
        callers.iter().map(|(name, claims)| (name.as_str(), folder.token(claims))).collect();
    for case in cases {
        let token = case["caller"].as_str().map(|name| tokens[name].as_str());
        let before = {
            let mut state = backend.state.lock().unwrap();
            state.pdp_allows = case["pdp"] == "allow";
            state.uses
        };
        let allowed = match item_of(case) {
            Some((kind, name)) => {
                let client = gateway.connect("/mcp", token);
                let allowed = client.uses(kind, name, case.get("arguments").unwrap_or(&json!({})));
                assert!(token.is_none() || client.lists(kind, name) == case["listed"], "listing {case}");
                allowed
            }
            None => {
                let [method, path] = ["method", "path"].map(|field| case["request"][field].as_str().unwrap());
                let status = gateway.client(path, token).send(method, "").status;
                assert!([200, if token.is_some() { 403 } else { 401 }].contains(&status), "{status} for {case}");
                status == 200
            }
        };
        assert_eq!(allowed, case["expect"] == "allow", "{case}");
        assert_eq!(backend.state.lock().unwrap().uses - before, usize::from(allowed), "forwarding {case}");
    }
    backend.state.lock().unwrap().questions.first().cloned()
}

#[test]
fn earl() {
    holds("earl", "earl", "toml");
    holds("earl-teams", "earl", "toml");
}

#[test]
fn agentgateway() {
    for name in ["agentgateway", "agentgateway-deny", "agentgateway-http"] {
        holds(name, "agentgateway", "yaml");
    }
}

#[test]
fn toolhive_with_cedar() {
    holds("toolhive", "toolhive", "json");
    holds("toolhive-attributes", "toolhive", "yaml");
    holds("toolhive-entities", "toolhive", "json");
}

#[test]
fn toolhive_with_a_decision_point() {
    let porc = |principal: Value, context: Value| {
        vec![
            json!({"principal": principal, "operation": "mcp:tool:call", "resource": "mrn:mcp:myserver:tool:weather", "context": context});
            2
        ]
    };
    let (sub, scopes) = ("user@example.com", ["read", "write"]);
    let mpe =
        json!({"sub": sub, "mroles": ["developer"], "mgroups": ["engineering"], "scopes": scopes, "mannotations": {}});
    let context = json!({"mcp": {"feature": "tool", "operation": "call", "resource_id": "weather", "args": {"location": "New York"}}});
    assert_eq!(holds("toolhive-pdp-mpe", "toolhive", "yaml"), porc(mpe, context));
    let standard = json!({"sub": sub, "roles": ["developer"], "groups": ["engineering"], "scopes": scopes});
    assert_eq!(holds("toolhive-pdp-standard", "toolhive", "json"), porc(standard, json!({})));
}

#[test]
fn mcp_proxy() {
    holds("mcp-proxy", "mcp-proxy", "toml");
}
