//! agentgateway's `matches`, as the paths of our routes. None may be dropped, or another route would get its requests.

use serde_json::json;

use super::table::Table;

/// The matches of a route that share a path.
#[derive(Clone, Default)]
pub struct PathMatch {
    /// Absent if the matches name no path.
    pub path: Option<String>,
    /// The paths of the `exact` matches, as written.
    exact: Vec<String>,
    has_prefix: bool,
    /// A path is matched in some other way, such as by a regular expression.
    pub is_unknown: bool,
    /// The matches, with the fields that were not understood.
    pub unread: Vec<Table>,
}

impl PathMatch {
    /// Groups matches by path. Those for login metadata are left out, because the gateway serves that itself.
    pub fn all(matches: Vec<Table>) -> anyhow::Result<Vec<Self>> {
        let mut places = Vec::from_iter(matches.is_empty().then(Self::default));
        for mut entry in matches {
            let mut table = entry.table("path")?.unwrap_or_default();
            let (exact, prefix) = (table.text("exact")?, table.text("pathPrefix")?);
            let written = exact.as_deref().or(prefix.as_deref());
            if written.is_some_and(|path| path.starts_with("/.well-known/")) {
                continue;
            }
            let path = written.map(|path| if path.len() > 1 { path.trim_end_matches('/') } else { path }.to_owned());
            if places.iter().all(|place| place.path != path) {
                places.push(Self { path: path.clone(), ..Self::default() });
            }
            if let Some(place) = places.iter_mut().find(|place| place.path == path) {
                place.has_prefix |= exact.is_none();
                place.exact.extend(exact);
                place.is_unknown |= table.rest().next().is_some();
                place.unread.extend([entry, table]);
            }
        }
        Ok(places)
    }

    /// A CEL condition that limits an Http route to the exact paths. Otherwise it takes all paths under its own.
    pub fn condition(&self) -> Option<String> {
        (!self.has_prefix && !self.exact.is_empty()).then(|| format!("request.path in {}", json!(self.exact)))
    }
}
