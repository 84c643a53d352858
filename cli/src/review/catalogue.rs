//! The tools, prompts and resources of a route, from a saved list or from a live server.

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{Context, anyhow, ensure};
use mcpgate_policy::{Kind, config::Backend};
use serde_json::{Value, json};

use super::{Route, lists::Lists, query::Thing};
use crate::{files::Source, flags, process};

#[derive(clap::Args)]
pub struct CatalogueArgs {
    /// A saved answer to tools/list, or a list of names; may be repeated
    #[arg(long, visible_aliases = ["catalog", "tools"], value_name = "[BACKEND=]FILE")]
    catalogue: Vec<String>,
    /// A live MCP server to list the tools of; may be repeated
    #[arg(long, value_name = "[BACKEND=]URL")]
    server: Vec<String>,
    /// The bearer token for --server, or @FILE
    #[arg(long, value_name = "TOKEN", env = "MCPGATE_SERVER_TOKEN", hide_env_values = true)]
    server_token: Option<String>,
}

/// Each list with the backend that it was said to be of.
pub struct Catalogue(Vec<(Option<String>, Vec<Thing>)>);

impl CatalogueArgs {
    /// Nothing if no flag names a list.
    pub fn load(&self) -> anyhow::Result<Option<Catalogue>> {
        let mut lists = Vec::new();
        for (backend, path) in self.catalogue.iter().map(|flag| split(flag)) {
            let pages = Source::read(&PathBuf::from(path))?.documents()?;
            let things = pages.iter().map(|page| things(&page.value())).collect::<anyhow::Result<Vec<_>>>();
            let things = things.with_context(|| format!("{path} is not a catalogue"))?.concat();
            ensure!(!things.is_empty(), "{path} lists nothing");
            lists.push((backend, things));
        }
        for (backend, url) in self.server.iter().map(|flag| split(flag)) {
            let token = self.server_token.as_deref().map(flags::text_or_file).transpose()?;
            let tools = process::runtime()?.block_on(mcpgate_gateway::live_catalogue(url, token.as_deref()));
            let tools = tools.map_err(|error| anyhow!("cannot list the tools of --server: {error}"))?;
            lists.push((backend, things(&json!(tools))?));
        }
        Ok((!lists.is_empty()).then_some(Catalogue(lists)))
    }
}

fn split(flag: &str) -> (Option<String>, &str) {
    match flag.split_once('=') {
        Some((backend, rest)) if !backend.contains(['/', ':']) => (Some(backend.to_owned()), rest),
        _ => (None, flag),
    }
}

fn things(page: &Value) -> anyhow::Result<Vec<Thing>> {
    let page = page.get("result").unwrap_or(page);
    let lists = [
        (Kind::Tool, "name", page.get("tools").or(page.is_array().then_some(page))),
        (Kind::Prompt, "name", page.get("prompts")),
        (Kind::Resource, "uri", page.get("resources")),
    ];
    ensure!(lists.iter().any(|(.., list)| list.is_some()), "it has no `tools`, `prompts` or `resources`");
    let mut things = Vec::new();
    for (kind, key, list) in lists.into_iter().filter_map(|(kind, key, list)| Some((kind, key, list?))) {
        for entry in list.as_array().with_context(|| format!("its {}s are not a list", kind.as_str()))? {
            let name = entry
                .get(key)
                .unwrap_or(entry)
                .as_str()
                .with_context(|| format!("a {} has no {key}", kind.as_str()))?;
            things
                .push(Thing { annotations: entry.get("annotations").map(Value::to_string), ..Thing::new(kind, name) });
        }
    }
    Ok(things)
}

impl Catalogue {
    /// Each list that is about the route, with the index of the backend whose own names it has.
    ///
    /// A list that names its backend has that backend's own names. So has any list for a route with one backend,
    /// unless its names carry the prefix already. The other lists have the names that clients see.
    fn about<'a>(&'a self, backends: &'a [Backend]) -> impl Iterator<Item = (Option<usize>, &'a [Thing])> {
        self.0.iter().filter_map(move |(owner, things)| {
            let bare = |prefix: &str| {
                things.iter().any(|thing| thing.kind != Kind::Resource && !thing.name.starts_with(prefix))
            };
            let backend = match (owner, backends) {
                (Some(name), _) => Some(backends.iter().position(|backend| backend.name == *name)?),
                (None, [only]) if bare(&only.prefix) => Some(0),
                (None, _) => None,
            };
            Some((backend, things.as_slice()))
        })
    }

    /// The things by the names that the route's clients see.
    pub fn on(&self, route: &Route) -> Vec<Thing> {
        let (mut all, mut names) = (Vec::new(), BTreeSet::new());
        for (index, things) in self.about(&route.config.backends) {
            let backend = index.and_then(|index| route.config.backends.get(index));
            all.extend(things.iter().cloned().filter_map(|thing| match (backend, thing.kind) {
                (None, _) => Some(thing),
                (Some(backend), Kind::Resource) => Some(Thing { backend: Some(backend.name.clone()), ..thing }),
                (Some(backend), kind) => {
                    // A name under another backend's prefix is not this one's to offer.
                    let name = format!("{}{}", backend.prefix, thing.name);
                    let may_own = route.config.candidates(&name).any(|(candidate, _)| Some(candidate) == index);
                    let is_rival =
                        |(candidate, own)| Some(candidate) != index && route.engine.exposes(kind, candidate, own);
                    let gives_way = index.is_some_and(|index| !route.engine.exposes(kind, index, &thing.name))
                        && route.config.candidates(&name).any(is_rival);
                    (may_own && !gives_way && names.insert((kind, name.clone()))).then_some(Thing { name, ..thing })
                }
            }));
        }
        all
    }

    /// The tools and prompts of each backend of which it tells.
    pub(super) fn lists(&self, route: &Route) -> Lists {
        let mut lists = Lists::new();
        for (index, things) in self.about(&route.config.backends) {
            for thing in things.iter().filter(|thing| thing.kind != Kind::Resource) {
                let owners: Vec<_> = match index {
                    Some(index) => vec![(index, thing.name.as_str())],
                    None => route.config.candidates(&thing.name).collect(),
                };
                if let [(backend, own_name)] = owners.as_slice() {
                    let list = lists.entry((*backend, thing.kind)).or_default();
                    list.entry((*own_name).into()).or_insert_with(|| thing.annotations.clone());
                }
            }
        }
        lists
    }

    /// Refuses a list for a backend that none of the routes has.
    pub fn check_backends<'a>(&self, routes: impl Iterator<Item = &'a Route> + Clone) -> anyhow::Result<()> {
        for name in self.0.iter().filter_map(|(backend, _)| backend.as_ref()) {
            let mut backends = routes.clone().flat_map(|route| &route.config.backends);
            ensure!(backends.any(|backend| backend.name == *name), "there is no backend `{name}`");
        }
        Ok(())
    }
}
