//! A backend's static settings: which names it exposes, and which tools only read.

use crate::{
    config::{Backend, Mode},
    names::{self, Names},
    pattern::Patterns,
    request::{ByKind, Kind},
};

#[derive(Debug)]
pub(crate) struct Exposure {
    filters: ByKind<Filter>,
    read: Patterns,
    write: Patterns,
    trust_annotations: bool,
}

#[derive(Debug)]
struct Filter {
    only: Option<Patterns>,
    except: Patterns,
}

impl Exposure {
    pub fn new(backend: &Backend) -> Result<Self, String> {
        let Backend { expose, modes, .. } = backend;
        let filters = ByKind::try_new(|kind| {
            let (only, except) = match kind {
                Kind::Tool => (&expose.tools, &expose.except_tools),
                Kind::Prompt => (&expose.prompts, &expose.except_prompts),
                Kind::Resource => (&expose.resources, &expose.except_resources),
            };
            let only = only.as_ref().map(|texts| Patterns::new(kind, texts)).transpose()?;
            Ok::<_, String>(Filter { only, except: Patterns::generous(kind, except)? })
        })?;
        Ok(Self {
            filters,
            read: Patterns::new(Kind::Tool, &modes.read)?,
            write: Patterns::generous(Kind::Tool, &modes.write)?,
            trust_annotations: modes.trust_annotations.unwrap_or(true),
        })
    }

    pub fn work(&self) -> usize {
        let filters = Kind::ALL.into_iter().map(|kind| self.filters.get(kind));
        let lists = filters.flat_map(|filter| filter.only.iter().chain([&filter.except]));
        lists.chain([&self.read, &self.write]).map(Patterns::work).sum()
    }

    /// Whether the backend exposes the item. An exception also matches the other readings of its name.
    pub fn exposes(&self, kind: Kind, names: &Names<'_>) -> bool {
        let Filter { only, except } = self.filters.get(kind);
        only.as_ref().is_none_or(|only| only.matches(names.own()))
            && !except.matches_generously([names.own()].into_iter().chain(names.lenient().iter().map(String::as_str)))
    }

    /// A tool's mode, unless it is left to the tool's `readOnlyHint`.
    pub fn fixed_mode(&self, own_name: &str) -> Option<Mode> {
        if self.write.matches_generously([own_name].into_iter().chain(names::names_behind(own_name))) {
            Some(Mode::Write)
        } else if self.read.matches(own_name) {
            Some(Mode::Read)
        } else {
            (!self.trust_annotations).then_some(Mode::Write)
        }
    }
}
