//! A tool, prompt or resource that a question is about.

use mcpgate_policy::Kind;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{JsonObject, error::Error};

/// Whether a tool only reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Read,
    Write,
}

/// A tool, prompt or resource.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub kind: Kind,
    /// The name or URI, as the client sees it.
    pub name: String,
    /// A tool's annotations, as JSON text.
    pub annotations: Option<String>,
    /// The backend that has the item, for a name that several backends could have. Without it, all of them are tried.
    pub backend: Option<String>,
}

impl Item {
    pub fn new(kind: Kind, name: impl Into<String>) -> Self {
        Self { kind, name: name.into(), annotations: None, backend: None }
    }

    /// The item for whichever of a tool's name, a prompt's name and a resource's URI is given.
    pub fn one_of(names: [&Option<String>; 3]) -> Result<Option<Self>, Error> {
        let mut given =
            Kind::ALL.into_iter().zip(names).filter_map(|(kind, name)| Some(Self::new(kind, name.as_ref()?)));
        match (given.next(), given.next()) {
            (first, None) => Ok(first),
            _ => Err(Error::Invalid("give only one of tool, prompt and resource".into())),
        }
    }

    /// Sets the annotations. A mode becomes their `readOnlyHint`, which the route's own `modes` may still override.
    pub fn annotated(self, mut annotations: JsonObject, mode: Option<Mode>) -> Self {
        annotations.extend(mode.map(|mode| ("readOnlyHint".into(), (mode == Mode::Read).into())));
        Self { annotations: (!annotations.is_empty()).then(|| Value::from(annotations).to_string()), ..self }
    }

    /// The item's name in a report. A made-up tool may be tried once in each mode, so its label names the mode.
    pub(crate) fn label(&self, is_made_up: bool) -> String {
        let name = &self.name;
        match (self.kind, &self.annotations) {
            (Kind::Tool, Some(hint)) if is_made_up => {
                format!("{name} ({})", if hint.contains("true") { "read-only" } else { "writing" })
            }
            (Kind::Tool, _) => name.clone(),
            (kind, _) => format!("{} {name}", kind.as_str()),
        }
    }
}
