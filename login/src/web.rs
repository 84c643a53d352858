//! HTTP plumbing: the server's own URLs, parameters, cookies and responses.

use std::collections::HashMap;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::{Request, Response, failure::Failure};

/// The path under which all endpoints are.
pub const PREFIX: &str = "/.well-known/mcpgate/";
/// Browsers drop a larger cookie without a word.
const MAX_COOKIE_BYTES: usize = 4096;

/// The install's public URL. Every page is on it, whichever host its route has, so that they share cookies.
pub struct Site {
    /// Without a final slash.
    url: String,
    pub origin: String,
}

impl Site {
    pub fn new(public_url: &str) -> Self {
        let origin = Url::parse(public_url).map(|url| url.origin().ascii_serialization()).unwrap_or_default();
        Self { url: public_url.trim_end_matches('/').into(), origin }
    }

    /// The URL of a path under [`PREFIX`].
    pub fn url(&self, path: &str) -> String {
        format!("{}{PREFIX}{path}", self.url)
    }

    fn is_https(&self) -> bool {
        self.origin.starts_with("https:")
    }

    /// With `__Host-`, no other host can set the cookie, not even a sibling. Browsers allow that only over https.
    fn cookie_name(&self, name: &str) -> String {
        format!("{}mcpgate-{name}", if self.is_https() { "__Host-" } else { "" })
    }

    pub fn cookie<'a>(&self, headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
        let name = self.cookie_name(name);
        let pairs = headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let mut pairs = pairs.filter_map(|pair| str::from_utf8(pair.trim_ascii()).ok()?.split_once('='));
        pairs.find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    /// A lifetime of zero deletes the cookie.
    pub fn set_cookie(&self, response: &mut Response, name: &str, value: &str, seconds: u64) -> Result<(), Failure> {
        let (name, secure) = (self.cookie_name(name), if self.is_https() { "; Secure" } else { "" });
        let line = format!("{name}={value}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Lax{secure}");
        let line = HeaderValue::try_from(line).ok().filter(|line| line.len() <= MAX_COOKIE_BYTES).ok_or_else(|| {
            Failure::invalid_request("The client_id, redirect_uri, state and scope are too long to fit in a cookie.")
        })?;
        response.headers_mut().append(header::SET_COOKIE, line);
        Ok(())
    }

    /// Refuses a form that the browser says was sent from elsewhere. A backend's page is sandboxed, so it counts too.
    pub fn check_same_origin(&self, headers: &HeaderMap) -> Result<(), Failure> {
        let differs = |name: &str, ours: &str| headers.get_all(name).iter().any(|value| value != ours);
        if differs("origin", &self.origin) || differs("sec-fetch-site", "same-origin") {
            let failure = Failure::invalid_request("This form was sent from another site.");
            return Err(failure.status(StatusCode::FORBIDDEN).reason("cross_site"));
        }
        Ok(())
    }
}

/// The parameters of a query or a form. None may come twice, and an empty one is absent (RFC 6749, 3.1).
pub struct Parameters(HashMap<String, String>);

impl Parameters {
    pub fn of_query(request: &Request) -> Result<Self, Failure> {
        Self::parse(request.uri().query().unwrap_or_default().as_bytes())
    }

    pub fn of_form(request: &Request) -> Result<Self, Failure> {
        let media_type = request.headers().get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok()?.split(';').next());
        if !media_type.is_some_and(|it| it.trim().eq_ignore_ascii_case("application/x-www-form-urlencoded")) {
            return Err(Failure::invalid_request("The Content-Type must be application/x-www-form-urlencoded."));
        }
        Self::parse(request.body())
    }

    fn parse(text: &[u8]) -> Result<Self, Failure> {
        let mut parameters = HashMap::new();
        for (name, value) in form_urlencoded::parse(text).into_owned() {
            if parameters.insert(name, value).is_some() {
                return Err(Failure::invalid_request("A parameter is given more than once."));
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub fn require(&self, name: &'static str) -> Result<&str, Failure> {
        self.get(name).ok_or_else(|| Failure::invalid_request(format!("The parameter {name} is missing.")))
    }
}

/// A response that no cache keeps.
pub fn response(status: StatusCode, headers: &[(&'static str, &'static str)], body: impl Into<Vec<u8>>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    for (name, value) in [("cache-control", "no-store"), ("x-content-type-options", "nosniff")].iter().chain(headers) {
        response.headers_mut().insert(*name, HeaderValue::from_static(value));
    }
    response
}

pub fn json(status: StatusCode, value: &Value) -> Response {
    response(status, &[("content-type", "application/json")], value.to_string())
}

/// Always 303: after a 307, the browser would send the form again to the new address.
pub fn redirect(location: &str) -> Result<Response, Failure> {
    let location = location.parse().map_err(|_| Failure::invalid_request("The address to go to is not valid."))?;
    let mut response = response(StatusCode::SEE_OTHER, &[("referrer-policy", "no-referrer")], "");
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}

/// Lets any page read the response. Only for endpoints that take no cookies.
pub fn allow_any_origin(response: &mut Response) {
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("*, Authorization"));
}
