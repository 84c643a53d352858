//! Who can use what on one route.

use mcpgate_policy::Caller;
use serde::Serialize;

use crate::{
    answer::Cell,
    catalogue::Catalogue,
    error::Error,
    item::Item,
    personas::{self, Persona},
    route::Route,
    sample_names,
};

/// The most decisions that a matrix or a diff makes for one route.
pub const MAX_CELLS: usize = 2_000_000;

/// The callers and the items to try. Whichever is absent is made up from the subjects and patterns in the policies.
#[derive(Clone, Copy, Default)]
pub struct Samples<'a> {
    pub personas: Option<&'a [Persona]>,
    pub catalogue: Option<&'a Catalogue>,
}

/// A table with a column for each caller and a row for each item.
#[derive(Clone, Debug, Serialize)]
pub struct Matrix {
    pub route: String,
    pub callers: Vec<String>,
    pub rows: Vec<Row>,
}

/// Every caller's access to one item.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub kind: &'static str,
    pub name: String,
    /// The name to show, with the kind or the mode where that is needed.
    pub label: String,
    /// One for each caller.
    pub cells: Vec<Cell>,
    /// The backend's prefix takes this tool's name past the length that model APIs accept.
    #[serde(skip)]
    pub name_is_too_long: bool,
}

impl Matrix {
    pub fn new(route: &Route, samples: Samples<'_>) -> Result<Self, Error> {
        if route.is_http() {
            return Err(Error::NotAnMcpRoute(route.key.clone()));
        }
        samples.catalogue.iter().try_for_each(|catalogue| catalogue.check_backends([route].into_iter()))?;
        let personas = samples.personas.map_or_else(|| personas::named_by(&[route]), <[_]>::to_vec);
        let items = samples.catalogue.map_or_else(|| sample_names::named_by(&[route], false), |it| it.items_on(route));
        if personas.len() * items.len() > MAX_CELLS {
            return Err(Error::TooManyCells(MAX_CELLS));
        }
        let callers: Vec<Caller> = personas.iter().map(|persona| persona.caller_on(route)).collect();
        let row = |item: &Item| Row {
            kind: item.kind.as_str(),
            name: item.name.clone(),
            label: item.label(samples.catalogue.is_none()),
            cells: callers.iter().map(|caller| route.access(caller, item)).collect(),
            name_is_too_long: route.makes_too_long(item),
        };
        Ok(Self {
            route: route.key.clone(),
            callers: personas.into_iter().map(|persona| persona.name).collect(),
            rows: items.iter().map(row).collect(),
        })
    }
}
