//! A route's address: its final slash, its audience, its metadata, and the methods that it passes on.

use crate::support::*;

const METADATA: &str = "/.well-known/oauth-protected-resource";

fn token_for(audience: &str) -> String {
    let mut claims = claims("alice");
    claims["aud"] = json!(audience);
    KEY.sign(&claims)
}

/// Resources in which a route's public URL is its audience.
fn without_audiences(backend: &Server) -> Resources {
    let mut resources = Resources::new(backend);
    resources.auth.as_object_mut().unwrap().remove("audiences");
    resources
}

fn add_route(resources: &mut Resources, path: &str, host: &str) {
    let mut route = resources.route.clone();
    (route["path"], route["hostnames"]) = (json!(path), json!([host]));
    resources.add("McpRoute", &format!("other-{}", resources.others.len()), route);
}

#[tokio::test]
async fn a_final_slash_is_the_same_route_with_the_same_rules() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.policy["http"] = json!({"rules": ["request.path == '/mcp'"]});
    resources.backend()["forwardQuery"] = json!(["x"]);
    let gateway = resources.start();
    let session = gateway.session().await;
    for call in [gateway.call("ok").path("/mcp/?x=1"), gateway.call("ok").path("/%6Dcp/?x=1").http2()] {
        call.session(&session).await.result();
        assert_eq!(backend.last().target, "/mcp?x=1");
    }
    assert_eq!(gateway.call("secret").path("/mcp/").await.error(), (200, -32602));
    assert_eq!(gateway.call("ok").path("/mcp/").without("authorization").await.status, 401);
    for path in ["/mcp//", "/mcp/.", "/mcp%2F", "/mcp/;a"] {
        assert_eq!(gateway.call("ok").path(path).await.status, 404, "{path}");
    }
    assert!(backend.take().is_empty());
    assert_eq!(gateway.list().path("/mcp/").await.names(), ["ok"]);
}

#[tokio::test]
async fn a_plain_route_keeps_a_final_slash_and_refuses_to_echo() {
    let backend = Server::start(|seen| Answer::text(format!("{:?}", seen.headers))).await;
    let mut resources = Resources::new(&backend);
    resources.make_plain();
    resources.backend()["credentials"] = json!({"bearerSecretRef": resources.secret("key", "s3cret")});
    let gateway = resources.start();
    for method in ["TRACE", "trace", "TRACK"] {
        let reply = gateway.http(method, "/api/x").await;
        assert!(reply.status == 405 && reply.header("allow").unwrap().contains("GET"), "{reply:?}");
    }
    assert!(backend.take().is_empty());
    for method in ["GET", "OPTIONS", "PROPFIND"] {
        assert_eq!(gateway.http(method, "/api/").header("x-http-method-override", "TRACE").await.status, 200);
        let seen = backend.last();
        assert_eq!((&*seen.target, seen.header("x-http-method-override")), ("/mcp/", None));
    }
}

#[tokio::test]
async fn an_audience_may_differ_from_the_public_url_by_its_final_slash_alone() {
    let backend = Server::start(mcp).await;
    for (path, public_url, bare) in
        [("/", None, PUBLIC_URL), ("/", Some(PUBLIC_URL), PUBLIC_URL), ("/mcp", None, "https://mcp.example.com/mcp")]
    {
        let mut resources = without_audiences(&backend);
        resources.route["path"] = json!(path);
        public_url.into_iter().for_each(|url| resources.route["publicUrl"] = json!(url));
        let gateway = resources.start();
        for (end, status) in [("", 200), ("/", 200), ("//", 401), ("/x", 401), ("x", 401)] {
            let reply = gateway.call("ok").path(path).token(&token_for(&format!("{bare}{end}"))).await;
            assert_eq!(reply.status, status, "{bare}{end} at {path}");
        }
    }
}

#[tokio::test]
async fn routes_that_share_a_path_have_audiences_of_their_own() {
    let backend = Server::start(mcp).await;
    let mut resources = without_audiences(&backend);
    resources.route["hostnames"] = json!(["a.example"]);
    let gateway = resources.start();
    let status = async |host: &str, audience: &str| {
        gateway.call("ok").header("host", host).token(&token_for(&format!("https://{audience}/mcp"))).await.status
    };
    assert_eq!(status("a.example", "mcp.example.com").await, 200);

    add_route(&mut resources, "/mcp", "b.example");
    add_route(&mut resources, "/mcp", "mcp.example.com");
    gateway.apply(&resources);
    let hosts = ["a.example", "b.example", "mcp.example.com"];
    for host in hosts {
        for audience in hosts {
            assert_eq!(status(host, audience).await, if host == audience { 200 } else { 401 }, "{audience} at {host}");
        }
        let refused = gateway.call("ok").header("host", host).await;
        assert!(refused.header("www-authenticate").unwrap().contains(&format!("https://{host}{METADATA}/mcp")));
        let document = gateway.http("GET", &format!("{METADATA}/mcp")).header("host", host).await.json();
        assert_eq!(document["resource"], format!("https://{host}/mcp"));
    }
}

#[tokio::test]
async fn metadata_without_a_path_is_that_of_the_hosts_only_route() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    let gateway = resources.start();
    let resource = async |host: &str, end: &str| {
        let reply =
            gateway.http("GET", &format!("{METADATA}{end}")).without("authorization").header("host", host).await;
        assert!([200, 404].contains(&reply.status), "{reply:?}");
        reply.json()["resource"].as_str().map(|url| url.trim_start_matches(PUBLIC_URL).to_owned())
    };
    for end in ["", "/", "/mcp/"] {
        assert_eq!(resource("any.example", end).await.as_deref(), Some("/mcp"), "{end}");
    }

    add_route(&mut resources, "/a", "a.example");
    gateway.apply(&resources);
    assert_eq!(resource("a.example", "").await, None);
    assert_eq!(resource("any.example", "").await.as_deref(), Some("/mcp"));

    resources.route["hostnames"] = json!(["b.example"]);
    add_route(&mut resources, "/b", "b.example");
    gateway.apply(&resources);
    assert_eq!(resource("A.example:443", "").await.as_deref(), Some("/a"));
    assert_eq!((resource("b.example", "").await, resource("any.example", "").await), (None, None));
}

#[tokio::test]
async fn a_route_without_issuers_has_no_metadata() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.route.as_object_mut().unwrap().remove("authRefs");
    resources.route["allowUnauthenticated"] = json!(true);
    let gateway = resources.start_with(|options| options.allow_unauthenticated = true);
    assert_eq!(gateway.http("GET", METADATA).await.status, 404);
}
