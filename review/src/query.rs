//! One request to ask a route about.

use std::{collections::BTreeMap, net::IpAddr};

use mcpgate_policy::{Arguments, Caller, Headers};
use serde::Deserialize;

use crate::item::Item;

/// A request, as far as a decision depends on it.
#[derive(Clone, Copy)]
pub struct Query<'a> {
    /// Absent for a request without a token.
    pub caller: Option<&'a Caller>,
    /// Absent for a request that names no item.
    pub item: Option<&'a Item>,
    pub arguments: Arguments<'a>,
    pub http: &'a HttpRequest,
    /// What every decision point is assumed to answer. None is ever asked.
    pub pdp: Option<PdpAnswer>,
}

impl<'a> Query<'a> {
    /// A request without a token, an item or arguments.
    pub fn new(http: &'a HttpRequest) -> Self {
        Self { caller: None, item: None, arguments: Arguments::Given(None), http, pdp: None }
    }
}

/// An external decision point's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PdpAnswer {
    Allow,
    Deny,
}

/// The HTTP request, for `http` rules and for CEL. A missing method, path or host is the route's usual one.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpRequest {
    pub method: Option<String>,
    /// It may end in a query string.
    pub path: Option<String>,
    pub host: Option<String>,
    pub headers: BTreeMap<String, String>,
    pub source: Option<IpAddr>,
}

impl HttpRequest {
    pub(crate) fn query_string(&self) -> &str {
        let target = self.path.as_deref().and_then(|path| path.split('#').next());
        target.and_then(|target| target.split_once('?')).map_or("", |(_, query)| query)
    }
}

impl Headers for HttpRequest {
    fn visit(&self, each: &mut dyn FnMut(&str, &str)) {
        for (name, value) in &self.headers {
            let name = name.to_ascii_lowercase();
            // The gateway hides these from rules.
            if !["authorization", "cookie", "proxy-authorization"].contains(&name.as_str()) {
                each(&name, value);
            }
        }
    }

    fn visit_query(&self, each: &mut dyn FnMut(&str, &str)) {
        url::form_urlencoded::parse(self.query_string().as_bytes()).for_each(|(name, value)| each(&name, &value));
    }
}
