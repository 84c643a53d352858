//! Sending one request to one backend: choosing a pod, adding credentials, and noticing a lost session.

use std::{
    io,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use http::{HeaderName, HeaderValue, Method, Response, StatusCode, header, uri::PathAndQuery};

use super::{BackendRequest, Failure, account, cookies, credentials, headers, query};
use crate::{
    base::seal::Affinity,
    context::RequestContext,
    mcp::mirrored::MCP_SESSION,
    net::{body::Body, client, redirect},
    routing::Backend,
};

/// On a route with several backends, how long a backend gets no requests after it has timed out.
const REST: Duration = Duration::from_secs(3);
const MAX_SESSION_BYTES: usize = 1024;

/// Sends an MCP request to the pod and session of `affinity`, if it names them, and fills in the pod and the session that answered.
pub async fn send(
    context: &RequestContext,
    backend: &Backend,
    affinity: &mut Affinity,
    request: &BackendRequest,
) -> Result<Response<Body>, Failure> {
    let (moved, pod) = (backend.state.moved.load(Ordering::Relaxed), affinity.endpoint);
    let mut response = dispatch(context, backend, affinity, request, backend.mcp_path(moved)).await?;
    if response.status().is_redirection() && asks_for_other_path(context, backend, moved, &response) {
        std::mem::take(response.body_mut()).discard();
        affinity.endpoint = pod;
        response = Box::pin(dispatch(context, backend, affinity, request, backend.mcp_path(!moved))).await?;
        if !response.status().is_redirection() {
            backend.state.moved.store(!moved, Ordering::Relaxed);
        }
    }
    let status = response.status();
    if affinity.session.is_some() && denies_session(&mut response).await? {
        // A server without a GET stream may answer 404 too, and a 400 may be about anything.
        let is_certain = status == StatusCode::NOT_FOUND && request.method != Method::GET;
        if is_certain || Box::pin(has_lost(context, backend, affinity.clone())).await? {
            return Err(Failure::Gone);
        }
    }
    if status.is_redirection() {
        return Err(Failure::Unreadable(format!(
            "it answered HTTP {status}, and redirects are not followed, except to add or remove the final slash"
        )));
    }
    if let Some(session) = response.headers().get(&MCP_SESSION) {
        let session = session.to_str().ok().filter(|session| session.len() <= MAX_SESSION_BYTES);
        let unfit = || Failure::Unreadable(format!("its session id is not ASCII of at most {MAX_SESSION_BYTES} bytes"));
        if affinity.session.is_none() {
            affinity.cookies = cookies::set_by(response.headers());
        }
        session.ok_or_else(unfit)?.clone_into(affinity.session.get_or_insert_default());
    }
    Ok(response)
}

fn asks_for_other_path(context: &RequestContext, backend: &Backend, moved: bool, response: &Response<Body>) -> bool {
    let host = backend.config.headers.set.get("host").map(String::as_str);
    query::append(context, backend, backend.mcp_path(moved))
        .is_some_and(|sent| redirect::changes_only_slash(&backend.config.url, host, &sent, response))
}

async fn has_lost(context: &RequestContext, backend: &Backend, mut affinity: Affinity) -> Result<bool, Failure> {
    let ping = async {
        let request = BackendRequest::own(context, "ping", "{}");
        let path = backend.mcp_path(backend.state.moved.load(Ordering::Relaxed));
        let mut response = dispatch(context, backend, &mut affinity, &request, path).await?;
        let lost = denies_session(&mut response).await;
        response.into_body().discard();
        lost
    };
    with_timeout(context, ping).await
}

pub async fn dispatch(
    context: &RequestContext,
    backend: &Backend,
    affinity: &mut Affinity,
    request: &BackendRequest,
    path: &PathAndQuery,
) -> Result<Response<Body>, Failure> {
    if context.route.is_merged() && backend.state.timed_out.lock().is_some_and(|at| at.elapsed() < REST) {
        return Err(Failure::Resting);
    }
    if backend.provider.is_some() {
        return Box::pin(account::dispatch(context, backend, affinity, request, path)).await;
    }
    let credential = credentials::header(context, backend).await?;
    let response = transmit(context, backend, affinity, request, path, credential).await?;
    // The client's token is valid. A 401 would make it log in again, which cannot help.
    if response.status() == StatusCode::UNAUTHORIZED {
        credentials::refused(context, backend);
        return Err(Failure::Credentials("it refused the gateway's credentials".into()));
    }
    Ok(response)
}

/// Sends a request with this credential to the first pod that takes it. A 401 leaves the affinity as it was.
pub async fn transmit(
    context: &RequestContext,
    backend: &Backend,
    affinity: &mut Affinity,
    request: &BackendRequest,
    path: &PathAndQuery,
    credential: Option<(HeaderName, HeaderValue)>,
) -> Result<Response<Body>, Failure> {
    let too_long = || Failure::Unreadable("its URL would be too long with the client's query".into());
    let path = query::append(context, backend, path).ok_or_else(too_long)?;
    let pinned = affinity.endpoint.is_some();
    let mut failure = if pinned { Failure::Gone } else { Failure::NoPod };
    let may_use_cluster = context.gateway().staleness.allows_cluster_address(pinned);
    for destination in backend.candidates(affinity, may_use_cluster) {
        let mut headers = headers::to_backend(context, backend, request);
        headers.extend(credential.clone());
        if let Some(session) = affinity.session.as_deref().and_then(|id| HeaderValue::from_str(id).ok()) {
            headers.insert(&MCP_SESSION, session);
            affinity.cookies.iter().for_each(|cookies| cookies::add(cookies, &mut headers));
        }
        match destination.send(request.method.clone(), path.clone(), headers, request.body.clone()).await {
            Ok(response) if response.status() == StatusCode::UNAUTHORIZED => return Ok(response),
            Ok(response) => {
                if context.route.is_merged() {
                    *backend.state.answered.lock() = Some(Instant::now());
                    *backend.state.timed_out.lock() = None;
                }
                affinity.endpoint = destination.address;
                return Ok(response);
            }
            Err(client::Error::Connect(error)) if pinned && error.kind() == io::ErrorKind::ConnectionRefused => {}
            Err(error @ client::Error::Connect(_)) => failure = error.into(),
            Err(error) => return Err(error.into()),
        }
    }
    Err(failure)
}

/// Applies the timeout for requests that should be quick, such as lists and handshakes.
pub async fn with_timeout<T>(
    context: &RequestContext,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let limits = context.limits();
    let limit = if context.route.is_merged() { limits.fanout_timeout } else { limits.backend_timeout };
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Failure::Timeout(limit)))
}

/// The specification asks for 404 when a session is unknown, but servers built on the SDKs' examples answer 400.
async fn denies_session(response: &mut Response<Body>) -> Result<bool, Failure> {
    const LIMIT: usize = 64 << 10;
    if response.status() != StatusCode::BAD_REQUEST {
        return Ok(response.status() == StatusCode::NOT_FOUND);
    }
    let start = response.body_mut().read(LIMIT).await?;
    if !start.whole {
        return Err(Failure::too_large(LIMIT));
    }
    let text = String::from_utf8_lossy(&start.bytes).to_lowercase();
    *response.body_mut() = Body::whole(start.bytes);
    response.headers_mut().remove(header::CONTENT_LENGTH);
    Ok(["no valid session", "invalid session", "missing session", "session not found"]
        .iter()
        .any(|it| text.contains(it)))
}
