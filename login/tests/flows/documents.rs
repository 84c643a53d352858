//! Client id metadata documents.

use std::task::{Context, Waker};

use mcpgate_login::is_public;

use crate::support::*;

const ID: &str = "https://app.example/client.json";

fn document() -> Value {
    json!({"client_id": ID, "client_name": "The App", "redirect_uris": [REDIRECT]})
}

async fn serving(status: u16, cache_control: &str, document: &Value) -> World {
    let world = World::new().await;
    let answer = http::Response::builder().status(status).header("cache-control", cache_control);
    *world.web.answer.lock() = answer.body(document.to_string().into()).unwrap();
    *world.client_id.lock() = ID.into();
    world
}

#[tokio::test]
async fn a_client_logs_in_with_its_documents_url() {
    let world = serving(200, "", &document()).await;
    let page = world.authorize().await;
    assert!(text(&page).contains("The App") && text(&page).contains("published by app.example"));
    assert_eq!(world.refresh(&world.log_in().await).await.status(), 200);
    assert_eq!(*world.web.fetched.lock(), [ID]);
}

#[tokio::test]
async fn a_document_is_cached_as_it_says_for_at_most_an_hour() {
    for (cache_control, seconds) in [("", 300), ("public, Max-Age=10", 10), ("max-age=99999", 3600), ("no-store", 0)] {
        let world = serving(200, cache_control, &document()).await;
        world.authorize().await;
        if seconds > 0 {
            world.wait(seconds - 1);
            world.authorize().await;
            world.wait(1);
        }
        assert_eq!(world.web.fetched.lock().len(), 1);
        world.authorize().await;
        assert_eq!(world.web.fetched.lock().len(), 2);
    }
}

#[tokio::test]
async fn a_document_must_be_its_own_small_complete_and_of_a_public_client() {
    for (name, value) in [
        ("client_id", json!("https://other.example/client.json")),
        ("client_name", json!(null)),
        ("redirect_uris", json!(["https://client.example/other"])),
        ("redirect_uris", json!(REDIRECT)),
        ("client_secret", json!("x")),
        ("token_endpoint_auth_method", json!("private_key_jwt")),
        ("padding", json!("x".repeat(16 << 10))),
    ] {
        let mut document = document();
        document[name] = value;
        assert_eq!(serving(200, "", &document).await.authorize().await.status(), 400, "{name}");
    }
    for status in [302, 404] {
        let world = serving(status, "", &document()).await;
        assert_eq!(world.authorize().await.status(), 400);
        *world.web.answer.lock().status_mut() = http::StatusCode::OK;
        assert_eq!(world.authorize().await.status(), 200, "a failure is not cached");
    }
}

#[tokio::test]
async fn only_a_plain_https_url_with_a_path_is_fetched() {
    let world = serving(200, "", &document()).await;
    let ids = "http://app.example/c https://app.example https://app.example/ https://app.example/a/../c file:///c \
        https://app.example/c#x https://u@app.example/c https://APP.example/c https://127.0.0.1/c https://[::1]/c";
    for id in ids.split_ascii_whitespace() {
        *world.client_id.lock() = id.into();
        assert_eq!(world.authorize().await.status(), 400);
    }
    assert_eq!(*world.web.fetched.lock(), [""; 0]);
}

#[tokio::test]
async fn hosts_that_stall_get_four_fetches_each_and_a_stale_document_serves_meanwhile() {
    let world = serving(200, "", &document()).await;
    let mut stalled = Vec::new();
    let mut stall = |host: usize| {
        for _ in 0..5 {
            *world.client_id.lock() = format!("https://slow{host}.example/stall");
            let mut request = Box::pin(world.authorize());
            if request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
                stalled.push(request);
            }
        }
        *world.client_id.lock() = ID.into();
        stalled.len()
    };
    assert_eq!(stall(0), 4);
    assert_eq!(world.authorize().await.status(), 200);
    assert_eq!((1..10).map(stall).max(), Some(32));
    for status in [200, 503] {
        world.wait(13 * 3600);
        assert_eq!(world.authorize().await.status(), status);
    }
    drop(stalled);
    assert_eq!(world.authorize().await.status(), 200);
}

#[test]
fn only_addresses_on_the_internet_are_public() {
    let public = "1.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255 2001:200:: 2a00:: \
        ::ffff:1.0.0.0 64:ff9b::1.0.0.0";
    let special = "0.0.0.0 10.255.0.1 100.64.0.0 100.127.255.255 127.0.0.1 169.254.0.1 172.16.0.0 172.31.255.255 \
        192.0.0.1 192.168.0.1 198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:10.0.0.1 64:ff9b::10.0.0.1 \
        64:ff9b:1::1 2001::1 2001:db8::1 2002:a00:1:: fd00::1 fe80::1 fec0::1 ff02::1";
    for (addresses, expected) in [(public, true), (special, false)] {
        for address in addresses.split_ascii_whitespace() {
            assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
        }
    }
}
