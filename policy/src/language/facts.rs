//! What a language may read while it votes. Whatever costs time is worked out on first use.

use std::cell::{Cell, OnceCell};

use serde_json::{Map, Value};

use super::{
    arguments::GivenArguments,
    budget::{self, Budget},
    formula::Fault,
};
use crate::{
    Arguments, Caller, Item, Kind, Request,
    config::{Mode, Route},
    exposure::Exposure,
    json,
    names::Names,
};

/// What is known about a request without regard to an item. `http` rules see only this.
pub(crate) struct RequestContext<'a> {
    pub route: &'a Route,
    pub caller: &'a Caller,
    /// Whoever reads more than `mcp_method` must call [`RequestContext::forbid_caching`].
    pub request: &'a Request<'a>,
    pub(super) budget: Budget,
    cacheable: Cell<bool>,
    /// While explaining: the last evaluation error.
    note: Option<Cell<Option<String>>>,
}

impl<'a> RequestContext<'a> {
    pub fn new(route: &'a Route, caller: &'a Caller, request: &'a Request<'a>) -> Self {
        Self { route, caller, request, budget: Budget::new(), cacheable: Cell::new(true), note: None }
    }

    /// Keeps the decision out of the cache, because it read something that differs from request to request.
    pub(super) fn forbid_caching(&self) {
        self.cacheable.set(false);
    }

    pub fn is_cacheable(&self) -> bool {
        self.cacheable.get()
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

/// A request for an item.
pub(crate) struct Facts<'a> {
    pub context: RequestContext<'a>,
    pub kind: Kind,
    pub names: Names<'a>,
    /// The backend's name.
    pub target: &'a str,
    item: &'a Item<'a>,
    exposure: &'a Exposure,
    annotations: OnceCell<Map<String, Value>>,
    arguments: OnceCell<Result<GivenArguments<'a>, Fault>>,
}

impl<'a> Facts<'a> {
    pub fn new(
        context: RequestContext<'a>,
        item: &'a Item<'a>,
        names: Names<'a>,
        target: &'a str,
        exposure: &'a Exposure,
    ) -> Self {
        let (annotations, arguments) = (OnceCell::new(), OnceCell::new());
        Self { context, kind: item.kind, names, target, item, exposure, annotations, arguments }
    }

    /// The index of the item's backend in the route.
    pub(super) fn backend(&self) -> usize {
        self.item.backend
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
                self.context.forbid_caching();
                text
            }
            _ => None,
        }
    }

    pub(super) fn arguments(&self) -> Result<&GivenArguments<'a>, Fault> {
        let text = self.arguments_text().unwrap_or("{}");
        budget::allow_for_arguments(text.len());
        self.arguments.get_or_init(|| GivenArguments::parse(text)).as_ref().map_err(|fault| *fault)
    }
}
