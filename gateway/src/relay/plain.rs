//! `protocol: Http` routes: a plain service under a path prefix.

use bytes::Bytes;
use http::{Method, header};

use crate::{
    base::refusal::Refusal,
    context::RequestContext,
    net::response::Answer,
    upstream::{self, BackendRequest, headers},
};

/// Whether an `Http` route passes on requests with this method. `TRACE` and `TRACK` ask for an echo of the request,
/// which would show the client the backend's credential.
pub fn forwards_method(method: &str) -> bool {
    !["TRACE", "TRACK"].iter().any(|echo| method.eq_ignore_ascii_case(echo))
}

/// What follows the route's prefix is appended to the backend's path.
pub async fn send(context: &RequestContext, body: Bytes) -> Answer {
    let (head, backend) = (&context.inbound.head, context.route.backend(0)?);
    let rest = head.uri.path().strip_prefix(context.route.config.path.trim_end_matches('/')).unwrap_or_default();
    let base = if rest.is_empty() { backend.path.path() } else { backend.path.path().trim_end_matches('/') };
    let whole_query = head.uri.query().filter(|_| backend.config.forward_query.is_empty());
    let query: Vec<_> = backend.path.query().into_iter().chain(whole_query).collect();
    let separator = if query.is_empty() { "" } else { "?" };
    let target = format!("{base}{rest}{separator}{}", query.join("&"));
    let target = target.parse().map_err(|_| Refusal::invalid("The path is not valid"))?;

    let (mut affinity, mut request) = (backend.any_pod(), BackendRequest::new(head.method.clone(), body));
    if request.body.is_empty() && [Method::POST, Method::PUT, Method::PATCH].contains(&head.method) {
        request.headers.push((header::CONTENT_LENGTH, 0.into()));
    }
    let sent = upstream::dispatch(context, backend, &mut affinity, &request, &target).await;
    let mut response = sent.map_err(|failure| upstream::failed(context, backend, failure))?;
    headers::to_client(response.headers_mut());

    Ok(response)
}
