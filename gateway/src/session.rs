//! Sessions (revisions before 2026-07-28). The gateway keeps none: the id that a client holds is the session, sealed.

use serde::{Deserialize, Serialize};

use crate::{
    exchange::Exchange,
    parse::mirrored::MCP_SESSION,
    refusal::Refusal,
    seal::{Link, Purpose},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    #[serde(rename = "l")]
    pub links: Vec<Link>,
    /// Only on a route with several backends.
    #[serde(rename = "m", default, skip_serializing_if = "Option::is_none")]
    pub merged: Option<Merged>,
}

/// What it takes to bring a backend into a session later.
#[derive(Debug, Serialize, Deserialize)]
pub struct Merged {
    /// Random, so that replicas can tell sessions apart.
    #[serde(rename = "n")]
    pub name: String,
    /// The parameters of `initialize`, with the version that was agreed.
    #[serde(rename = "p")]
    pub params: serde_json::Value,
}

impl Session {
    /// The request's session, if it names one. It must be this caller's, on this route.
    pub fn open(exchange: &Exchange) -> Result<Option<Self>, Refusal> {
        let Some(id) = exchange.headers().get(&MCP_SESSION) else { return Ok(None) };
        let fits = |session: &Self| match exchange.route.backends.as_slice() {
            [only] => session.link(&only.config.name).is_some(),
            _ => session.merged.as_ref().is_some_and(|merged| !exchange.shared().rejoins.has_ended(merged)),
        };
        exchange.open(Purpose::Session, id).filter(fits).map(Some).ok_or_else(Refusal::unknown_session)
    }

    pub fn link(&self, backend: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.backend == backend)
    }
}
