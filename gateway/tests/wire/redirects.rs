//! The one redirect of a backend's that is followed: to add or remove the final slash.

use crate::support::*;

/// Serves at `path`, and sends every other request to `location`, in which `HOST` stands for the request's.
fn at(path: &'static str, status: u16, location: &'static str) -> impl Fn(&Seen) -> Answer {
    move |seen| match seen.target == path {
        true => mcp(seen),
        false => Answer::empty(status).header("location", &location.replace("HOST", seen.header("host").unwrap())),
    }
}

fn targets(server: &Server) -> Vec<String> {
    server.take().into_iter().map(|seen| seen.target).collect()
}

#[tokio::test]
async fn a_redirect_that_changes_only_the_final_slash_is_followed_and_remembered() {
    for (from, to, status, location) in [
        ("/mcp", "/mcp/", 307, "http://HOST/mcp/"),
        ("/mcp/", "/mcp", 308, "/mcp"),
        ("/a/mcp?k=v", "/a/mcp/?k=v", 307, "mcp/?k=v"),
    ] {
        let backend = Server::start(at(to, status, location)).await;
        let mut resources = Resources::new(&backend);
        resources.backend()["url"] = json!(backend.url(from));
        let gateway = resources.start();
        for _ in 0..2 {
            assert_eq!(gateway.call("ok").await.result()["params"]["name"], "ok");
        }
        assert_eq!(targets(&backend), [from, to, to]);
        backend.script(at(from, 307, from));
        for _ in 0..2 {
            gateway.call("ok").await.result();
        }
        assert_eq!(targets(&backend), [to, from, from]);
    }
}

#[tokio::test]
async fn it_is_followed_for_streams_catalogues_and_merged_routes() {
    let backend = Server::start(at("/mcp/", 307, "http://HOST/mcp/")).await;
    let mut resources = Resources::new(&backend);
    let session = resources.start().session().await;
    assert_eq!(resources.start().http("GET", "/mcp").session(&session).open().await.status, 200);
    assert_eq!(resources.start().http("DELETE", "/mcp").session(&session).await.status, 200);
    resources.backend()["expose"] = json!({"listedOnly": true});
    resources.backend()["headers"] = json!({"set": {"Host": "localhost:8080"}});
    resources.start().call("ok").await.result();
    resources.route["backends"] = json!(["one", "two"].map(|name| json!({"name": name, "url": backend.url("/mcp")})));
    resources.policy = allowing(&["*_ok"]);
    assert_eq!(resources.start().list().await.names(), ["one_ok", "two_ok"]);
    assert_eq!(mcpgate_gateway::live_catalogue(&backend.url("/mcp"), None).await.unwrap().len(), 2);
}

#[tokio::test]
async fn no_other_redirect_is_followed() {
    let ((backend, gateway), other) = (standard().await, Server::start(mcp).await);
    let elsewhere: &str = other.url("/mcp/").leak();
    for (status, location) in [
        (301, "/mcp/"),
        (302, "/mcp/"),
        (307, "/mcp"),
        (307, "/mcp//"),
        (307, "/other/"),
        (307, "/mcp/?more=1"),
        (307, "https://HOST/mcp/"),
        (307, elsewhere),
    ] {
        backend.script(at("/mcp/", status, location));
        assert_eq!(gateway.call("ok").await.error(), (502, -32603), "{status} {location}");
        assert_eq!(targets(&backend), ["/mcp"]);
    }
    assert!(other.take().is_empty());

    backend.script(|seen| Answer::empty(307).header("location", if seen.target == "/mcp" { "/mcp/" } else { "/mcp" }));
    for _ in 0..2 {
        assert_eq!(gateway.call("ok").await.error(), (502, -32603));
        assert_eq!(targets(&backend), ["/mcp", "/mcp/"]);
    }
}
