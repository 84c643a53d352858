//! The tools, prompts and resources that backends offer.

use std::collections::BTreeSet;

use mcpgate_policy::{Kind, config::Backend};
use serde_json::Value;

use crate::{
    error::Error,
    item::Item,
    route::{Lists, Route},
};

/// Lists of items, each with the name of its backend if that is known.
#[derive(Clone, Debug, Default)]
pub struct Catalogue(Vec<(Option<String>, Vec<Item>)>);

impl Catalogue {
    /// The items in one answer to `tools/list`, `prompts/list` or `resources/list`, or in an array of tools or names.
    pub fn read_page(page: &Value) -> Result<Vec<Item>, Error> {
        let page = page.get("result").unwrap_or(page);
        let lists = [
            (Kind::Tool, "name", page.get("tools").or(page.is_array().then_some(page))),
            (Kind::Prompt, "name", page.get("prompts")),
            (Kind::Resource, "uri", page.get("resources")),
        ];
        if lists.iter().all(|(.., list)| list.is_none()) {
            return Err(Error::Invalid("it has no `tools`, `prompts` or `resources`".into()));
        }
        let mut items = Vec::new();
        for (kind, key, list) in lists.into_iter().filter_map(|(kind, key, list)| Some((kind, key, list?))) {
            let noun = kind.as_str();
            for entry in list.as_array().ok_or_else(|| Error::Invalid(format!("its {noun}s are not a list")))? {
                let name = entry.get(key).unwrap_or(entry).as_str();
                let name = name.ok_or_else(|| Error::Invalid(format!("a {noun} has no {key}")))?;
                items.push(Item {
                    annotations: entry.get("annotations").map(Value::to_string),
                    ..Item::new(kind, name)
                });
            }
        }
        Ok(items)
    }

    /// Adds a list. With a backend, the names are that backend's own; without, they are those that clients see.
    pub fn add(&mut self, backend: Option<String>, items: Vec<Item>) {
        self.0.push((backend, items));
    }

    /// The lists that apply to a route with these backends. A list of a backend's own names comes with its index.
    ///
    /// A list without a backend has the names that clients see. On a route with one backend, such a list is taken for
    /// that backend's own if some name lacks the prefix.
    fn lists_for<'a>(&'a self, backends: &'a [Backend]) -> impl Iterator<Item = (Option<usize>, &'a [Item])> {
        self.0.iter().filter_map(move |(owner, items)| {
            let lacks_prefix =
                |prefix: &str| items.iter().any(|item| item.kind != Kind::Resource && !item.name.starts_with(prefix));
            let backend = match (owner, backends) {
                (Some(name), _) => Some(backends.iter().position(|backend| backend.name == *name)?),
                (None, [only]) if lacks_prefix(&only.prefix) => Some(0),
                (None, _) => None,
            };
            Some((backend, items.as_slice()))
        })
    }

    /// The items by the names that the route's clients see.
    pub fn items_on(&self, route: &Route) -> Vec<Item> {
        let (mut all, mut names) = (Vec::new(), BTreeSet::new());
        for (index, items) in self.lists_for(&route.config.backends) {
            let backend = index.and_then(|index| route.config.backends.get(index));
            all.extend(items.iter().cloned().filter_map(|item| match (backend, item.kind) {
                (None, _) => Some(item),
                (Some(backend), Kind::Resource) => Some(Item { backend: Some(backend.name.clone()), ..item }),
                (Some(backend), kind) => {
                    // A name is left out if it falls under another backend's prefix, or only another exposes it.
                    let name = format!("{}{}", backend.prefix, item.name);
                    let may_own = route.config.candidates(&name).any(|(candidate, _)| Some(candidate) == index);
                    let is_other_exposing =
                        |(candidate, own)| Some(candidate) != index && route.engine.exposes(kind, candidate, own);
                    let belongs_to_other = index.is_some_and(|index| !route.engine.exposes(kind, index, &item.name))
                        && route.config.candidates(&name).any(is_other_exposing);
                    (may_own && !belongs_to_other && names.insert((kind, name.clone())))
                        .then_some(Item { name, ..item })
                }
            }));
        }
        all
    }

    /// The tools and prompts that each of the route's backends is known to list.
    pub(crate) fn lists(&self, route: &Route) -> Lists {
        let mut lists = Lists::new();
        for (index, items) in self.lists_for(&route.config.backends) {
            for item in items.iter().filter(|item| item.kind != Kind::Resource) {
                let owners: Vec<_> = match index {
                    Some(index) => vec![(index, item.name.as_str())],
                    None => route.config.candidates(&item.name).collect(),
                };
                if let [(backend, own_name)] = owners.as_slice() {
                    let list = lists.entry((*backend, item.kind)).or_default();
                    list.entry((*own_name).into()).or_insert_with(|| item.annotations.clone());
                }
            }
        }
        lists
    }

    /// Fails if a list is for a backend that none of the routes has.
    pub fn check_backends<'a>(&self, routes: impl Iterator<Item = &'a Route> + Clone) -> Result<(), Error> {
        let exists = |name: &str| routes.clone().flat_map(|route| &route.config.backends).any(|it| it.name == name);
        let mut named = self.0.iter().filter_map(|(backend, _)| backend.as_ref());
        named.find(|name| !exists(name)).map_or(Ok(()), |name| Err(Error::UnknownBackendInCatalogue(name.clone())))
    }
}
