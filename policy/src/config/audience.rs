//! Default public URLs. A route's public URL is the audience of its tokens, so two routes must not default to the same.

use std::collections::BTreeMap;

use url::{Position, Url};

use super::{Auth, Config, Route};

impl Config {
    /// The public URL of each route, by its key, behind a gateway with this public URL.
    ///
    /// A route without a `publicUrl` gets the gateway's URL plus its path. If another route would have that audience
    /// too, because it has the same path on other hosts, the route's own host takes the place of the gateway's.
    pub fn public_urls(&self, gateway_url: &str) -> BTreeMap<&str, String> {
        let base = gateway_url.trim_end_matches('/');
        let usual = |route: &Route| route.public_url.clone().unwrap_or_else(|| format!("{base}{}", route.path));
        let mut holders = BTreeMap::<String, usize>::new();
        for route in self.routes.values().filter(|route| !route.hostnames.is_empty() && self.is_own_audience(route)) {
            *holders.entry(usual(route)).or_default() += 1;
        }
        let gateway = Url::parse(base).ok();
        let public_url = |route: &Route| {
            let url = usual(route);
            let is_shared = route.public_url.is_none() && holders.get(&url).is_some_and(|count| *count > 1);
            let own = gateway.as_ref().filter(|_| is_shared).and_then(|gateway| on_own_host(route, gateway));
            own.unwrap_or(url)
        };
        self.routes.iter().map(|(key, route)| (key.as_str(), public_url(route))).collect()
    }

    /// Whether the route takes tokens for its public URL. A broken route counts, so that breaking it moves no other.
    fn is_own_audience(&self, route: &Route) -> bool {
        let Auth::Issuers(keys) = &route.auth else { return false };
        keys.is_empty() || keys.iter().any(|key| self.issuers.get(key).is_none_or(|it| it.audiences.is_empty()))
    }
}

/// The route's URL on its first host. Nothing for the route that answers on the gateway's own host.
fn on_own_host(route: &Route, gateway: &Url) -> Option<String> {
    let answers_there = route.hostnames.iter().any(|host| Some(host.as_str()) == gateway.host_str());
    let host = route.hostnames.first().filter(|_| !answers_there)?;
    let port_and_path = gateway[Position::AfterHost..].trim_end_matches('/');
    Some(format!("{}://{host}{port_and_path}{}", gateway.scheme(), route.path))
}
