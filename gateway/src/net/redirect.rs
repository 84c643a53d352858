//! The one redirect that is followed: from `/mcp` to `/mcp/` or back, as Starlette sends. The request is repeated at the
//! same destination. The `Location` is only compared, and never dialled.

use http::{Response, StatusCode, header, uri::PathAndQuery};
use url::Url;

/// The target with the final slash of its path added or removed. `/` has no such twin.
pub fn other_path(target: &PathAndQuery) -> Option<PathAndQuery> {
    let path = match target.path().strip_suffix('/') {
        Some("") => return None,
        Some(bare) => bare.to_owned(),
        None => format!("{}/", target.path()),
    };
    target.query().map_or_else(|| path.clone(), |query| format!("{path}?{query}")).parse().ok()
}

/// Whether the answer to a request for `sent`, at the server of `url`, asks for the same request at the
/// [`other_path`]. `host` is the request's `Host`, if that is not the URL's.
pub fn changes_only_slash<B>(url: &str, host: Option<&str>, sent: &PathAndQuery, response: &Response<B>) -> bool {
    let compare = || {
        let location = response.headers().get(header::LOCATION)?.to_str().ok()?;
        let (url, wanted) = (url.parse::<http::Uri>().ok()?, other_path(sent)?);
        let leads_there = |host: &str| {
            let at = |target: &PathAndQuery| Url::parse(&format!("{}://{host}{target}", url.scheme_str()?)).ok();
            let (given, wanted) = (at(sent)?.join(location).ok()?, at(&wanted)?);
            let same_place = given.origin() == wanted.origin() && given.path() == wanted.path();
            Some(same_place && given.query_pairs().eq(wanted.query_pairs()))
        };
        Some(host.into_iter().chain([url.authority()?.as_str()]).any(|host| leads_there(host) == Some(true)))
    };
    [StatusCode::TEMPORARY_REDIRECT, StatusCode::PERMANENT_REDIRECT].contains(&response.status())
        && compare() == Some(true)
}
