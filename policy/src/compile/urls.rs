//! What a URL must look like, and which hosts it may name.

use url::{Host, Url};

use crate::{config::Reach, pattern::Pattern};

/// An http or https URL. Messages do not quote it, since it may hold a secret.
pub(super) fn parse(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("is not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https") || !text.contains("://") {
        Err("must start with http:// or https://".into())
    } else if text.contains(|c: char| c.is_whitespace() || c.is_control() || c == '\\') {
        Err("must not hold spaces, control characters or backslashes".into())
    } else if !url.username().is_empty() || url.password().is_some() {
        Err("must not hold a user name or password".into())
    } else if url.fragment().is_some() {
        Err("must not have a fragment".into())
    } else {
        Ok(url)
    }
}

/// A URL that keys or tokens travel over.
pub(super) fn parse_confidential(text: &str, allow_insecure_http: bool) -> Result<Url, String> {
    let url = parse(text)?;
    let loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    if url.scheme() == "https" || loopback || allow_insecure_http {
        Ok(url)
    } else {
        Err("must be https, except on loopback or with allowInsecureHttp: true".into())
    }
}

/// Where an issuer's discovery document may be, in the order to try.
pub(super) fn discovery_documents(issuer: &str) -> Option<Vec<String>> {
    let url = parse(issuer).ok()?;
    let (origin, path) = (url.origin().ascii_serialization(), url.path().trim_end_matches('/'));
    let mut documents = vec![
        format!("{origin}{path}/.well-known/openid-configuration"),
        format!("{origin}/.well-known/oauth-authorization-server{path}"),
    ];
    documents.extend((!path.is_empty()).then(|| format!("{origin}/.well-known/openid-configuration{path}")));
    Some(documents)
}

/// Whether the URL's host, alone or with its port, matches one of the patterns.
pub(super) fn is_listed(url: &Url, patterns: &[String]) -> bool {
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
    patterns
        .iter()
        .filter_map(|pattern| Pattern::unbroken(pattern).ok())
        .any(|pattern| pattern.matches_ignoring_case(host) || pattern.matches_ignoring_case(&with_port))
}

/// The Service of this namespace that the URL's host would name.
pub(super) fn service_of<'a>(url: &'a Url, namespace: &str) -> Option<&'a str> {
    let labels: Vec<&str> = url.domain()?.trim_end_matches('.').split('.').collect();
    match labels.as_slice() {
        ["localhost"] => None,
        [name] => Some(name),
        [name, own] | [name, own, "svc"] | [name, own, "svc", "cluster", "local"] => {
            (*own == namespace).then_some(name)
        }
        _ => None,
    }
}

pub(super) fn service_named_by(url: &str, namespace: &str) -> Option<String> {
    service_of(&parse(url).ok()?, namespace).map(str::to_owned)
}

impl Reach {
    /// Whether a URL that a discovery document gave may be dialled.
    pub fn check(&self, url: &str) -> Result<(), String> {
        let url = parse_confidential(url, self.allow_insecure_http).map_err(|error| format!("the URL {error}"))?;
        match &self.hosts {
            Some(hosts) if !is_listed(&url, hosts) => Err(not_allowed(&url)),
            _ => Ok(()),
        }
    }
}

pub(super) fn not_allowed(url: &Url) -> String {
    let host = url.host_str().unwrap_or_default();
    format!("`{host}` is neither a Service of this namespace nor on the install's allowedHosts")
}
