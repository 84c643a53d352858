//! Decides which route answers which hosts and paths.
//!
//! A route keeps the address that its status records. If two routes ask for a free address, the older one gets it.

use std::collections::BTreeMap;

use mcpgate_crds::{Held, Protocol};

use super::{
    Environment, Object,
    object::Body,
    resolver::Store,
    route::{ParsedRoute, check_path, default_path},
    urls,
};
use crate::{Class, Diagnostic, Field, ObjectId, Severity, diagnostic::Report};

pub(super) struct Placed<'a> {
    pub object: &'a Object,
    pub route: &'a ParsedRoute,
    /// The address that the route gets: the one that it asked for, else the one that it held before, else none.
    pub held: Option<Held>,
}

/// Every route, oldest first, with the address that it gets.
pub(super) fn allot<'a>(
    objects: &[&'a Object],
    store: &Store<'_>,
    diagnostics: &mut Vec<Diagnostic>,
) -> Vec<Placed<'a>> {
    let routes = objects.iter().filter_map(|object| match object.body() {
        Body::Route(route) => Some(Placed { object, route, held: None }),
        _ => None,
    });
    let mut routes: Vec<Placed<'a>> = routes.collect();
    routes.sort_by_key(|placed| placed.object.seniority());
    let in_cluster = matches!(store.environment, Environment::Cluster(_));
    let mut register = Register { nesting_conflicts: in_cluster, ..Register::default() };

    // A status in a file is left over from a cluster, so it is ignored.
    for (rank, placed) in routes.iter_mut().enumerate().filter(|_| in_cluster) {
        let id = placed.object.id();
        let held =
            placed.object.held().filter(|held| check_path(&held.path).is_ok() && trespass(held, id, store).is_none());
        if let Some(held) = held.filter(|held| register.rival(held, id).is_none()) {
            register.replace(rank, id, None, held);
            placed.held = Some(held.clone());
        }
    }
    for (rank, placed) in routes.iter_mut().enumerate() {
        let id = placed.object.id();
        let Some(wanted) = placed.route.wanted.as_ref().filter(|wanted| Some(*wanted) != placed.held.as_ref()) else {
            continue;
        };
        let refusal = trespass(wanted, id, store).or_else(|| {
            let (rival, path) = register.rival(wanted, id)?;
            let whose = match store.environment.install_of_tenant(&id.namespace) {
                Some(_) if rival.namespace != id.namespace => "a route of another namespace".to_owned(),
                _ => rival.to_string(),
            };
            Some((Class::Conflict, format!("{} overlaps {path}, which {whose} holds on the same host", wanted.path)))
        });
        if let Some((class, message)) = refusal {
            let mut report = Report::new(id);
            report.add(Severity::Error, class, &Field::spec().key("path"), message);
            diagnostics.extend(report.finish());
        } else {
            register.replace(rank, id, placed.held.as_ref(), wanted);
            placed.held = Some(wanted.clone());
        }
    }
    routes
}

/// Why a tenant may not have this address even though no one holds it.
fn trespass(address: &Held, id: &ObjectId, store: &Store<'_>) -> Option<(Class, String)> {
    let install = store.environment.install_of_tenant(&id.namespace)?;
    let segments: Vec<&str> = address.path.split('/').skip(1).collect();
    let is_prefix = address.protocol == Protocol::Http;
    let taken = |namespace: &str| {
        format!(
            "{} would take default paths of namespace {namespace}; yours are like {}",
            address.path,
            default_path(id)
        )
    };
    // Behind a proxy that strips this prefix, clients still ask for a route's metadata under its public path.
    let public = install.public_url.as_deref().and_then(|url| urls::parse(url).ok());
    let mount = public.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    let within = |path: &str, folder: &str| {
        path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    if !mount.is_empty() && (within(&address.path, mount) || is_prefix && within(mount, &address.path)) {
        let complaint =
            format!("{} overlaps {mount}, which the gateway's public URL puts before every path", address.path);
        return Some((Class::Invalid, complaint));
    }
    match *segments.as_slice() {
        [""] if is_prefix => Some((Class::Invalid, "an Http route at / would take every other route's path".into())),
        [first, ..] if first == id.namespace => None,
        [first, _, "mcp", ..] => Some((Class::Invalid, taken(first))),
        [first] | [first, _] if is_prefix && (first == install.namespace || store.namespaces.contains(first)) => {
            Some((Class::Conflict, taken(first)))
        }
        _ => None,
    }
}

/// The addresses that are taken. They are filed by host, so that routes on other hosts are never looked at.
#[derive(Default)]
struct Register<'a> {
    all: Paths<'a>,
    /// Routes without hostnames are under `None`.
    by_host: BTreeMap<Option<String>, Paths<'a>>,
    /// False where all routes have one owner: the longest path then wins under an Http prefix.
    nesting_conflicts: bool,
}

/// The holders of each path, by their rank in age.
#[derive(Default)]
struct Paths<'a>(BTreeMap<String, BTreeMap<usize, (&'a ObjectId, Protocol)>>);

impl<'a> Register<'a> {
    fn replace(&mut self, rank: usize, id: &'a ObjectId, old: Option<&Held>, new: &Held) {
        if let Some(old) = old {
            self.edit(old, |holders| holders.remove(&rank));
        }
        self.edit(new, |holders| holders.insert(rank, (id, new.protocol)));
    }

    /// Changes each list of holders that the address belongs in.
    fn edit<T>(&mut self, address: &Held, change: impl Fn(&mut BTreeMap<usize, (&'a ObjectId, Protocol)>) -> T) {
        change(self.all.0.entry(address.path.clone()).or_default());
        for host in address.hostnames.iter().cloned().map(Some).chain(address.hostnames.is_empty().then_some(None)) {
            change(self.by_host.entry(host).or_default().0.entry(address.path.clone()).or_default());
        }
    }

    /// Another route that could get one of the same requests, and its path.
    fn rival(&self, address: &Held, id: &ObjectId) -> Option<(&'a ObjectId, &str)> {
        if address.hostnames.is_empty() {
            return self.all.rival(address, id, self.nesting_conflicts);
        }
        let hosts = address.hostnames.iter().cloned().map(Some).chain([None]);
        hosts.filter_map(|host| self.by_host.get(&host)).find_map(|it| it.rival(address, id, self.nesting_conflicts))
    }
}

impl<'a> Paths<'a> {
    fn rival(&self, address: &Held, id: &ObjectId, nesting_conflicts: bool) -> Option<(&'a ObjectId, &str)> {
        let path = address.path.as_str();
        // Each path comes with whether only an Http route there is in the way.
        let above = path.match_indices('/').filter_map(|(end, _)| self.0.get_key_value(path.split_at(end.max(1)).0));
        let folder = format!("{}/", path.trim_end_matches('/'));
        let below = self.0.range(folder.clone()..);
        let below = below.take_while(|(other, _)| address.protocol == Protocol::Http && other.starts_with(&folder));
        let nested = above.map(|it| (it, true)).chain(below.map(|it| (it, false))).take_while(|_| nesting_conflicts);
        let mut places = self.0.get_key_value(path).map(|it| (it, false)).into_iter().chain(nested);
        places.find_map(|((path, holders), only_http)| {
            let in_the_way = |(holder, protocol): &&(&ObjectId, Protocol)| {
                *holder != id && (!only_http || *protocol == Protocol::Http)
            };
            holders.values().find(in_the_way).map(|(holder, _)| (*holder, path.as_str()))
        })
    }
}
