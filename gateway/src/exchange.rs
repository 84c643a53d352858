//! What is known about one request as it goes through the pipeline.

use std::{
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::{Instant, SystemTime},
};

use http::{header, request};
use mcpgate_policy::{Headers, Request};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Limits,
    authenticate::Identity,
    gateway::Shared,
    parse::{Message, mirrored},
    route::Route,
    seal::{Owner, Purpose},
    session::Session,
    table,
    trace::Span,
};

/// A request as it arrived.
pub struct Inbound {
    pub shared: Arc<Shared>,
    pub head: request::Parts,
    pub source: IpAddr,
    /// The version in force on arrival, and the serial of the route in it.
    pub config_version: (Arc<str>, u64),
    pub arrived: Instant,
    pub span: OnceLock<Box<Span>>,
}

impl Inbound {
    /// The request's span, if tracing is on. It is started on first use, because its parent may be in the body.
    pub fn span(&self, message: Option<&Message<'_>>) -> Option<&Span> {
        let tracer = self.shared.tracer.as_ref()?;
        let started = || SystemTime::now() - self.arrived.elapsed();
        Some(self.span.get_or_init(|| Box::new(tracer.start(started(), &self.head.headers, message))))
    }

    /// The parameters of the query, decoded.
    pub fn query(&self) -> url::form_urlencoded::Parse<'_> {
        url::form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes())
    }

    /// What rules may see of the request.
    pub fn facts<'a>(&'a self, mcp_method: &'a str) -> Request<'a> {
        let (method, path, host) = (self.head.method.as_str(), self.head.uri.path(), table::host(&self.head));
        Request { mcp_method, method, path, host, headers: self, source: Some(self.source) }
    }
}

impl Headers for Inbound {
    fn visit(&self, each: &mut dyn FnMut(&str, &str)) {
        for (name, value) in &self.head.headers {
            if ![header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE].contains(name) {
                each(name.as_str(), &String::from_utf8_lossy(value.as_bytes()));
            }
        }
    }

    fn visit_query(&self, each: &mut dyn FnMut(&str, &str)) {
        self.query().for_each(|(name, value)| each(&name, &value));
    }
}

/// An authenticated request on its route.
#[derive(Clone)]
pub struct Exchange {
    pub inbound: Arc<Inbound>,
    pub route: Arc<Route>,
    pub identity: Arc<Identity>,
    pub session: Option<Arc<Session>>,
}

impl Exchange {
    pub fn shared(&self) -> &Shared {
        &self.inbound.shared
    }

    pub fn limits(&self) -> &Limits {
        &self.shared().options.limits
    }

    pub fn headers(&self) -> &http::HeaderMap {
        &self.inbound.head.headers
    }

    /// Whether the client speaks a revision without sessions.
    pub fn is_stateless(&self) -> bool {
        mirrored::is_stateless(self.headers())
    }

    /// Moves to the route's current configuration, so that an answer which comes late is judged by today's rules.
    /// Fails if the route has gone, or has other issuers or servers now.
    pub fn refresh(&mut self) -> Option<()> {
        if self.route.replaced.is_cancelled() {
            let next = self.current_route()?;
            let continues =
                next.unavailable.is_none() && next.has_issuers_of(&self.route) && next.has_backends_of(&self.route);
            self.route = continues.then_some(next)?;
        }
        Some(())
    }

    pub fn current_route(&self) -> Option<Arc<Route>> {
        self.shared().table.load().as_ref()?.routes.get(&self.route.key).cloned()
    }

    /// Makes this request's span the parent of one that the gateway sends.
    pub fn propagate_trace(&self, headers: &mut http::HeaderMap) {
        if let (Some(tracer), Some(span)) = (&self.shared().tracer, self.inbound.span(None)) {
            tracer.propagate(span, headers);
        }
    }

    pub fn seal(&self, purpose: Purpose, value: &impl Serialize) -> String {
        let table = self.shared().table.load();
        table.as_ref().map(|table| table.keyring.seal(purpose, self.owner(), value)).unwrap_or_default()
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose, id: impl AsRef<[u8]>) -> Option<T> {
        self.shared().table.load().as_ref()?.keyring.open(purpose, self.owner(), id.as_ref())
    }

    pub fn owner(&self) -> Owner<'_> {
        let caller = &self.identity.caller;
        let (issuer, subject) = (caller.issuer().unwrap_or_default(), caller.subject().unwrap_or_default());
        Owner { route: &self.route.key, issuer, subject }
    }
}
