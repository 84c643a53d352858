//! Who can use what on one route.

use mcpgate_policy::{Arguments, Caller, Finding, Kind, config::Effect};
use serde::Serialize;

use super::{
    Route,
    personas::Persona,
    query::{Http, Query, Thing, Word},
};

/// The most decisions that one command makes for one route.
pub const MAX_CELLS: usize = 2_000_000;

/// From the least access to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Access {
    Deny,
    Pdp,
    StepUp,
    /// Allowed for some arguments.
    Conditional,
    Allow,
}

impl Access {
    pub const ALL: [Self; 5] = [Self::Allow, Self::Conditional, Self::StepUp, Self::Pdp, Self::Deny];

    pub fn word(self) -> &'static str {
        match self {
            Self::Deny => "no",
            Self::Pdp => "pdp",
            Self::StepUp => "scope",
            Self::Conditional => "args",
            Self::Allow => "yes",
        }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Deny => "denied",
            Self::Pdp => "up to a decision point",
            Self::StepUp => "allowed with more scopes",
            Self::Conditional => "allowed for some arguments",
            Self::Allow => "allowed",
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Cell {
    pub access: Access,
    pub reason: String,
}

impl Route {
    pub fn cell(&self, caller: &Caller, thing: &Thing) -> Cell {
        let http = &Http::default();
        let query = Query { caller: Some(caller), thing: Some(thing), arguments: Arguments::Unknown, http, pdp: None };
        let answer = self.ask(query);
        let access = match answer.word {
            Word::Deny => Access::Deny,
            Word::Pdp => Access::Pdp,
            Word::StepUp => Access::StepUp,
            Word::Allow if self.engine.reads_arguments() && self.depends_on_arguments(query) => Access::Conditional,
            Word::Allow => Access::Allow,
        };
        Cell { access, reason: answer.why() }
    }

    fn depends_on_arguments(&self, query: Query<'_>) -> bool {
        let (_, mut steps) = self.explain(query);
        steps.retain(|step| !step.dry_run && !step.field.starts_with("http."));
        let any = |effect, finding| steps.iter().any(|step| step.effect == effect && step.finding == finding);
        any(Effect::Deny, Finding::Depends) || !any(Effect::Allow, Finding::Matched)
    }
}

/// A thing's name in a report. `sampled` says that it was made up, in both modes if modes matter.
pub fn label(thing: &Thing, sampled: bool) -> String {
    let name = &thing.name;
    match (thing.kind, &thing.annotations) {
        (Kind::Tool, Some(hint)) if sampled => {
            format!("{name} ({})", if hint.contains("true") { "read-only" } else { "writing" })
        }
        (Kind::Tool, _) => name.clone(),
        (kind, _) => format!("{} {name}", kind.as_str()),
    }
}

#[derive(Serialize)]
pub struct Grid {
    pub route: String,
    pub callers: Vec<String>,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    pub kind: &'static str,
    pub name: String,
    pub label: String,
    /// One for each caller.
    pub cells: Vec<Cell>,
}

impl Grid {
    pub fn new(route: &Route, personas: &[Persona], things: &[Thing], sampled: bool) -> Self {
        let callers: Vec<Caller> = personas.iter().map(|persona| persona.on(route)).collect();
        let row = |thing: &Thing| Row {
            kind: thing.kind.as_str(),
            name: thing.name.clone(),
            label: label(thing, sampled),
            cells: callers.iter().map(|caller| route.cell(caller, thing)).collect(),
        };
        Self {
            route: route.key.clone(),
            callers: personas.iter().map(|persona| persona.name.clone()).collect(),
            rows: things.iter().map(row).collect(),
        }
    }
}
