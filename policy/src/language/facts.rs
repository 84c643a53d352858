//! What a language may read while it votes. Whatever costs time is worked out on first use.

use std::{
    borrow::Cow,
    cell::{Cell, OnceCell},
};

use serde_json::{Map, Value};

use super::{
    arguments::GivenArguments,
    budget::{self, Budget},
    formula::Fault,
};
use crate::{
    Arguments, Caller, Item, Kind, Request,
    config::{Mode, Route},
    engine::Exposure,
    json, uri,
};

/// A request, apart from any item.
pub(crate) struct Scene<'a> {
    pub route: &'a Route,
    pub caller: &'a Caller,
    /// Whoever reads more than `mcp_method` must call [`Scene::unrepeatable`].
    pub request: &'a Request<'a>,
    pub(super) budget: Budget,
    repeatable: Cell<bool>,
    /// While explaining: the last evaluation error.
    note: Option<Cell<Option<String>>>,
}

impl<'a> Scene<'a> {
    pub fn new(route: &'a Route, caller: &'a Caller, request: &'a Request<'a>) -> Self {
        Self { route, caller, request, budget: Budget::new(), repeatable: Cell::new(true), note: None }
    }

    /// Records that something was read that the next request for the same item need not share.
    pub(super) fn unrepeatable(&self) {
        self.repeatable.set(false);
    }

    pub fn is_repeatable(&self) -> bool {
        self.repeatable.get()
    }

    pub fn keep_notes(&mut self) {
        self.note = Some(Cell::new(None));
    }

    /// An evaluation error. Its text may quote claims and arguments, so it is kept only for `explain`.
    pub(super) fn fail(&self, error: impl FnOnce() -> String) -> Fault {
        if let Some(note) = &self.note {
            note.set(Some(error()));
        }
        Fault::Failed
    }

    pub(super) fn take_note(&self) -> Option<String> {
        self.note.as_ref()?.take()
    }
}

/// The names that an item goes by.
pub(crate) enum Names<'a> {
    Prefixed { seen: &'a str, own: &'a str },
    Uri { normal: Cow<'a, str>, lenient: Vec<String> },
}

impl<'a> Names<'a> {
    /// Nothing for a URI that is refused.
    pub fn new(kind: Kind, seen: &'a str, own: &'a str) -> Option<Self> {
        if kind != Kind::Resource {
            return Some(Self::Prefixed { seen, own });
        }
        let normal = uri::normalize(seen)?;
        let mut lenient = uri::lenient(&normal);
        // This is what the backend gets.
        lenient.extend((seen != normal).then(|| seen.to_owned()));
        Some(Self::Uri { lenient, normal })
    }

    /// The name that the client sees.
    pub fn seen(&self) -> &str {
        match self {
            Self::Prefixed { seen, .. } => seen,
            Self::Uri { normal, .. } => normal,
        }
    }

    /// The name that the backend uses.
    pub fn own(&self) -> &str {
        match self {
            Self::Prefixed { own, .. } => own,
            Self::Uri { normal, .. } => normal,
        }
    }

    pub fn lenient(&self) -> &[String] {
        match self {
            Self::Prefixed { .. } => &[],
            Self::Uri { lenient, .. } => lenient,
        }
    }

    /// Its other names, on which a deny holds too.
    pub fn aliases(&self) -> impl Iterator<Item = &str> {
        self.lenient().iter().map(String::as_str).chain(Some(self.own()).filter(|own| *own != self.seen()))
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        [self.seen()].into_iter().chain(self.aliases())
    }
}

/// A request for an item.
pub(crate) struct Facts<'a> {
    pub scene: Scene<'a>,
    pub kind: Kind,
    pub names: Names<'a>,
    /// The backend's name.
    pub target: &'a str,
    item: &'a Item<'a>,
    exposure: &'a Exposure,
    annotations: OnceCell<Map<String, Value>>,
    arguments: OnceCell<Option<GivenArguments<'a>>>,
}

impl<'a> Facts<'a> {
    pub fn new(
        scene: Scene<'a>,
        item: &'a Item<'a>,
        names: Names<'a>,
        target: &'a str,
        exposure: &'a Exposure,
    ) -> Self {
        let (annotations, arguments) = (OnceCell::new(), OnceCell::new());
        Self { scene, kind: item.kind, names, target, item, exposure, annotations, arguments }
    }

    pub(super) fn mode(&self) -> Mode {
        let hinted = || match self.annotations().get("readOnlyHint") {
            Some(Value::Bool(true)) => Mode::Read,
            _ => Mode::Write,
        };
        match self.kind {
            Kind::Tool => self.exposure.fixed_mode(self.names.own()).unwrap_or_else(hinted),
            Kind::Prompt | Kind::Resource => Mode::Read,
        }
    }

    pub(super) fn mode_name(&self) -> &'static str {
        match self.mode() {
            Mode::Read => "read",
            Mode::Write => "write",
        }
    }

    pub(super) fn annotations(&self) -> &Map<String, Value> {
        self.annotations.get_or_init(|| {
            match self.item.annotations.filter(|_| self.kind == Kind::Tool).and_then(json::parse) {
                Some(Value::Object(fields)) => fields,
                _ => Map::new(),
            }
        })
    }

    /// True in a list. A resource takes no arguments, so its are always known.
    pub(super) fn arguments_unknown(&self) -> bool {
        self.item.arguments == Arguments::Unknown && self.kind != Kind::Resource
    }

    pub(super) fn arguments_text(&self) -> Option<&'a str> {
        match self.item.arguments {
            Arguments::Given(text) if self.kind != Kind::Resource => {
                self.scene.unrepeatable();
                text
            }
            _ => None,
        }
    }

    pub(super) fn arguments(&self) -> Result<&GivenArguments<'a>, Fault> {
        let text = self.arguments_text().unwrap_or("{}");
        budget::allow_for_arguments(text.len());
        self.arguments.get_or_init(|| GivenArguments::parse(text)).as_ref().ok_or(Fault::Failed)
    }
}
