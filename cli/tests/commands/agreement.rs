//! `explain` agrees with the running gateway, on seeded random policies, callers and requests.

use serde_json::{Value, json};

use crate::{
    backend::Backend,
    generate::{ARGUMENTS, Generator, ITEMS},
    support::*,
};

const ROUTES: usize = 25;
const REQUESTS: usize = 10;

fn split(item: &str) -> (&str, &str) {
    item.split_once(' ').unwrap_or(("tool", item))
}

#[test]
fn explain_gives_the_gateways_decision_its_rule_and_its_listing() {
    let (folder, backend) = (Folder::new(), Backend::start());
    let reads = |name: &str| name.ends_with("_get");
    for (kind, name) in ITEMS.map(split) {
        let (owner, own) = name.split_once('_').unwrap_or(("gh", name));
        backend.offer(owner, kind, own, reads(name));
    }
    let mut generator = Generator { random: fastrand::Rng::with_seed(1), with_arguments: true };
    folder.write_all("all/issuer.json", &[resource("McpJwtAuth", "dev", folder.issuer())]);
    for route in (0..ROUTES).map(|number| format!("r{number}")) {
        let backends = ["gh", "db"].map(|name| json!({"name": name, "url": format!("{}/{name}", backend.url)}));
        let mut resources =
            vec![resource("McpRoute", &route, json!({"authRefs": [{"name": "dev"}], "backends": backends}))];
        for (number, mut spec) in generator.policies().into_iter().enumerate() {
            spec["targetRefs"] = json!([{"name": route}]);
            resources.push(resource("McpAuthPolicy", &format!("{route}-{number}"), spec));
        }
        folder.write_all(&format!("all/{route}.json"), &resources);
    }
    let gateway = folder.serve("-f all");
    let callers: Vec<(Value, String)> =
        (0..8).map(|_| generator.claims()).map(|claims| (claims.clone(), folder.token(&claims))).collect();

    let mut allowed = 0;
    for route in (0..ROUTES * REQUESTS).map(|number| format!("r{}", number / REQUESTS)) {
        let (claims, token) = &callers[generator.random.usize(..callers.len())];
        let ((kind, name), arguments) = (split(generator.pick(&ITEMS)), generator.pick(&ARGUMENTS));
        let mut words =
            format!("explain -f all/issuer.json all/{route}.json -o json --{kind} {name} --args {arguments}");
        words += if kind == "resource" {
            " --backend gh"
        } else if reads(name) {
            " --mode read"
        } else {
            ""
        };
        let caller = if generator.random.bool() { ["--token", token] } else { ["--claims", &claims.to_string()] };
        let output = folder.run(&words, &caller);
        let (explained, label) = (output.json(), format!("{words} {claims}"));

        let client = gateway.connect(&format!("/default/{route}/mcp"), Some(token));
        let used = client.uses(kind, name, &serde_json::from_str(arguments).unwrap());
        assert_eq!((explained["decision"] == "allow", output.code), (used, i32::from(!used)), "{label}");
        let record: Value = serde_json::from_str(&gateway.wait_for(&format!(r#""name":"{name}""#))).unwrap();
        for field in ["decision", "reason", "policy", "rule"] {
            assert_eq!(explained[field], record[field], "{field} of {label}");
        }
        assert_eq!(explained["listed"], client.lists(kind, name), "{label}");
        allowed += usize::from(used);
    }
    assert!((ROUTES..ROUTES * (REQUESTS - 1)).contains(&allowed), "{allowed} were allowed");
}
