//! Following an allowed call to its end, for `--audit-outcomes`.

use std::{sync::Arc, task::Poll, time::Instant};

use futures_util::{StreamExt, stream};
use http::{Response, header};
use mcpgate_policy::config::Protocol;

use crate::{
    context::{GatewayState, RequestContext},
    mcp::outcome::{CallOutcome, OutcomeReader},
    net::{body::Body, request, response::Answer},
    telemetry::audit_record::OutcomeRecord,
};

/// A call under way. Dropping it writes its outcome record, so every way of ending gives exactly one.
pub struct Call {
    gateway: Arc<GatewayState>,
    id: u128,
    route: String,
    is_mcp: bool,
    arrived: Instant,
    outcome: CallOutcome,
}

impl Call {
    /// `id` is that of the decision which allowed it.
    pub(super) fn start(context: &RequestContext, id: u128) -> Box<Self> {
        Box::new(Self {
            gateway: context.inbound.gateway.clone(),
            id,
            route: context.route.key.clone(),
            is_mcp: context.route.config.protocol == Protocol::Mcp,
            arrived: context.inbound.arrived,
            outcome: CallOutcome::Cancelled,
        })
    }

    pub(super) fn end(mut self, outcome: CallOutcome) {
        self.outcome = outcome;
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let (outcome, duration) = (self.outcome.as_str(), self.arrived.elapsed());
        let record = OutcomeRecord { id: self.id, route: &self.route, outcome, duration };
        if let Some(log) = &self.gateway.audit {
            log.append(|out| record.write(out));
        }
    }
}

/// Ends the call when its reply has passed. The answer is not changed or held back.
pub fn watch(call: Option<Box<Call>>, answer: Answer) -> Answer {
    let Some(call) = call else { return answer };
    match answer {
        Ok(response) if response.status().as_u16() < 400 && call.is_mcp => Ok(watch_reply(call, response)),
        Ok(response) if response.status().as_u16() < 400 => {
            call.end(CallOutcome::Ok);
            Ok(response)
        }
        failed => {
            call.end(CallOutcome::Error);
            failed
        }
    }
}

fn watch_reply(call: Box<Call>, response: Response<Body>) -> Response<Body> {
    let mut reader = OutcomeReader::new(request::has_media_type(response.headers(), "text/event-stream"));
    if let Body::Whole(bytes) = response.body() {
        call.end(reader.read(bytes).unwrap_or(CallOutcome::Error));
        return response;
    }
    // A body of a declared length is dropped after its last byte, without being asked for more.
    let length = response.headers().get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    let (mut left, mut call): (usize, _) = (length.unwrap_or(usize::MAX), Some(call));
    response.map(|mut body| {
        Body::stream(stream::poll_fn(move |context| {
            let next = std::task::ready!(body.poll_next_unpin(context));
            let outcome = match &next {
                _ if call.is_none() => None,
                Some(Ok(chunk)) => {
                    left = left.saturating_sub(chunk.len());
                    reader.read(chunk).or((left == 0).then_some(CallOutcome::Error))
                }
                Some(Err(_)) | None => Some(CallOutcome::Error),
            };
            if let Some(outcome) = outcome
                && let Some(call) = call.take()
            {
                call.end(outcome);
            }
            Poll::Ready(next)
        }))
    })
}
