//! The browser's own login, for pages that need to know who is looking.

use crate::support::*;

#[tokio::test]
async fn a_page_learns_who_has_logged_in_at_its_issuer_for_15_minutes() {
    let world = World::new().await;
    let (ours, another) = (&world.route.issuer, issuer("team/another", &world.mock));
    let subject = async |issuer| world.server.person(issuer, &world.headers()).await.unwrap().map(|it| it.subject);
    world.log_in().await;
    assert_eq!(subject(ours).await, None, "a client's login is not the browser's");

    let leaving = world.server.log_in(ours, "some/page?id=1").await;
    world.keep_cookies(&leaving);
    assert_eq!(world.callback(&leaving).await.headers()["location"], format!("{SITE}/some/page?id=1"));
    world.wait(899);
    assert_eq!((subject(ours).await, subject(&another).await), (Some("alice".into()), None));
    assert!(world.server.person(ours, &<_>::default()).await.unwrap().is_none());
    world.wait(1);
    assert_eq!(subject(ours).await, None);
}
