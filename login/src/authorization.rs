//! A client's authorization request, once it has been checked, and the response that it gets.

use serde::{Deserialize, Serialize};
use url::form_urlencoded;

use crate::{Response, Route, client::Redirect, failure::Failure, web};

#[derive(Clone, Serialize, Deserialize)]
pub struct Authorization {
    pub client_id: String,
    pub redirect_uri: String,
    pub state: Option<String>,
    /// The client's S256 PKCE challenge.
    pub challenge: String,
}

impl Authorization {
    /// Applies the current `redirectHosts`, which may have changed since the request.
    pub fn check_allowed(&self, route: &Route) -> Result<(), Failure> {
        Redirect::parse(&self.redirect_uri)?.check_host(route.issuer.settings.redirect_hosts.as_deref())
    }

    /// Sends the browser back to the client with a `code` or an `error`. `iss` lets it detect a mix-up (RFC 9207).
    pub fn respond(&self, route: &Route, name: &str, value: &str) -> Result<Response, Failure> {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair(name, value).extend_pairs(self.state.iter().map(|state| ("state", state)));
        let separator = if self.redirect_uri.contains('?') { '&' } else { '?' };
        web::redirect(&format!(
            "{}{separator}{}",
            self.redirect_uri,
            query.append_pair("iss", &route.public_url).finish()
        ))
    }
}
