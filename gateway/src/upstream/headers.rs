//! Which headers cross the gateway, in each direction.

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use mcpgate_policy::{
    config::{Credentials, Protocol},
    headers::{is_forwarding, is_hop_by_hop, is_token_copy},
};
use memchr::memmem;
use serde_json::Value;

use super::{Author, BackendRequest};
use crate::{context::RequestContext, mcp::mirrored, routing::Backend};

/// A token shorter than this could be part of any header by chance.
const MIN_TOKEN_BYTES: usize = 16;

/// Credentials that were meant for the gateway, and headers that the gateway writes itself.
fn stays_with_gateway(name: &str) -> bool {
    matches!(name, "authorization" | "content-length" | "cookie" | "expect" | "host" | "mcp-session-id")
}

/// The headers of MCP, HTTP and tracing, which pass whatever `headers.forward` lists.
fn is_standard(name: &str) -> bool {
    const HTTP: &str = "accept accept-charset accept-encoding accept-language cache-control content-digest \
        content-disposition content-encoding content-language content-range content-type if-match if-modified-since \
        if-none-match if-range if-unmodified-since last-event-id range user-agent";
    name.starts_with("mcp-")
        || name.starts_with("x-b3-")
        || matches!(name, "b3" | "baggage" | "traceparent" | "tracestate")
        || HTTP.split(' ').any(|known| known == name)
}

/// Headers that would have an MCP server answer with something other than one whole, plain reply.
fn shapes_reply(name: &str) -> bool {
    name.starts_with("if-")
        || matches!(name, "accept-encoding" | "content-encoding" | "content-type" | "last-event-id" | "range")
}

/// Removes the headers that `Connection` names. For a request this comes first, so that no rule relies on a header
/// which the backend will not get.
pub fn remove_connection_options(headers: &mut HeaderMap) {
    let names =
        headers.get_all(header::CONNECTION).iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let names = names.map(<[u8]>::trim_ascii).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    for name in names.filter_map(|name| HeaderName::from_bytes(name).ok()).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Whether two header names are the same to a server that reads `_` as `-`, as CGI and WSGI servers do.
fn same_name(a: &str, b: &str) -> bool {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    a.len() == b.len() && a.bytes().map(plain).eq(b.bytes().map(plain))
}

/// Headers that proxies and tracers make anew for each request.
fn names_one_request(name: &str) -> bool {
    const NAMES: &str = "b3 baggage cf-ray date newrelic request-id sentry-trace traceparent tracestate uber-trace-id via \
        x-amz-cf-id x-amzn-trace-id x-azure-ref x-cloud-trace-context x-correlation-id x-request-id x-request-start";
    NAMES.split(' ').any(|known| known == name)
        || ["x-b3-", "x-datadog-", "x-envoy-"].iter().any(|it| name.starts_with(it))
}

/// The client's headers that a backend gets.
pub fn forwarded<'a>(
    context: &'a RequestContext,
    backend: &'a Backend,
    author: Author,
) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
    let (route, settings) = (&context.route.config, &backend.config.headers);
    let may_have_token = matches!(backend.config.credentials, Some(Credentials::Passthrough))
        && !context.identity.token.as_deref().is_some_and(mcpgate_login::is_own_token);
    let token = context.identity.token.as_deref().filter(|token| !may_have_token && token.len() >= MIN_TOKEN_BYTES);
    let holds_token = move |value: &HeaderValue| {
        token.is_some_and(|token| {
            value.len() >= token.len() && memmem::find(value.as_bytes(), token.as_bytes()).is_some()
        })
    };
    let is_ours = |name: &str| {
        route.backends.iter().any(|backend| {
            backend.claim_headers.keys().any(|ours| same_name(ours, name))
                || matches!(&backend.credentials, Some(Credentials::Header { name: ours, .. }) if same_name(ours, name))
        })
    };
    context.headers().iter().filter(move |(key, value)| {
        let dashed = key.as_str().contains('_').then(|| key.as_str().replace('_', "-"));
        let name = dashed.as_deref().unwrap_or(key.as_str());
        let mirrors = || name.starts_with("mcp-param-") || name == "mcp-name" || name == "mcp-method";
        let dropped = is_hop_by_hop(name)
            || stays_with_gateway(name)
            || (route.protocol == Protocol::Mcp && shapes_reply(name))
            || (dashed.is_some() && name.starts_with("mcp-") && !key.as_str().starts_with("mcp-param-"))
            || (author != Author::Client && mirrors())
            || (author == Author::Catalogue && names_one_request(name))
            || is_ours(name)
            || settings.set.keys().any(|ours| same_name(ours, name));
        let is_listed = || settings.forward.iter().flatten().any(|listed| listed == key.as_str());
        match () {
            () if dropped => false,
            () if is_token_copy(name) => is_listed(),
            () if is_forwarding(name) => false,
            // `Mcp-*` headers only repeat the body, and a server refuses a call that lacks one.
            () if holds_token(value) && !name.starts_with("mcp-") => false,
            () if name == "origin" => is_listed(),
            () => settings.forward.is_none() || is_standard(key.as_str()) || is_listed(),
        }
    })
}

pub fn to_backend(context: &RequestContext, backend: &Backend, request: &BackendRequest) -> HeaderMap {
    let mcp = context.route.config.protocol == Protocol::Mcp;
    let mut headers = HeaderMap::with_capacity(context.headers().len() + 2);
    for (name, value) in forwarded(context, backend, request.author) {
        headers.append(name, value.clone());
    }
    if mcp {
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    }
    if mcp && request.method == Method::POST {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
    for (name, value) in &request.headers {
        headers.insert(name, value.clone());
    }
    for (name, value) in &backend.config.headers.set {
        if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name.as_bytes()), value.parse()) {
            headers.insert(name, value);
        }
    }
    for (name, claim) in &backend.config.claim_headers {
        let value = context.identity.caller.claim(claim).and_then(|value| match value {
            Value::Null => None,
            Value::String(text) => Some(mirrored::encode(text)),
            other => Some(mirrored::encode(&other.to_string())),
        });
        headers.extend(HeaderName::from_bytes(name.as_bytes()).ok().zip(value));
    }
    context.propagate_trace(&mut headers);
    headers
}

/// Routes of several tenants share the gateway's origin, so no backend speaks for it: not on cookies, logins or CORS,
/// not by running scripts in it, and not by having browsers report its URLs, which hold login codes.
pub fn to_client(headers: &mut HeaderMap) {
    remove_connection_options(headers);
    let unwanted = |key: &&HeaderName| {
        let name = key.as_str();
        is_hop_by_hop(name)
            || name.starts_with("access-control-")
            || matches!(name, "alt-svc" | "clear-site-data" | "mcp-session-id" | "set-cookie" | "www-authenticate")
            || matches!(name, "nel" | "report-to" | "reporting-endpoints" | "service-worker-allowed")
    };
    for name in headers.keys().filter(unwanted).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    let is_data = |value: &HeaderValue| matches!(value.as_bytes(), b"application/json" | b"text/event-stream");
    if !headers.contains_key(header::CONTENT_TYPE) || !headers.get_all(header::CONTENT_TYPE).iter().all(is_data) {
        headers.append(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
}

/// Makes an answer uncacheable, so that what one caller may see is not served to another.
pub fn make_private(headers: &mut HeaderMap) {
    let caches = |key: &&HeaderName| {
        let name = key.as_str();
        name.ends_with("-cache-control")
            || name.ends_with("-digest")
            || matches!(name, "age" | "content-md5" | "digest" | "edge-control" | "etag" | "expires" | "last-modified")
            || matches!(name, "surrogate-control" | "x-accel-expires")
    };
    for name in headers.keys().filter(caches).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-store, no-transform"));
}
