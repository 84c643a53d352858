//! Which backend has an item. The gateway learns that from the backends' lists, and a review from a catalogue.

use std::collections::BTreeMap;

use mcpgate_policy::{self as policy, Arguments, Kind, name_behind, names_behind};

use super::Route;
use crate::{answer::Answer, item::Item};

/// For each backend's index and kind of item: the names that it lists, with their annotations. A list that is not
/// known has no entry.
pub(crate) type Lists = BTreeMap<(usize, Kind), BTreeMap<String, Option<String>>>;

impl Route {
    /// The item on each backend that could have it, or the refusal if the lists rule it out.
    pub(super) fn candidates<'a>(
        &'a self,
        item: &'a Item,
        arguments: Arguments<'a>,
    ) -> Result<Vec<policy::Item<'a>>, Box<Answer>> {
        let (kind, name) = (item.kind, item.name.as_str());
        let owners = match kind {
            Kind::Resource => {
                (0..self.config.backends.len()).filter(|it| self.may_be_on(item, *it)).map(|it| (it, name)).collect()
            }
            Kind::Tool | Kind::Prompt => self.owners(item)?,
        };
        let candidate = |(backend, own_name)| {
            let annotations = item.annotations.as_deref().or_else(|| self.annotations(backend, kind, own_name));
            policy::Item { kind, name, own_name, backend, template: false, annotations, arguments }
        };
        Ok(owners.into_iter().map(candidate).collect())
    }

    /// The tools that an unlisted name could be FastMCP's alias for. A deny on one of them holds for the alias too.
    pub(super) fn aliased_tools<'a>(&'a self, item: policy::Item<'a>) -> impl Iterator<Item = policy::Item<'a>> {
        let policy::Item { kind, backend, own_name, annotations, .. } = item;
        let matters = kind == Kind::Tool
            && self.engine.reads_annotations()
            && self.backend_lists(backend, kind, own_name) != Some(true);
        names_behind(own_name).filter(move |_| matters).map(move |own_name| policy::Item {
            own_name,
            annotations: self.annotations(backend, kind, own_name).or(annotations),
            ..item
        })
    }

    fn owners<'a>(&self, item: &'a Item) -> Result<Vec<(usize, &'a str)>, Box<Answer>> {
        let (kind, name) = (item.kind, item.name.as_str());
        let exposes = |(backend, own): &(usize, &str)| self.engine.exposes(kind, *backend, own);
        let mut owners: Vec<_> = self.config.candidates(name).filter(exposes).collect();
        if owners.is_empty() {
            return Ok(self.config.locate(name).into_iter().collect());
        }
        if owners.len() > 1 {
            let listing = |name: &str| -> Vec<_> {
                owners
                    .iter()
                    .copied()
                    .filter(|(backend, _)| self.backend_lists(*backend, kind, name) == Some(true))
                    .collect()
            };
            let listers = listing(name);
            let listers =
                name_behind(name).filter(|_| listers.is_empty() && kind == Kind::Tool).map_or(listers, listing);
            match listers.len() {
                0 => owners.retain(|(backend, _)| self.backend_lists(*backend, kind, name).is_none()),
                1 => owners = listers,
                _ => {
                    return Err(Answer::refusal("name_conflict", "two backends without a prefix list this name").into());
                }
            }
            if owners.iter().any(|(backend, _)| self.may_be_on(item, *backend)) {
                owners.retain(|(backend, _)| self.may_be_on(item, *backend));
            }
        }
        let is_listed_only = |backend: usize| self.config.backends.get(backend).is_some_and(|it| it.is_listed_only());
        match owners.as_slice() {
            [(backend, own)] if is_listed_only(*backend) && self.backend_lists(*backend, kind, own) == Some(false) => {
                Err(Answer::refusal("not_listed", "the backend does not list it, and has listedOnly").into())
            }
            _ => Ok(owners),
        }
    }

    fn may_be_on(&self, item: &Item, backend: usize) -> bool {
        item.backend.as_ref().is_none_or(|name| self.config.backends.get(backend).is_some_and(|it| it.name == *name))
    }

    /// Whether the backend lists the name, if that is known.
    fn backend_lists(&self, backend: usize, kind: Kind, own_name: &str) -> Option<bool> {
        Some(self.lists.get(&(backend, kind))?.contains_key(own_name))
    }

    fn annotations(&self, backend: usize, kind: Kind, own_name: &str) -> Option<&str> {
        self.lists.get(&(backend, kind))?.get(own_name)?.as_deref()
    }

    /// Whether the item is a tool whose backend's prefix makes its name too long for model APIs.
    pub(crate) fn makes_too_long(&self, item: &Item) -> bool {
        let located = self.config.locate(&item.name).filter(|_| item.kind == Kind::Tool);
        located.is_some_and(|(backend, own)| {
            self.engine.exposes(Kind::Tool, backend, own)
                && self.config.backends.get(backend).is_some_and(|it| it.makes_too_long(own))
        })
    }
}
