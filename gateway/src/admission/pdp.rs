//! Asking external decision points the questions that the engine has put.

use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use mcpgate_policy::{Decision, Pending, Question};
use quick_cache::sync::Cache;
use serde::Deserialize;

use crate::{
    base::{Limits, may_warn},
    context::{GatewayCache, RequestContext},
    net::client::Fetch,
};

/// How long a DryRun policy's decision point may delay a request. All the questions of one list share this time.
const DRY_RUN_TIMEOUT: Duration = Duration::from_secs(1);

/// Decision points' answers, by a digest of the question and the route's serial, so that none outlives a change of
/// policy.
pub struct AnswerCache(Cache<Vec<u8>, (bool, Instant)>);

impl GatewayCache for AnswerCache {
    fn new(_: &Limits) -> Self {
        Self(Cache::new(100_000))
    }
}

/// Asks the pending questions and completes the decision. `began` is when the request's first question was asked.
pub async fn resolve(context: &RequestContext, mut pending: Pending, began: Instant) -> Decision {
    let answers =
        futures_util::future::join_all(pending.take_questions().into_iter().map(|it| answer(context, it, began))).await;
    pending.resolve(&answers)
}

async fn answer(context: &RequestContext, question: Question, began: Instant) -> Option<bool> {
    let lifetime = Duration::from_secs(question.pdp.cache_seconds);
    if lifetime.is_zero() {
        return ask(context, question, began).await;
    }
    let mut digest = digest::Context::new(&digest::SHA256);
    for part in [&context.route.serial.to_be_bytes(), question.pdp.url.as_bytes(), b"\0", &question.body] {
        digest.update(part);
    }
    let (key, cache) = (digest.finish().as_ref().to_vec(), &context.cache::<AnswerCache>().0);
    if let Some((allow, _)) = cache.get(&key).filter(|(_, asked)| asked.elapsed() < lifetime) {
        return Some(allow);
    }
    let asked = Instant::now();
    ask(context, question, began).await.inspect(|allow| cache.insert(key, (*allow, asked)))
}

async fn ask(context: &RequestContext, question: Question, began: Instant) -> Option<bool> {
    #[derive(Deserialize)]
    struct Answer {
        allow: bool,
        /// Makes serde refuse an array, which it would otherwise read by position.
        #[serde(flatten)]
        _rest: serde::de::IgnoredAny,
    }

    let (pdp, route) = (&question.pdp, &context.route);
    let mut fetch = Fetch::post(&pdp.url, &pdp.tls, "application/json", question.body);
    fetch.timeout = match question.dry_run {
        true => DRY_RUN_TIMEOUT.checked_sub(began.elapsed())?,
        false => Duration::from_secs(pdp.timeout_seconds),
    };
    fetch.headers.insert("x-mcpgate-namespace", crate::mcp::mirrored::encode(&route.config.namespace));
    context.propagate_trace(&mut fetch.headers);
    let answer = fetch.json::<Answer>().await.inspect_err(|error| {
        if may_warn() {
            tracing::warn!(route = route.key, error, "the decision point failed");
        }
    });
    answer.ok().map(|answer| answer.allow)
}
