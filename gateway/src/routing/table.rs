//! The lookup from a request's host and path to a route. A table is built for each configuration, and swapped whole.

use std::sync::Arc;

use foldhash::HashMap;
use http::{StatusCode, header, request};
use mcpgate_policy::{CompiledPolicy, config};

use super::{Route, challenge::METADATA_PATH, index::Index, path};
use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
        seal::Keyring,
    },
    identity::Issuer,
};

const WELL_KNOWN: &str = "/.well-known/";
pub const OLD_TRANSPORT: &str = "The deprecated HTTP+SSE transport is not supported: use Streamable HTTP";

pub struct Table {
    pub version: Arc<str>,
    pub keyring: Keyring,
    pub request_state: config::StateSealing,
    pub routes: HashMap<String, Arc<Route>>,
    pub issuers: HashMap<String, Arc<Issuer>>,
    pub(super) policies: HashMap<String, (Arc<config::Policy>, Arc<CompiledPolicy>)>,
    pub(super) by_path: Index,
    /// By the path that follows the well-known prefix.
    pub(super) by_metadata_path: Index,
    /// The only route that names each host, or nothing if several do. Routes that take any host are under "".
    pub(super) by_host: HashMap<String, Option<Arc<Route>>>,
}

pub enum Found {
    Route(Arc<Route>),
    Metadata(Arc<Route>),
    /// The authorization server metadata of a route that has a login.
    LoginMetadata(Arc<Route>),
    /// One of the login server's endpoints.
    Login,
}

impl Table {
    /// Leaves the request's path in normal form, so that rules and backends see the path that was routed.
    pub fn find(&self, head: &mut request::Parts) -> Result<Found, Refusal> {
        let found = path::normalize(&mut head.uri).and_then(|()| self.lookup(host(head), head.uri.path()));
        if let Some(Found::Route(route)) = &found
            && is_with_final_slash(&route.config, head.uri.path())
        {
            path::replace(&mut head.uri, route.config.path.clone());
        }
        found.ok_or_else(|| {
            let old = ["/sse", "/message", "/messages", "/messages/"].iter().any(|end| head.uri.path().ends_with(end));
            let message = if old { OLD_TRANSPORT } else { "No route has this host and path" };
            Refusal::new(StatusCode::NOT_FOUND, code::INVALID_REQUEST, Reason::NoRoute, message)
        })
    }

    fn lookup(&self, host: &str, path: &str) -> Option<Found> {
        if path.starts_with(WELL_KNOWN) {
            if path.starts_with(mcpgate_login::PREFIX) {
                return self.issuers.values().any(|issuer| issuer.login.is_some()).then_some(Found::Login);
            }
            if let Some(path) = path.strip_prefix(mcpgate_login::METADATA_PATH) {
                return self.metadata(host, path).filter(|it| it.login.is_some()).cloned().map(Found::LoginMetadata);
            }
            return self.metadata(host, path.strip_prefix(METADATA_PATH)?).cloned().map(Found::Metadata);
        }
        let without_slash = || self.by_path.get(host, path.strip_suffix('/')?);
        let under_prefix =
            |prefix| self.by_path.get(host, prefix).filter(|it| it.config.protocol == config::Protocol::Http);
        let route = self.by_path.get(host, path).or_else(without_slash);
        route.or_else(|| prefixes(path).find_map(under_prefix)).cloned().map(Found::Route)
    }

    /// The route whose metadata is asked for. `path` is what follows the well-known prefix.
    fn metadata(&self, host: &str, path: &str) -> Option<&Arc<Route>> {
        let bare = path.strip_suffix('/').unwrap_or(path);
        let named = [path, bare].into_iter().find_map(|path| self.by_metadata_path.get(host, path));
        named.or_else(|| self.only_route(host).filter(|route| bare.is_empty() && route.issuers.is_some()))
    }

    /// The route that answers on a host, if there is exactly one.
    fn only_route(&self, host: &str) -> Option<&Arc<Route>> {
        let named = self.by_host.get(&host.to_ascii_lowercase()).filter(|_| !host.is_empty());
        match (named, self.by_host.get("")) {
            (Some(only), None) | (None, Some(only)) => only.as_ref(),
            _ => None,
        }
    }
}

impl mcpgate_login::Directory for Table {
    fn route(&self, key: &str) -> Option<mcpgate_login::Route> {
        Some(self.routes.get(key).filter(|route| route.unavailable.is_none())?.login.as_ref()?.route.clone())
    }

    fn issuer(&self, key: &str) -> Option<Arc<mcpgate_login::Issuer>> {
        self.issuers.get(key)?.login.clone()
    }
}

/// Whether the path is that of an MCP route with a slash after it, which is the same route.
fn is_with_final_slash(route: &config::Route, path: &str) -> bool {
    route.protocol == config::Protocol::Mcp && path.strip_suffix('/') == Some(&route.path)
}

/// The host and the path that rules see of a request to a route. Nothing if the route would not get that request.
pub fn locate(route: &config::Route, host_header: &str, target: &str) -> Option<(String, String)> {
    let (mut head, ()) = http::Request::get(target).header(header::HOST, host_header).body(()).ok()?.into_parts();
    path::normalize(&mut head.uri)?;
    let (host, path) = (host(&head), head.uri.path());
    let path = if is_with_final_slash(route, path) { &route.path } else { path };
    let on_host = route.hostnames.is_empty() || route.hostnames.iter().any(|name| name.eq_ignore_ascii_case(host));
    let on_path =
        path == route.path || route.protocol == config::Protocol::Http && prefixes(path).any(|it| it == route.path);
    (on_host && on_path && !path.starts_with(WELL_KNOWN)).then(|| (host.into(), path.into()))
}

/// The path's prefixes that end at a slash, longest first.
fn prefixes(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').flat_map(|(at, _)| [path.get(..=at), path.get(..at)]).flatten()
}

/// The request's host, without its port or a final dot.
pub fn host(head: &request::Parts) -> &str {
    let from_header = || {
        let value = head.headers.get(header::HOST)?.to_str().ok()?;
        Some(value.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(value, |(host, _)| host))
    };
    head.uri.host().or_else(from_header).unwrap_or_default().trim_end_matches('.')
}
