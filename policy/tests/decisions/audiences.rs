//! The public URL that a route gets when it names none, which is the audience of its tokens.

use mcpgate_policy::Environment;

use crate::support::*;

fn public_urls(gateway: &str, issuer: &str, routes: &[&str]) -> Vec<String> {
    let mut all = vec![resource("McpJwtAuth", "n/i", yaml(&format!("issuer: 'https://id.example', {issuer}")))];
    all.extend(routes.iter().enumerate().map(|(number, fields)| {
        resource("McpRoute", &format!("n/r{number}"), yaml(&format!("authRefs: [{{name: i}}], {PLAIN}, {fields}")))
    }));
    compiled(&all, &Environment::Files).config.public_urls(gateway).into_values().collect()
}

const A: &str = "path: /mcp, hostnames: [a]";
const B: &str = "path: /mcp, hostnames: [C, b]";

#[test]
fn only_routes_that_would_share_an_audience_move_to_their_own_hosts() {
    for (routes, expected) in [
        ([A, B], ["https://a/mcp", "https://b/mcp"]),
        ([A, "path: /other, hostnames: [b]"], ["https://gate/mcp", "https://gate/other"]),
        ([A, "path: /mcp, hostnames: [b, gate]"], ["https://a/mcp", "https://gate/mcp"]),
        ([A, &format!("{B}, publicUrl: 'https://b/mcp'")], ["https://gate/mcp", "https://b/mcp"]),
        ([A, &format!("{B}, publicUrl: 'https://gate/mcp'")], ["https://a/mcp", "https://gate/mcp"]),
        ([A, &format!("{B}, misspelt: true")], ["https://a/mcp", "https://b/mcp"]),
    ] {
        assert_eq!(public_urls("https://gate/", "", &routes), expected, "{routes:?}");
    }
    assert_eq!(public_urls("https://gate", "audiences: [mcp]", &[A, B]), ["https://gate/mcp"; 2]);
}

#[test]
fn a_moved_route_keeps_the_gateways_scheme_port_and_path() {
    assert_eq!(public_urls("http://127.0.0.1:8080/x", "", &[A, B]), ["http://a:8080/x/mcp", "http://b:8080/x/mcp"]);
}
