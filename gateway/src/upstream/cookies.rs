//! A session's cookies. A load balancer in front of a backend finds the session's server by a cookie that it sets at
//! `initialize`. The cookie is sealed into the session id, so the client never sees it.

use http::{HeaderMap, HeaderValue, header};

/// They make the session id longer, and that must fit in a header.
const MAX_BYTES: usize = 2048;

/// The value of the `Cookie` header that sends back what an answer sets.
pub fn set_by(headers: &HeaderMap) -> Option<String> {
    let mut cookies: Vec<(&str, &str)> = Vec::new();
    for line in headers.get_all(header::SET_COOKIE).iter().filter_map(|line| line.to_str().ok()) {
        let mut parts = line.split(';').filter_map(|part| part.split_once('=')).map(|(a, b)| (a.trim(), b.trim()));
        let has_pair = line.split(';').next().is_some_and(|first| first.contains('='));
        let Some((name, value)) = parts.next().filter(|(name, _)| has_pair && !name.is_empty()) else { continue };
        let is_removal = value.is_empty()
            || parts
                .any(|(key, age)| key.eq_ignore_ascii_case("max-age") && age.parse().is_ok_and(|age: i64| age <= 0));
        cookies.retain(|(earlier, _)| *earlier != name);
        cookies.extend((!is_removal).then_some((name, value)));
    }
    let mut joined = String::new();
    for (name, value) in cookies {
        let separator = if joined.is_empty() { "" } else { "; " };
        if joined.len() + separator.len() + name.len() + value.len() < MAX_BYTES {
            joined.extend([separator, name, "=", value]);
        } else if crate::base::may_warn() {
            tracing::warn!(
                limit = MAX_BYTES,
                "left out a backend's cookie: a session's cookies are over the limit in bytes"
            );
        }
    }
    (!joined.is_empty()).then_some(joined)
}

/// Adds a session's cookies to a request. They join a credential that is a cookie, since a server may read only one
/// `Cookie` header.
pub fn add(cookies: &str, headers: &mut HeaderMap) {
    let mut joined = headers.get(header::COOKIE).map(|own| [own.as_bytes(), b"; "].concat()).unwrap_or_default();
    joined.extend(cookies.as_bytes());
    if let Ok(mut value) = HeaderValue::from_bytes(&joined) {
        value.set_sensitive(true);
        headers.insert(header::COOKIE, value);
    }
}
