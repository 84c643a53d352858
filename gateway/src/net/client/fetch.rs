//! Small requests of the gateway's own, whose whole answer is read.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, header};
use mcpgate_policy::config::{Secret, Tls};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use super::Destination;

const MAX_BYTES: usize = 1 << 20;

pub struct Fetch<'a> {
    pub url: &'a str,
    pub tls: &'a Tls,
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub timeout: Duration,
    pub max_bytes: usize,
}

impl<'a> Fetch<'a> {
    pub const TIMEOUT: Duration = Duration::from_secs(5);

    pub fn get(url: &'a str, tls: &'a Tls) -> Self {
        let headers = HeaderMap::from_iter([
            (header::ACCEPT, HeaderValue::from_static("application/json, application/jwk-set+json")),
            (header::USER_AGENT, HeaderValue::from_static(concat!("mcpgate/", env!("CARGO_PKG_VERSION")))),
        ]);
        Self {
            url,
            tls,
            method: Method::GET,
            headers,
            body: Bytes::new(),
            timeout: Self::TIMEOUT,
            max_bytes: MAX_BYTES,
        }
    }

    pub fn post(url: &'a str, tls: &'a Tls, media_type: &'static str, body: impl Into<Bytes>) -> Self {
        let mut fetch = Self { method: Method::POST, body: body.into(), ..Self::get(url, tls) };
        fetch.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        fetch
    }

    /// A form, sent as an OAuth client (RFC 6749, 2.3.1).
    pub fn oauth(url: &'a str, tls: &'a Tls, client_id: &str, secret: &Secret, form: &[(&str, &str)]) -> Self {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let [id, secret] = [client_id, secret.expose()].map(|part| utf8_percent_encode(part, RESERVED));
        Self::post(url, tls, "application/x-www-form-urlencoded", body)
            .authorization(&format!("Basic {}", BASE64_STANDARD.encode(format!("{id}:{secret}"))))
    }

    /// Sets `Authorization`. A value that is invalid in a header is left out, so the server refuses the request.
    pub fn authorization(mut self, value: &str) -> Self {
        if let Ok(mut value) = HeaderValue::from_str(value) {
            value.set_sensitive(true);
            self.headers.insert(header::AUTHORIZATION, value);
        }
        self
    }

    /// Errors never quote the request or the answer.
    pub async fn send(self) -> Result<Response<Bytes>, String> {
        let (destination, path) = Destination::parse(self.url, self.tls)?;
        let fetch = async {
            let response = destination.send(self.method, path, self.headers, self.body).await;
            let (head, mut body) = response.map_err(|error| error.to_string())?.into_parts();
            let start = body.read(self.max_bytes).await.map_err(|error| format!("the answer broke off: {error}"))?;
            if !start.whole {
                return Err(format!("the answer is larger than the limit of {} bytes", self.max_bytes));
            }
            Ok(Response::from_parts(head, start.bytes))
        };
        let late = |_| format!("no answer within {:?}", self.timeout);
        tokio::time::timeout(self.timeout, Box::pin(fetch)).await.map_err(late)?
    }

    /// The JSON of a successful answer.
    pub async fn json<T: DeserializeOwned>(self) -> Result<T, String> {
        let response = self.send().await?;
        if !response.status().is_success() {
            return Err(format!("it answered HTTP {}", response.status()));
        }
        serde_json::from_slice(response.body()).map_err(|_| "the answer is not the JSON that was expected".into())
    }
}
