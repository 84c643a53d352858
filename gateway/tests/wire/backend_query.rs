//! `forwardQuery`: which of the client's query parameters a backend gets.

use crate::support::*;

#[tokio::test]
async fn only_listed_parameters_pass_and_in_one_spelling() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.backend()["url"] = json!(backend.url("/mcp?fixed=1"));
    resources.start().call("ok").path("/mcp?toolsets=a&toolsets=b").await.result();
    assert_eq!(backend.last().target, "/mcp?fixed=1");

    resources.backend()["forwardQuery"] = json!(["toolsets", "mode"]);
    let gateway = resources.start();
    for (given, added) in [
        ("", ""),
        ("other=1&other=2&fixed=2&Toolsets=a&toolsets[]=a", ""),
        ("mode&toolsets=a,b", "&mode=&toolsets=a%2Cb"),
        ("%74oolsets=a+b%2Bc", "&toolsets=a%20b%2Bc"),
        ("toolsets=a;fixed=2%26fixed=3%23", "&toolsets=a%3Bfixed%3D2%26fixed%3D3%23"),
        ("toolsets=%FF%", "&toolsets=%EF%BF%BD%25"),
    ] {
        gateway.call("ok").path(&format!("/mcp?{given}")).await.result();
        assert_eq!(backend.last().target, format!("/mcp?fixed=1{added}"), "{given}");
    }
    for repeated in ["toolsets=a&toolsets=a", "toolsets&x=1&%74oolsets=b"] {
        let reply = gateway.call("ok").path(&format!("/mcp?{repeated}")).await;
        assert!(reply.status == 400 && reply.text.contains("toolsets is repeated"), "{reply:?}");
    }
    assert!(backend.take().is_empty());
}

#[tokio::test]
async fn each_backend_of_a_merged_route_gets_its_own_parameters() {
    let (one, two) = (Server::start(mcp).await, Server::start(mcp).await);
    let mut resources = Resources::new(&one);
    resources.merge_with(&two);
    resources.backend()["forwardQuery"] = json!(["a"]);
    assert_eq!(resources.start().list().path("/mcp?a=1&b=2").await.names(), ["one_ok", "two_ok"]);
    assert_eq!([one.last().target, two.last().target], ["/mcp?a=1", "/mcp"]);
}

#[tokio::test]
async fn a_plain_route_passes_its_whole_query_unless_it_has_a_list() {
    let backend = Server::start(|_| Answer::empty(200)).await;
    let mut resources = Resources::new(&backend);
    resources.make_plain();
    for (listed, target) in [(json!([]), "/mcp/x?a=1&b=2&b=3"), (json!(["a"]), "/mcp/x?a=1")] {
        resources.backend()["forwardQuery"] = listed;
        resources.start().http("GET", "/api/x?a=1&b=2&b=3").await;
        assert_eq!(backend.last().target, target);
    }
}

#[tokio::test]
async fn annotations_that_depend_on_the_query_serve_only_that_query() {
    let backend = Server::start(|seen| match seen.method() {
        "tools/list" => {
            let annotations = json!({"readOnlyHint": seen.target.ends_with("readonly=1")});
            seen.result(json!({"tools": [{"name": "ok", "annotations": annotations}]}))
        }
        _ => mcp(seen),
    })
    .await;
    let mut resources = Resources::new(&backend);
    resources.backend()["forwardQuery"] = json!(["readonly"]);
    resources.policy = json!({"rules": [{"effect": "allow", "subjects": ["*"], "tools": ["*"], "modes": ["read"]}]});
    let gateway = resources.start();
    gateway.call("ok").path("/mcp?readonly=1").await.result();
    assert_eq!(gateway.call("ok").path("/mcp?readonly=0").await.error(), (200, -32602));
}
