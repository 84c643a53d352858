//! The caller's address behind trusted proxies.

use mcpgate_gateway::Network;

use crate::support::*;

fn trusting(resources: &Resources, networks: &[&str]) -> Running {
    resources.start_with(|it| it.trusted_proxies = networks.iter().map(|text| text.parse().unwrap()).collect())
}

fn through(gateway: &Running, lines: &[&str]) -> Call {
    lines.iter().fold(gateway.call("ok"), |call, line| call.also("x-forwarded-for", line))
}

#[tokio::test]
async fn the_source_is_the_last_address_that_is_not_trusted() {
    let backend = Server::start(mcp).await;
    let gateway = trusting(&Resources::new(&backend), &["127.0.0.1", "10.0.0.0/8", "fd00::/8"]);
    let cases: &[(&[&str], &str)] = &[
        (&[], "127.0.0.1"),
        (&["192.0.2.1"], "192.0.2.1"),
        (&["198.51.100.1, 192.0.2.1,10.255.0.1"], "192.0.2.1"),
        (&["198.51.100.1", "192.0.2.1", "10.0.0.1, fd00::1"], "192.0.2.1"),
        (&["192.0.2.1, 11.0.0.0"], "11.0.0.0"),
        (&["junk,, \"", "192.0.2.1:4711, 10.0.0.1:80"], "192.0.2.1"),
        (&["[2001:DB8::1]:443, [fd00::1]"], "2001:db8::1"),
        (&["::ffff:192.0.2.1, ::ffff:10.0.0.1"], "192.0.2.1"),
        (&["192.0.2.1, ::10.0.0.1"], "::a00:1"),
        (&["10.0.0.2, 10.0.0.1"], "10.0.0.2"),
    ];
    for (index, (lines, source)) in cases.iter().enumerate() {
        through(&gateway, lines).await.result();
        assert_eq!(gateway.audit(index + 1).await[index]["source"], *source, "{lines:?}");
    }
}

#[tokio::test]
async fn rules_see_that_address_and_no_header_widens_them() {
    let backend = Server::start(mcp).await;
    let mut resources = Resources::new(&backend);
    resources.policy["rules"][0]["when"] = json!("source.address in ['192.0.2.1', '127.0.0.1']");
    let gateway = trusting(&resources, &["127.0.0.0/8"]);
    assert_eq!(through(&gateway, &["192.0.2.1, 192.0.2.2"]).await.error(), (200, -32602));
    let hidden = through(&gateway, &["192.0.2.2"]).header("connection", "x-forwarded-for");
    assert_eq!(hidden.await.error(), (200, -32602));
    for junk in ["unknown", "", "192.0.2.01", "192.0.2.1:x", "[192.0.2.1]", "192.0.2.1 192.0.2.2", "junk, 127.0.0.2"] {
        assert_eq!(through(&gateway, &["192.0.2.1", junk]).await.status, 400, "{junk}");
    }
    assert!(backend.take().is_empty());
    through(&gateway, &["192.0.2.2, 192.0.2.1"]).await.result();
}

#[tokio::test]
async fn the_header_of_any_other_peer_is_ignored() {
    let backend = Server::start(mcp).await;
    for networks in [&[][..], &["10.0.0.0/8", "::/0"]] {
        let gateway = trusting(&Resources::new(&backend), networks);
        through(&gateway, &["junk", "192.0.2.1"]).await.result();
        assert_eq!(gateway.audit(1).await[0]["source"], "127.0.0.1");
    }
}

#[test]
fn a_range_that_may_be_a_mistake_is_refused() {
    for text in ["", "proxy", "10.0.0.0/", "10.0.0.0/33", "::/129", "10.0.0.0/-1", "10.1.2.3/8", "::ffff:10.0.0.0/104"]
    {
        assert!(text.parse::<Network>().is_err(), "{text}");
    }
    for (all, address) in [("0.0.0.0/0", "255.0.0.1"), ("::/0", "ffff::1")] {
        assert!(all.parse::<Network>().unwrap().contains(address.parse().unwrap()));
    }
}
