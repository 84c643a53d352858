//! A request as it arrived, before anything is known of its caller.

use std::{
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::{Instant, SystemTime},
};

use http::{header, request};
use mcpgate_policy::{Headers, Request};

use super::GatewayState;
use crate::{base::budget::Account, mcp::Message, routing, telemetry::trace::Span};

/// A request as it arrived.
pub struct Inbound {
    pub gateway: Arc<GatewayState>,
    pub head: request::Parts,
    pub source: IpAddr,
    /// The version in force on arrival, and the serial of the route in it.
    pub config_version: (Arc<str>, u64),
    pub arrived: Instant,
    pub span: OnceLock<Box<Span>>,
    /// What the request holds of the memory budget. Most requests are too small to need an account.
    pub account: OnceLock<Arc<Account>>,
}

impl Inbound {
    /// The request's span, if tracing is on. It is started on first use, because its parent may be in the body.
    pub fn span(&self, message: Option<&Message<'_>>) -> Option<&Span> {
        let tracer = self.gateway.tracer.as_ref()?;
        let started = || SystemTime::now() - self.arrived.elapsed();
        Some(self.span.get_or_init(|| Box::new(tracer.start(started(), &self.head.headers, message))))
    }

    /// The parameters of the query, decoded.
    pub fn query(&self) -> url::form_urlencoded::Parse<'_> {
        url::form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes())
    }

    /// What rules may see of the request.
    pub fn facts<'a>(&'a self, mcp_method: &'a str) -> Request<'a> {
        let (method, path, host) = (self.head.method.as_str(), self.head.uri.path(), routing::host(&self.head));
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
