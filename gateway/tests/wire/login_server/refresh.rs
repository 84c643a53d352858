//! Refreshing and revoking.

use futures_util::future::join_all;

use super::world::*;
use crate::support::*;

#[tokio::test]
async fn a_refresh_takes_the_issuers_present_claims() {
    let rule = json!({"effect": "allow", "subjects": ["group:dev"], "tools": ["ok"]});
    let world = World::with(|it| it.policy = json!({"rules": [rule]})).await;
    let first = world.log_in(&[]).await;
    world.issuer.state().claims = json!({"groups": []});
    let second = Tokens::of(&world.refresh(&first.refresh).await);
    assert!(world.can_call("ok", &first.access).await && !world.can_call("ok", &second.access).await);
    world.issuer.state().claims = json!({"sub": "mallory"});
    assert_eq!(oauth_error(&world.refresh(&second.refresh).await), invalid_grant());
}

#[tokio::test]
async fn a_disabled_person_drops_out_but_an_outage_ends_no_login() {
    let world = World::new().await;
    let first = world.log_in(&[]).await;
    for outage in [(500, "invalid_grant"), (429, "x"), (401, "invalid_client"), (400, "temporarily_unavailable")] {
        world.issuer.state().failure = Some(outage);
        assert_eq!(oauth_error(&world.refresh(&first.refresh).await), (503, "temporarily_unavailable".into()));
    }
    world.issuer.state().failure = None;
    let second = Tokens::of(&world.refresh(&first.refresh).await);
    for failure in [Some((400, "invalid_grant")), None] {
        world.issuer.state().failure = failure;
        assert_eq!(oauth_error(&world.refresh(&second.refresh).await), invalid_grant());
    }
}

#[tokio::test]
async fn parallel_refreshes_ask_the_issuer_once_and_all_succeed() {
    let world = World::new().await;
    let first = world.log_in(&[]).await;
    world.issuer.token_requests();
    world.issuer.state().delay = 0.3;
    let replies = join_all((0..8).map(|_| world.refresh(&first.refresh).into_future())).await;
    let all: Vec<_> = replies.iter().map(Tokens::of).collect();
    assert_eq!(world.issuer.token_requests().len(), 1);
    for tokens in &all {
        assert!(tokens.refresh == all[0].refresh && world.can_call("ok", &tokens.access).await);
    }
    assert_eq!(world.refresh(&all[0].refresh).await.status, 200);
}

#[tokio::test]
async fn a_client_that_hangs_up_during_a_refresh_can_try_again() {
    let world = World::new().await;
    let first = world.log_in(&[]).await;
    world.issuer.token_requests();
    world.issuer.state().delay = 1.0;
    tokio::select! {
        _ = world.refresh(&first.refresh).into_future() => {}
        () = eventually(async || !world.issuer.token_requests().is_empty()) => {}
    }
    let second = Tokens::of(&world.refresh(&first.refresh).await);
    assert_eq!(world.refresh(&second.refresh).await.status, 200);
}

#[tokio::test]
async fn an_older_refresh_token_ends_the_grant_but_a_forged_one_does_not() {
    let world = World::new().await;
    let first = world.log_in(&[]).await;
    let second = Tokens::of(&world.refresh(&first.refresh).await);
    for forged in [first.refresh.replace(".1.", ".2."), second.refresh.replace(".2.", ".7."), first.access.clone()] {
        assert_eq!(oauth_error(&world.refresh(&forged).await), invalid_grant());
    }
    assert_eq!(world.revoke(&first.refresh.replace(".1.", ".2.")).await.status, 200);
    let third = Tokens::of(&world.refresh(&second.refresh).await);
    assert_eq!(oauth_error(&world.refresh(&first.refresh).await), invalid_grant());
    assert_eq!(oauth_error(&world.refresh(&third.refresh).await), invalid_grant());
}

#[tokio::test]
async fn only_its_own_client_refreshes_or_revokes_a_grant() {
    let world = World::new().await;
    let (tokens, other) = (world.log_in(&[]).await, world.register(&[REDIRECT]).await);
    let refresh = [("grant_type", "refresh_token"), ("refresh_token", &tokens.refresh), ("client_id", &other)];
    assert_eq!(oauth_error(&world.form("token", &refresh, &[]).await), invalid_grant());
    assert_eq!(oauth_error(&world.form("revoke", &refresh, &[("token", &tokens.refresh)]).await), invalid_grant());
    let next = Tokens::of(&world.refresh(&tokens.refresh).await);
    for token in ["unknown", &next.access] {
        assert_eq!(world.revoke(token).await.status, 200);
    }
    assert_eq!(oauth_error(&world.refresh(&next.refresh).await), invalid_grant());
}

#[tokio::test]
async fn a_revocation_during_a_refresh_holds() {
    let world = World::new().await;
    let first = world.log_in(&[]).await;
    world.issuer.token_requests();
    world.issuer.state().delay = 1.0;
    tokio::join!(world.refresh(&first.refresh).into_future(), async {
        eventually(async || !world.issuer.token_requests().is_empty()).await;
        assert_eq!(world.revoke(&first.refresh).await.status, 200);
    });
    assert_eq!(oauth_error(&world.refresh(&first.refresh).await), invalid_grant());
}

#[tokio::test]
async fn without_the_issuers_refresh_token_the_client_gets_none() {
    let world = World::new().await;
    world.issuer.state().answer = json!({"refresh_token": null});
    let tokens = world.log_in(&[]).await;
    assert!(tokens.answer.get("refresh_token").is_none() && world.can_call("ok", &tokens.access).await);
}

#[tokio::test]
async fn a_login_survives_a_rotation_of_the_session_keys_but_not_their_loss() {
    let mut world = World::with(|it| it.session_keys = vec!["old"]).await;
    let first = world.log_in(&[]).await;
    world.change(|it| it.session_keys = vec!["new", "old"]);
    assert!(world.can_call("ok", &first.access).await && world.can_call("ok", &first.access).await);
    let second = Tokens::of(&world.refresh(&first.refresh).await);
    world.change(|it| it.session_keys = vec!["unrelated"]);
    assert!(!world.can_call("ok", &first.access).await && !world.can_call("ok", &first.access).await);
    assert_eq!(oauth_error(&world.refresh(&second.refresh).await), invalid_grant());
    assert!(world.can_call("ok", &world.log_in(&[]).await.access).await);
}

#[tokio::test]
async fn a_change_of_the_issuer_the_client_or_the_allowed_hosts_ends_logins() {
    let mut world = World::new().await;
    let (tokens, auth) = (world.log_in(&[]).await, world.resources.auth.clone());
    assert!(world.can_call("ok", &tokens.access).await && world.can_call("ok", &tokens.access).await);
    world.change(|it| it.auth["login"]["redirectHosts"] = json!(["claude.ai"]));
    assert_eq!(oauth_error(&world.refresh(&tokens.refresh).await), invalid_grant());
    for (pointer, value) in [("/issuer", world.backend.url("")), ("/login/clientId", "another".into())] {
        world.change(|it| {
            it.auth = auth.clone();
            *it.auth.pointer_mut(pointer).unwrap() = value.into();
        });
        assert_eq!(world.gateway().call("ok").token(&tokens.access).await.status, 401);
        assert_eq!(oauth_error(&world.refresh(&tokens.refresh).await), invalid_grant());
    }
}
