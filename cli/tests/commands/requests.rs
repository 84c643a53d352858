//! The offline commands read a token, a path and a query as the gateway does, and see changes to what a backend gets.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    thread,
};

use serde_json::{Value, json};

use crate::{backend::Backend, support::*};

fn spec(fields: &str) -> Value {
    documents(&format!("{{{fields}}}")).remove(0)
}

fn route(name: &str, fields: &str, backend: &str) -> Value {
    resource("McpRoute", name, spec(&format!("authRefs: [{{name: i}}], {fields}, backends: [{{name: a, {backend}}}]")))
}

fn policy(fields: &str) -> Value {
    resource("McpAuthPolicy", "p", spec(fields))
}

/// A route at `/mcp` whose issuer is never asked.
fn offline(issuer: &str, backend: &str, rules: &str) -> Vec<Value> {
    vec![
        resource("McpJwtAuth", "i", spec(&format!("issuer: 'https://id.example', {issuer}"))),
        route("r", "path: /mcp", &format!("url: 'http://a', {backend}")),
        policy(&format!("rules: [{rules}]")),
    ]
}

fn allow(subject: &str) -> String {
    format!("{{effect: allow, subjects: ['{subject}'], tools: [t]}}")
}

#[test]
fn explain_refuses_what_the_gateway_refuses_and_for_the_same_reason() {
    let (folder, backend) = (Folder::new(), Backend::start());
    let mut issuer = folder.issuer();
    issuer["subjectClaims"] = json!(["email", "sub"]);
    let backend = format!("url: '{}/a', forwardQuery: [x]", backend.url);
    let rules = format!("http: {{rules: [\"request.path != '/mcp/'\"]}}, rules: [{}]", allow("user:a@example.com"));
    let routes = [route("mcp", "path: /mcp", &backend), route("api", "path: /api, protocol: Http", &backend)];
    folder.write_all("p.json", &[&routes[..], &[resource("McpJwtAuth", "i", issuer), policy(&rules)]].concat());
    let gateway = folder.serve("-f p.json");

    let ann = json!({"sub": "1", "email": "a@example.com"});
    for (claims, method, path, reason) in [
        (&ann, "POST", "/mcp/?x=1&y=1&y=2", "allowed"),
        (&ann, "POST", "/mcp?x=1&%78=2", "invalid_request"),
        (&json!({"sub": "a@example.com"}), "POST", "/mcp", "allowed"),
        (&json!({"sub": "a@example.com", "email": "b@example.com"}), "POST", "/mcp", "no_allow"),
        (&json!({"sub": "a@example.com", "typ": "Refresh"}), "POST", "/mcp", "invalid_token"),
        (&ann, "GET", "/api/a?x=1", "allowed"),
        (&ann, "TRACE", "/api/a", "http_method_not_allowed"),
    ] {
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "t"}});
        gateway.client(path, Some(&folder.token(claims))).send(method, &call.to_string());
        let record: Value = serde_json::from_str(&gateway.wait_for(r#""reason":"#)).unwrap();
        let route = if path.starts_with("/api") { "api" } else { "mcp" };
        let words = format!("explain -f p.json -o json --route {route} --tool t --method {method} --path {path}");
        let explained = folder.run(&words, &["--claims", &claims.to_string()]).json();
        assert_eq!([&explained["reason"], &record["reason"]], [reason; 2], "{words} {claims}");
    }
}

#[test]
fn rules_see_the_query_of_the_path() {
    let deny = "{effect: deny, subjects: ['*'], tools: [t], when: \"request.query.?x.orValue('') == 'a b'\"}";
    let folder = Folder::new();
    folder.write_all("p.json", &offline("", "forwardQuery: [x]", &format!("{}, {deny}", allow("*"))));
    for (path, code) in [("/mcp", 0), ("/mcp?x=a", 0), ("/mcp?x=a+b", 1), ("/mcp/?y&%78=a%20b#c", 1)] {
        folder.run("explain -f p.json --claims {} --tool t --path", &[path]).exits(code);
    }
    folder
        .write("t.yaml", "tests: [{claims: {}, tool: t, request: {path: '/mcp?x=a+b'}, expect: deny, listed: false}]");
    folder.run("test t.yaml -f p.json", &[]).exits(0);
}

#[test]
fn explain_checks_a_token_against_the_audience_of_a_route_that_shares_its_path() {
    let folder = Folder::new();
    let mut issuer = folder.issuer();
    issuer.as_object_mut().unwrap().remove("audiences");
    let routes = ["a", "b"].map(|name| route(name, &format!("path: /mcp, hostnames: [{name}]"), "url: 'http://a'"));
    let others = [resource("McpJwtAuth", "i", issuer), policy(&format!("rules: [{}]", allow("*")))];
    folder.write_all("p.json", &[routes, others].concat());
    for (audience, code) in [("https://a/mcp", 0), ("https://a/mcp/", 0), ("https://b/mcp", 1), ("https://gate/mcp", 1)]
    {
        let token = folder.token(&json!({"aud": audience}));
        folder.run("explain -f p.json --route a --tool t --public-url https://gate --token", &[&token]).exits(code);
    }
}

#[test]
fn made_up_and_described_callers_have_the_subject_that_the_issuer_reads() {
    let folder = Folder::new();
    folder.write("callers.yaml", "callers: {machine: {client_id: ci}, nameless: {}}");
    for claims in ["[client_id]", "[sub, client_id]", "[email, client_id]"] {
        folder.write_all("p.json", &offline(&format!("subjectClaims: {claims}"), "", &allow("user:ci")));
        for (flags, allowed) in [("", "user:ci"), ("--callers callers.yaml", "machine")] {
            let grid = folder.run(&format!("matrix -f p.json -o json {flags}"), &[]).exits(0).json();
            let row = grid["rows"].as_array().unwrap().iter().find(|row| row["name"] == "t").unwrap();
            for (caller, cell) in grid["callers"].as_array().unwrap().iter().zip(row["cells"].as_array().unwrap()) {
                assert_eq!(cell["access"] == "allow", caller == allowed, "{caller} under {claims}");
            }
        }
    }
}

#[test]
fn a_replayed_subject_need_not_be_sub() {
    let folder = Folder::new();
    let record = json!({"route": "default/r", "issuer": "https://id.example", "subject": "ci", "method": "tools/call", "name": "t", "decision": "allow"});
    folder.write("audit.log", record.to_string()).write("callers.yaml", "callers: {ci: {client_id: ci, sub: '7'}}");
    let by_client = "subjectClaims: [client_id]";
    folder.write_all("old.json", &offline(by_client, "", &allow("user:ci")));
    let by_sub = "{effect: allow, subjects: ['*'], tools: [t], when: \"jwt.sub == '7'\"}";
    // How many records are replayed, and how many of those are decided otherwise.
    for (issuer, rule, flags, expected) in [
        (by_client, &*allow("user:c*"), "", (1, 0)),
        (by_client, &allow("user:other"), "", (1, 1)),
        (by_client, by_sub, "", (0, 0)),
        (by_client, by_sub, "--callers callers.yaml", (1, 0)),
        ("", &allow("user:ci"), "", (0, 0)),
        ("", &allow("user:ci"), "--callers callers.yaml", (1, 1)),
    ] {
        folder.write_all("new.json", &offline(issuer, "", rule));
        let report = folder.run(&format!("diff old.json new.json -o json --audit-log audit.log {flags}"), &[]).json();
        let replay = &report["replay"];
        let found = (replay["replayed"].as_u64().unwrap(), replay["changed"].as_array().unwrap().len());
        assert_eq!(found, expected, "{issuer} {rule} {flags}: {replay}");
    }
}

#[test]
fn diff_counts_what_a_backend_is_sent_and_who_the_subject_is() {
    let folder = Folder::new();
    folder.write_all("plain.json", &offline("", "", &allow("*")));
    // The exit status when the field is added. Removing it may always widen.
    for (issuer, backend, added, message) in [
        ("", "headers: {set: {X-Readonly: 'true'}}", 1, "other headers"),
        ("", "headers: {forward: []}", 1, "other headers"),
        ("", "forwardQuery: [toolsets]", 1, "other query parameters"),
        ("", "expose: {listedOnly: true}", 0, "listedOnly"),
        ("subjectClaims: [sub, client_id]", "", 1, "which tokens are accepted"),
    ] {
        folder.write_all("with.json", &offline(issuer, backend, &allow("*")));
        folder.run("diff plain.json with.json --fail-on-widening", &[]).exits(added);
        folder.run("diff with.json plain.json --fail-on-widening", &[]).exits(1).says(message);
    }
}

#[test]
fn serve_refuses_a_plain_request_state_unless_told_otherwise() {
    let (folder, backend) = (Folder::new(), Backend::start());
    let route = route("r", "path: /mcp", &format!("url: '{}/a'", backend.url));
    let all = [resource("McpJwtAuth", "i", folder.issuer()), route, policy(&format!("rules: [{}]", allow("*")))];
    let token = folder.write_all("p.json", &all).token(&json!({}));
    for (flag, passes) in [("", false), ("--seal-request-state optional", true), ("--seal-request-state off", true)] {
        let gateway = folder.serve(&format!("-f p.json {flag}"));
        let reply = gateway.client("/mcp", Some(&token)).rpc("tools/call", json!({"name": "t", "requestState": "s"}));
        assert_eq!(reply.body["result"].is_object(), passes, "{flag}: {reply:?}");
    }
}

/// A token endpoint that refuses one request, and quotes its secrets in saying why.
fn refusing_issuer() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/token", listener.local_addr().unwrap());
    thread::spawn(move || {
        let mut reader = BufReader::new(listener.accept().unwrap().0);
        let head: Vec<String> = (&mut reader).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)).unwrap();
        let mut form = String::new();
        (&mut reader).take(header("content-length: ").parse().unwrap()).read_to_string(&mut form).unwrap();
        let why = format!("Requested audience not available:\nfiles {} s3cret {form}", header("authorization: "));
        let body = json!({"error": "invalid_request", "error_description": why}).to_string();
        write!(reader.get_mut(), "HTTP/1.1 400 Bad Request\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    url
}

#[test]
fn the_log_says_why_a_token_exchange_was_refused_and_quotes_no_secret() {
    let folder = Folder::new();
    let exchange = format!("url: '{}', clientId: gate, clientSecretRef: {{name: s, key: k}}", refusing_issuer());
    let all = [
        resource("McpJwtAuth", "i", folder.issuer()),
        route(
            "r",
            "path: /mcp",
            &format!("url: '{}/a', credentials: {{tokenExchange: {{{exchange}}}}}", Backend::start().url),
        ),
        policy(&format!("rules: [{}]", allow("*"))),
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s"}, "stringData": {"k": "s3cret"}}),
    ];
    let token = folder.write_all("p.json", &all).token(&json!({}));
    let gateway = folder.serve("-f p.json");
    let reply = gateway.client("/mcp", Some(&token)).rpc("tools/call", json!({"name": "t"}));
    assert!(reply.status == 502 && !reply.body.to_string().contains("audience"), "{reply:?}");
    let line = gateway.wait_for("error_description");
    assert!(line.contains("invalid_request") && line.contains("Requested audience not available: files"), "{line}");
    // The second is `gate:s3cret` in Base64.
    assert!(
        ["s3cret", "Z2F0ZTpzM2NyZXQ"].into_iter().chain(token.split('.')).all(|secret| !line.contains(secret)),
        "{line}"
    );
}
