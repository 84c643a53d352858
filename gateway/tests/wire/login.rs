//! Challenges, metadata, step-up and CORS.

use crate::support::*;

const METADATA: &str = "/.well-known/oauth-protected-resource";
const APP: &str = "https://app.example.com";

#[tokio::test]
async fn the_challenge_and_the_metadata_carry_the_public_url_whatever_the_headers_say() {
    let (_backend, gateway) = standard().await;
    let odd = |call: Call| {
        let call = call.without("authorization").header("host", "odd.example.com");
        call.header("x-forwarded-host", "odd.example.com")
            .header("x-forwarded-proto", "http")
            .header("forwarded", "host=odd")
    };
    let reply = odd(gateway.call("ok")).await;
    let challenge = format!(r#"Bearer resource_metadata="{PUBLIC_URL}{METADATA}/mcp""#);
    assert_eq!((reply.status, reply.header("www-authenticate")), (401, Some(challenge.as_str())));
    let expected = json!({"resource": format!("{PUBLIC_URL}/mcp"), "authorization_servers": [ISSUER], "bearer_methods_supported": ["header"]});
    assert_eq!(odd(gateway.http("GET", &format!("{METADATA}/mcp"))).await.json(), expected);
}

#[tokio::test]
async fn a_route_may_name_its_own_url_and_scopes() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.route["publicUrl"] = json!("https://api.example.com/v1/mcp");
    resources.route["scopesSupported"] = json!(["mcp", "files:read"]);
    let gateway = resources.start();
    let challenge =
        format!(r#"Bearer resource_metadata="https://api.example.com{METADATA}/v1/mcp", scope="mcp files:read""#);
    assert_eq!(gateway.call("ok").without("authorization").await.header("www-authenticate"), Some(challenge.as_str()));
    let document = gateway.http("GET", &format!("{METADATA}/v1/mcp")).await.json();
    assert_eq!(
        (&document["resource"], &document["scopes_supported"]),
        (&resources.route["publicUrl"], &resources.route["scopesSupported"])
    );
}

#[tokio::test]
async fn other_well_known_paths_are_404() {
    let (_backend, gateway) = standard().await;
    for path in [
        &format!("{METADATA}mcp"),
        &format!("{METADATA}/other"),
        "/.well-known/oauth-authorization-server/mcp",
        "/mcp/.well-known/openid-configuration",
    ] {
        assert_eq!(gateway.http("GET", path).without("authorization").await.status, 404, "{path}");
    }
}

#[tokio::test]
async fn browsers_get_in_from_allowed_origins_only() {
    let backend =
        Server::start(|seen| mcp(seen).header("access-control-allow-origin", "*").header("set-cookie", "a=b")).await;
    let mut resources = Resources::new(&backend);
    assert_eq!(resources.start().call("ok").header("origin", APP).await.status, 403);
    resources.route["allowedOrigins"] = json!([APP]);
    let gateway = resources.start();
    let preflight = |origin| {
        let call = gateway.http("OPTIONS", "/mcp").without("authorization").header("origin", origin);
        call.header("access-control-request-method", "POST")
            .header("access-control-request-headers", "authorization, mcp-param-a")
    };
    for origin in ["null", "https://app.example.com.odd.example", "http://app.example.com"] {
        for reply in [preflight(origin).await, gateway.call("ok").header("origin", origin).await] {
            assert_eq!((reply.status, reply.header("access-control-allow-origin")), (403, None));
        }
    }
    let allowed = preflight(APP).await;
    assert_eq!(
        (allowed.status, allowed.header("access-control-allow-headers")),
        (204, Some("authorization, mcp-param-a"))
    );
    assert!(backend.take().is_empty());
    for reply in [
        allowed,
        gateway.call("ok").header("origin", APP).await,
        gateway.call("ok").header("origin", APP).token("bad").await,
    ] {
        assert_eq!((reply.header("access-control-allow-origin"), reply.header("set-cookie")), (Some(APP), None));
        let exposed = reply.header("access-control-expose-headers").unwrap();
        assert!(exposed.contains("WWW-Authenticate") && exposed.contains("Mcp-Session-Id"));
    }
}

#[tokio::test]
async fn stepping_up_for_two_tools_in_turn_settles() {
    let backend = Server::start(|seen| match seen.method() {
        "tools/list" => seen.result(json!({"tools": [{"name": "a"}, {"name": "b"}, {"name": "secret"}]})),
        _ => mcp(seen),
    })
    .await;
    let mut resources = Resources::new(&backend);
    let rule =
        |tool, scope| json!({"effect": "allow", "subjects": ["*"], "tools": [tool], "scopes": [scope], "stepUp": true});
    resources.policy = json!({"rules": [rule("a", "use:a"), rule("b", "use:b")]});
    let gateway = resources.start();
    assert_eq!(gateway.list().await.names(), ["a", "b"]);
    let (mut claims, mut statuses) = (claims("alice"), Vec::new());
    claims["scope"] = json!("mcp odd\"scope");
    for tool in ["a", "a", "b", "b", "a"] {
        let reply = gateway.call(tool).token(&KEY.sign(&claims)).await;
        if let Some(challenge) = reply.header("www-authenticate") {
            assert!(challenge.contains(r#"error="insufficient_scope""#) && challenge.contains("resource_metadata="));
            claims["scope"] = challenge.split(r#" scope=""#).nth(1).unwrap().split('"').next().into();
        }
        statuses.push(reply.status);
    }
    assert_eq!((statuses, &claims["scope"]), (vec![403, 200, 403, 200, 200], &json!("mcp use:a use:b")));
}

#[tokio::test]
async fn routes_of_two_hosts_may_have_the_same_public_path() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    for host in ["a.example", "b.example"] {
        let mut route = resources.route.clone();
        (route["path"], route["hostnames"]) = (json!(format!("/{host}")), json!([host]));
        route["publicUrl"] = json!(format!("https://{host}/public"));
        resources.add("McpRoute", host, route);
    }
    let gateway = resources.start();
    for host in ["a.example", "b.example"] {
        let document = gateway.http("GET", &format!("{METADATA}/public")).header("host", host).await.json();
        assert_eq!(document["resource"], format!("https://{host}/public"));
    }
}
