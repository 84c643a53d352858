//! Routes by path and host. Building and searching it take the same time however many routes share a path.

use std::{borrow::Cow, sync::Arc};

use foldhash::HashMap;

use super::Route;

#[derive(Default)]
pub struct Index {
    paths: HashMap<String, Hosts>,
    /// The length of the longest path.
    longest: usize,
}

/// The routes that have one path. Where two want the same host, the first keeps it.
#[derive(Default)]
struct Hosts {
    /// By lower-case host name.
    named: HashMap<String, Arc<Route>>,
    any: Option<Arc<Route>>,
}

impl Index {
    pub fn insert(&mut self, path: &str, route: &Arc<Route>) {
        self.longest = self.longest.max(path.len());
        let hosts = self.paths.entry(path.into()).or_default();
        if route.config.hostnames.is_empty() {
            hosts.any.get_or_insert_with(|| route.clone());
        }
        for name in &route.config.hostnames {
            hosts.named.entry(name.to_ascii_lowercase()).or_insert_with(|| route.clone());
        }
    }

    /// Whether some route has the path on one of these hosts. An empty list stands for any host.
    pub fn is_taken(&self, path: &str, names: &[String]) -> bool {
        self.paths.contains_key(path) && (names.is_empty() || names.iter().any(|name| self.get(name, path).is_some()))
    }

    /// A route that names the host comes before one that takes any.
    pub fn get(&self, host: &str, path: &str) -> Option<&Arc<Route>> {
        // A path of many segments is looked up once for each, so what is too long to match is not hashed.
        let hosts = (path.len() <= self.longest).then(|| self.paths.get(path))??;
        if hosts.named.is_empty() {
            return hosts.any.as_ref();
        }
        let has_capitals = host.bytes().any(|byte| byte.is_ascii_uppercase());
        let host = if has_capitals { Cow::Owned(host.to_ascii_lowercase()) } else { Cow::Borrowed(host) };
        hosts.named.get(&*host).or(hosts.any.as_ref())
    }
}
