//! Authenticates a client of the config stream. The config holds secrets, so only gateways may have it.

use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, TokenReviewStatus};
use kube::{Api, api::PostParams};
use mcpgate_policy::stream::{self, Greeting};

use super::fleet::Gateway;
use crate::context::Context;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the first message is not a hello")]
    Malformed,
    #[error("the operator does not speak this version of the protocol")]
    Protocol,
    #[error("the token is not valid for the audience {}", stream::AUDIENCE)]
    Token,
    #[error("the token is not of the gateways' service account")]
    Account,
    #[error("the API server did not review the token")]
    Unreviewed,
}

impl Refusal {
    pub fn label(&self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Protocol => "protocol",
            Self::Token => "token",
            Self::Account => "account",
            Self::Unreviewed => "unreviewed",
        }
    }
}

pub async fn authenticate(context: &Context, greeting: &Greeting) -> Result<Gateway, Refusal> {
    let hello = &greeting.hello;
    // A newer gateway speaks every older version too.
    if hello.protocol < stream::PROTOCOL {
        return Err(Refusal::Protocol);
    }
    if hello.token.expose().is_empty() {
        return Err(Refusal::Token);
    }
    let spec =
        TokenReviewSpec { audiences: Some(vec![stream::AUDIENCE.into()]), token: Some(hello.token.expose().into()) };
    let review = TokenReview { spec, ..TokenReview::default() };
    let _permit = context.token_reviews.acquire().await;
    let review = Api::all(context.client.clone()).create(&PostParams::default(), &review).await.map_err(|error| {
        tracing::warn!(%error, "cannot review a gateway's token");
        Refusal::Unreviewed
    })?;
    let options = &context.options;
    let account = format!("system:serviceaccount:{}:{}", options.namespace, options.gateway_service_account);
    check_review(review.status.unwrap_or_default(), &account, greeting)
}

fn check_review(review: TokenReviewStatus, account: &str, greeting: &Greeting) -> Result<Gateway, Refusal> {
    // An authenticator that ignores audiences accepts the token but does not return our audience.
    if review.authenticated != Some(true) || !review.audiences.iter().flatten().any(|name| name == stream::AUDIENCE) {
        return Err(Refusal::Token);
    }
    let user = review.user.filter(|user| user.username.as_deref() == Some(account)).ok_or(Refusal::Account)?;
    let extra = |key| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{key}"))?.first().cloned();
    let Greeting { hello, features, request_state } = greeting;
    let own_name = || hello.name.chars().filter(char::is_ascii_graphic).take(63).collect();
    Ok(Gateway {
        name: extra("pod-name").unwrap_or_else(own_name),
        pod_uid: extra("pod-uid"),
        serving: hello.serving,
        features: *features,
        request_state: *request_state,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn checked(review: Value) -> Result<Gateway, Refusal> {
        let greeting = json!({"protocol": 1, "token": "t", "name": "own\nname", "serving": false});
        check_review(serde_json::from_value(review).unwrap(), "gateway", &serde_json::from_value(greeting).unwrap())
    }

    #[test]
    fn a_review_must_confirm_both_the_audience_and_the_account() {
        let (audiences, user) = ([stream::AUDIENCE], json!({"username": "gateway"}));
        assert_eq!(checked(json!({"audiences": audiences, "user": user})), Err(Refusal::Token));
        assert_eq!(checked(json!({"authenticated": true, "user": user})), Err(Refusal::Token));
        assert_eq!(checked(json!({"authenticated": true, "audiences": audiences})), Err(Refusal::Account));
        assert_eq!(
            checked(json!({"authenticated": true, "audiences": audiences, "user": user})).unwrap().name,
            "ownname"
        );
    }
}
