//! What a route's backends list, as far as a catalogue tells, and the decisions that the gateway bases on that.

use std::collections::BTreeMap;

use mcpgate_policy::{Arguments, Item, Kind, name_behind, names_behind};

use super::{
    Route,
    query::{Answer, Thing},
};

/// By backend and kind: each own name, with its annotations. A list that is absent is not known.
pub type Lists = BTreeMap<(usize, Kind), BTreeMap<String, Option<String>>>;

impl Route {
    /// The thing on each backend that could have it, unless the lists have it refused.
    pub(super) fn items<'a>(
        &'a self,
        thing: &'a Thing,
        arguments: Arguments<'a>,
    ) -> Result<Vec<Item<'a>>, Box<Answer>> {
        let (kind, name) = (thing.kind, thing.name.as_str());
        let owners = match kind {
            Kind::Resource => {
                (0..self.config.backends.len()).filter(|it| self.is_of(thing, *it)).map(|it| (it, name)).collect()
            }
            Kind::Tool | Kind::Prompt => self.owners(thing)?,
        };
        let item = |(backend, own_name)| {
            let annotations = thing.annotations.as_deref().or_else(|| self.annotations(backend, kind, own_name));
            Item { kind, name, own_name, backend, template: false, annotations, arguments }
        };
        Ok(owners.into_iter().map(item).collect())
    }

    /// The tools that an unlisted name is FastMCP's second address of. A deny on one of them holds for the address too.
    pub(super) fn behind<'a>(&'a self, item: Item<'a>) -> impl Iterator<Item = Item<'a>> {
        let Item { kind, backend, own_name, annotations, .. } = item;
        let matters =
            kind == Kind::Tool && self.engine.reads_annotations() && self.has(backend, kind, own_name) != Some(true);
        names_behind(own_name).filter(move |_| matters).map(move |own_name| Item {
            own_name,
            annotations: self.annotations(backend, kind, own_name).or(annotations),
            ..item
        })
    }

    fn owners<'a>(&self, thing: &'a Thing) -> Result<Vec<(usize, &'a str)>, Box<Answer>> {
        let (kind, name) = (thing.kind, thing.name.as_str());
        let exposes = |(backend, own): &(usize, &str)| self.engine.exposes(kind, *backend, own);
        let mut owners: Vec<_> = self.config.candidates(name).filter(exposes).collect();
        if owners.is_empty() {
            return Ok(self.config.locate(name).into_iter().collect());
        }
        if owners.len() > 1 {
            let listing = |name: &str| -> Vec<_> {
                owners.iter().copied().filter(|(backend, _)| self.has(*backend, kind, name) == Some(true)).collect()
            };
            let listers = listing(name);
            let listers =
                name_behind(name).filter(|_| listers.is_empty() && kind == Kind::Tool).map_or(listers, listing);
            match listers.len() {
                0 => owners.retain(|(backend, _)| self.has(*backend, kind, name).is_none()),
                1 => owners = listers,
                _ => {
                    return Err(Answer::refusal("name_conflict", "two backends without a prefix list this name").into());
                }
            }
            if owners.iter().any(|(backend, _)| self.is_of(thing, *backend)) {
                owners.retain(|(backend, _)| self.is_of(thing, *backend));
            }
        }
        let is_listed_only = |backend: usize| self.config.backends.get(backend).is_some_and(|it| it.is_listed_only());
        match owners.as_slice() {
            [(backend, own)] if is_listed_only(*backend) && self.has(*backend, kind, own) == Some(false) => {
                Err(Answer::refusal("not_listed", "the backend does not list it, and has listedOnly").into())
            }
            _ => Ok(owners),
        }
    }

    fn is_of(&self, thing: &Thing, backend: usize) -> bool {
        thing.backend.as_ref().is_none_or(|name| self.config.backends.get(backend).is_some_and(|it| it.name == *name))
    }

    /// Whether the backend lists the name, if that is known.
    fn has(&self, backend: usize, kind: Kind, own_name: &str) -> Option<bool> {
        Some(self.lists.get(&(backend, kind))?.contains_key(own_name))
    }

    fn annotations(&self, backend: usize, kind: Kind, own_name: &str) -> Option<&str> {
        self.lists.get(&(backend, kind))?.get(own_name)?.as_deref()
    }

    /// Whether the thing is a tool whose backend's prefix makes its name too long for model APIs.
    pub fn makes_too_long(&self, thing: &Thing) -> bool {
        let located = self.config.locate(&thing.name).filter(|_| thing.kind == Kind::Tool);
        located.is_some_and(|(backend, own)| {
            self.engine.exposes(Kind::Tool, backend, own)
                && self.config.backends.get(backend).is_some_and(|it| it.makes_too_long(own))
        })
    }
}
