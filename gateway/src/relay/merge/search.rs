//! Finding the backend that has a resource which no list has, such as one that a tool's result links to. The request
//! goes to one backend after another, for as long as they answer with an error.

use bytes::BytesMut;
use futures_util::{StreamExt, future, stream};
use http::Response;

use crate::{
    admission::{self, Permit},
    base::{
        json::Object,
        refusal::{Refusal, code},
        sse::{Event, Splitter},
    },
    context::RequestContext,
    filter::{self, Filter},
    net::{body::Body, request, response::Answer},
    routing::Backend,
    upstream::{self, BackendRequest, Failure},
};

/// How much of an answer is read to tell whether it is an error. A longer answer is taken for a result.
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
pub async fn in_turn(
    context: &RequestContext,
    permit: &Permit<'_>,
    first: &Backend,
    request: &BackendRequest,
) -> Answer {
    let mut best = attempt(context, permit, first, request).await?;
    for &index in &permit.fallbacks {
        if best.0 != Finding::Present && admission::may_try(context, permit, index).await {
            let next = attempt(context, permit, context.route.backend(index)?, request).await?;
            best = if next.0 > best.0 { next } else { best };
        }
    }
    filter::reply(best.1, best.2).await
}

async fn attempt(
    context: &RequestContext,
    permit: &Permit<'_>,
    backend: &Backend,
    request: &BackendRequest,
) -> Result<(Finding, Filter, Response<Body>), Refusal> {
    let filter = Filter::for_message(context, backend, permit);
    let limit = filter.is_timed().then_some(context.limits().backend_timeout);
    let round_trip = Box::pin(async {
        let (affinity, mut response) = upstream::deliver(context, backend, None, request).await?;
        Ok((peek(&mut response).await?, filter.along(affinity), response))
    });
    let outcome = match limit {
        Some(limit) => tokio::time::timeout(limit, round_trip).await.unwrap_or(Err(Failure::Timeout(limit))),
        None => round_trip.await,
    };
    outcome.map_err(|failure| upstream::failed(context, backend, failure))
}

/// Reads enough of an answer to tell whether the backend has the resource, and leaves the body as it was.
async fn peek(response: &mut Response<Body>) -> Result<Finding, Failure> {
    let mut splitter = request::has_media_type(response.headers(), "text/event-stream").then(Splitter::default);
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

/// What one message says about the resource, if anything. A server that asks the client a question has the resource.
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
