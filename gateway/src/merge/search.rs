//! Finding the backend that has a resource which no list has, such as one that a tool's result links to. The request
//! goes to one backend after another, for as long as they answer with an error.

use bytes::BytesMut;
use futures_util::{StreamExt, future, stream};
use http::Response;

use crate::{
    body::Body,
    decide::{self, Permit},
    exchange::Exchange,
    filter::{self, Filter},
    forward::{self, Backend, Failure, Outgoing},
    json::Object,
    parse,
    pipeline::Answer,
    refusal::{Refusal, code},
    sse::{Event, Splitter},
};

/// An answer that is longer than this is no error.
const PEEK_BYTES: usize = 64 << 10;

/// What an answer says about the resource, from the least telling to the most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Finding {
    Absent,
    /// Some servers say this of any URI that they do not know.
    Error,
    Present,
}

/// The first answer that is no error, or else the most telling error.
pub async fn in_turn(exchange: &Exchange, permit: &Permit<'_>, first: &Backend, request: &Outgoing) -> Answer {
    let mut best = attempt(exchange, permit, first, request).await?;
    for &index in &permit.fallbacks {
        if best.0 != Finding::Present && decide::may_try(exchange, permit, index).await {
            let next = attempt(exchange, permit, exchange.route.backend(index)?, request).await?;
            best = if next.0 > best.0 { next } else { best };
        }
    }
    filter::reply(best.1, best.2).await
}

async fn attempt(
    exchange: &Exchange,
    permit: &Permit<'_>,
    backend: &Backend,
    request: &Outgoing,
) -> Result<(Finding, Filter, Response<Body>), Refusal> {
    let filter = Filter::for_message(exchange, backend, permit);
    let limit = filter.is_timed().then_some(exchange.limits().backend_timeout);
    let round_trip = Box::pin(async {
        let (link, mut response) = forward::deliver(exchange, backend, None, request).await?;
        Ok((peek(&mut response).await?, filter.along(link), response))
    });
    let outcome = match limit {
        Some(limit) => tokio::time::timeout(limit, round_trip).await.unwrap_or(Err(Failure::Timeout(limit))),
        None => round_trip.await,
    };
    outcome.map_err(|failure| backend.failed(exchange, failure))
}

/// Reads as much of an answer as it takes to tell, and puts that back.
async fn peek(response: &mut Response<Body>) -> Result<Finding, Failure> {
    let mut splitter = parse::has_media_type(response.headers(), "text/event-stream").then(Splitter::default);
    let (mut body, mut start) = (std::mem::take(response.body_mut()), BytesMut::new());
    let finding = loop {
        let Some(chunk) = body.next().await.transpose()? else {
            // A stream that ends without a reply is one that the client is to resume.
            let unread = if response.status().is_success() { Finding::Present } else { Finding::Error };
            let finding = read(&start).unwrap_or(unread);
            *response.body_mut() = Body::whole(start);
            return Ok(finding);
        };
        start.extend_from_slice(&chunk);
        if start.len() > PEEK_BYTES {
            break Finding::Present;
        }
        let Some(splitter) = &mut splitter else { continue };
        splitter.push(chunk);
        let mut events = std::iter::from_fn(|| splitter.next_event());
        if let Some(finding) = events.find_map(|raw| read(&Event::parse(&raw).data?)) {
            break finding;
        }
    };
    *response.body_mut() = Body::stream(stream::once(future::ok(start.freeze())).chain(body));
    Ok(finding)
}

/// Nothing for a notification, or for what is no message. A server that asks the client something has the resource.
fn read(message: &[u8]) -> Option<Finding> {
    let message = Object::parse(str::from_utf8(message).ok()?).ok()?;
    if message.present("error").ok()?.is_some() {
        let code = message.object("error").ok().and_then(|error| error.get("code").ok()??.parse().ok());
        let is_absent = matches!(code, Some(code::RESOURCE_NOT_FOUND | code::INVALID_PARAMS | code::METHOD_NOT_FOUND));
        return Some(if is_absent { Finding::Absent } else { Finding::Error });
    }
    let contents = message.object("result").ok().and_then(|result| result.get("contents").ok()?);
    let is_empty = contents.is_some_and(|it| it.trim_matches(['[', ']']).trim().is_empty());
    message.has("id").then_some(if is_empty { Finding::Absent } else { Finding::Present })
}
