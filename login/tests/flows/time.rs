//! Lifetimes, and the limits on rates and counts.

use crate::support::*;

#[tokio::test]
async fn a_form_a_trip_to_the_issuer_and_a_code_expire() {
    let world = World::new().await;
    let page = world.authorize().await;
    world.wait(599);
    let leaving = world.consent(&page).await;
    world.wait(1);
    assert_eq!(world.consent(&page).await.status(), 403);
    world.wait(599);
    assert_eq!(world.callback(&leaving).await.status(), 400);

    let codes = [world.code().await, world.code().await];
    world.wait(60);
    assert_eq!(world.redeem(&codes[0]).await.status(), 200);
    world.wait(1);
    assert_eq!(field(&world.redeem(&codes[1]).await, "error"), "invalid_grant");
}

#[tokio::test]
async fn a_replaced_refresh_token_works_for_30_seconds_and_then_ends_the_grant() {
    let world = World::new().await;
    let first = world.log_in().await;
    world.wait(1000);
    let second = field(&world.refresh(&first).await, "refresh_token");
    world.wait(30);
    assert_eq!(field(&world.refresh(&first).await, "refresh_token"), second);
    world.wait(10);
    for token in [first, second] {
        assert_eq!(field(&world.refresh(&token).await, "error"), "invalid_grant");
    }
}

#[tokio::test]
async fn claims_that_the_issuer_does_not_renew_last_for_a_day() {
    let world = World::new().await;
    let token = world.log_in().await;
    *world.mock.refreshes_without_id_token.lock() = true;
    world.wait(24 * 3600);
    let token = field(&world.refresh(&token).await, "refresh_token");
    world.wait(1);
    assert_eq!(field(&world.refresh(&token).await, "error"), "invalid_grant");
}

#[tokio::test]
async fn the_issuers_new_refresh_token_is_kept_when_its_keys_are_out_of_reach() {
    let world = World::new().await;
    let token = world.log_in().await;
    for (unavailable, status) in [(true, 503), (false, 200)] {
        *world.mock.keys_are_unavailable.lock() = unavailable;
        assert_eq!(world.refresh(&token).await.status(), status);
    }
    assert_eq!(*world.mock.refreshed.lock(), ["0", "1"]);
}

#[tokio::test]
async fn a_persons_101st_login_ends_their_first() {
    let (world, mut tokens) = (World::new().await, Vec::new());
    for _ in 0..101 {
        tokens.push(world.log_in().await);
    }
    assert_eq!([world.refresh(&tokens[0]).await.status(), world.refresh(&tokens[1]).await.status()], [400, 200]);
}

#[tokio::test]
async fn each_network_has_a_rate_limit_for_each_endpoint() {
    let world = World::new().await;
    let admitted = async |first_group: u16| {
        let mut count = 0;
        for host in 0..400 {
            *world.source.lock() = [first_group, 0, 0, 0, 0, 0, 0, host].into();
            let response = world.register().await;
            assert_eq!(response.status() == 429, response.headers().contains_key("retry-after"));
            count += usize::from(response.status() == 201);
        }
        count
    };
    world.wait(60);
    assert_eq!(admitted(0xfd00).await, 300);
    // One of two, because any one may share the bucket by chance.
    assert!(world.authorize().await.status() == 200 || world.refresh("x").await.status() == 400);
    world.wait(1);
    assert_eq!(admitted(0xfd00).await, 30);
    assert!(admitted(0xfd01).await == 300 || admitted(0xfd02).await == 300);
}

#[tokio::test]
async fn logins_use_their_routes_share_of_the_store_and_few_states() {
    let mut world = World::new().await;
    world.route.issuer = issuer("system/auth", &world.mock);
    let client_id = field(&world.register().await, "client_id");
    *world.client_id.lock() = client_id;
    for _ in 0..30 {
        world.log_in().await;
    }
    let count = |part: &str| world.records.keys.lock().iter().filter(|key| key.contains(part)).count();
    // Twenty states, and their list.
    assert_eq!([":grants:team:", ":people:team:", ":states:"].map(count), [30, 1, 21]);
}

#[tokio::test]
async fn junk_from_the_same_address_stops_no_code_or_refresh_and_a_login_has_its_own_limit() {
    let world = World::new().await;
    let code = world.code().await;
    let mut token = world.log_in().await;
    let made_up = token.replace("mcpgate_rt_", "mcpgate_rt_x");
    world.wait(1);
    for _ in 0..300 {
        assert_eq!(world.refresh(&made_up).await.status(), 400);
    }
    assert_eq!(world.refresh(&made_up).await.status(), 429);
    assert_eq!(world.redeem(&code).await.status(), 200);

    world.wait(1);
    for _ in 0..300 {
        token = field(&world.refresh(&token).await, "refresh_token");
    }
    assert_eq!(world.refresh(&token).await.status(), 429);
}

#[tokio::test]
async fn a_refresh_outlasts_failed_writes_whether_or_not_they_happened() {
    let world = World::new().await;
    let mut token = world.log_in().await;
    for failures in [vec![false, false], vec![true], vec![]] {
        *world.records.failures.lock() = failures;
        token = field(&world.refresh(&token).await, "refresh_token");
    }
    assert_eq!(*world.mock.refreshed.lock(), ["0", "1", "2"]);
}
