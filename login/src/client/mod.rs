//! MCP clients. Each is public, and is identified by a metadata document or by an id that it got by registering.

mod document;
mod redirect;
mod registration;

use std::sync::Arc;

pub use document::Documents;
pub use redirect::Redirect;
pub use registration::register;

use crate::{Route, failure::Failure};

const MAX_NAME_CHARS: usize = 80;

pub struct Client {
    pub name: String,
    pub redirect_uris: Vec<String>,
    /// The host of its metadata document. Absent for a client that registered itself.
    pub publisher: Option<String>,
}

impl Client {
    pub async fn find(id: &str, route: &Route, documents: &Documents, now: u64) -> Result<Arc<Self>, Failure> {
        if id.contains("://") {
            return documents.get(id, now).await;
        }
        let client = registration::decode(id, route).map(Into::into);
        client.ok_or_else(|| Failure::new("invalid_client", "The application is not registered for this server."))
    }

    /// The redirect URI to use. A client that has only one need not name it.
    pub fn redirect(&self, requested: Option<&str>) -> Result<Redirect, Failure> {
        let uri = match (requested, self.redirect_uris.as_slice()) {
            (Some(uri), registered) => registered.iter().any(|it| redirect::matches(it, uri)).then_some(uri),
            (None, [only]) => Some(only.as_str()),
            (None, _) => None,
        };
        let unknown = || redirect::invalid("The redirect_uri is not one that the application registered.");
        Redirect::parse(uri.ok_or_else(unknown)?)
    }
}

/// A name that is short, on one line, and cannot reorder the text around it.
fn display_name(name: Option<&str>) -> String {
    let is_invisible = |c: char| matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
    let words = name.unwrap_or_default().split(|c: char| c.is_whitespace() || c.is_control() || is_invisible(c));
    let name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    if name.is_empty() { "Unnamed application".into() } else { name.chars().take(MAX_NAME_CHARS).collect() }
}
