//! Sessions (revisions before 2026-07-28). The gateway keeps none: the id that a client holds is the session, sealed.

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::{GatewayCache, RequestContext};
use crate::{
    base::{
        Limits,
        refusal::Refusal,
        seal::{Affinity, Purpose},
    },
    mcp::mirrored::MCP_SESSION,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    #[serde(rename = "l")]
    pub affinities: Vec<Affinity>,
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
    pub fn open(context: &RequestContext) -> Result<Option<Self>, Refusal> {
        let Some(id) = context.headers().get(&MCP_SESSION) else { return Ok(None) };
        let fits = |session: &Self| match context.route.backends.as_slice() {
            [only] if !context.route.is_merged() => session.affinity(&only.config.name).is_some(),
            _ => session.merged.as_ref().is_some_and(|merged| !context.cache::<EndedSessions>().has(merged)),
        };
        context.open(Purpose::Session, id).filter(fits).map(Some).ok_or_else(Refusal::unknown_session)
    }

    pub fn affinity(&self, backend: &str) -> Option<&Affinity> {
        self.affinities.iter().find(|affinity| affinity.backend == backend)
    }
}

/// The merged sessions that clients have ended through this replica, so that no backend is brought back into them.
pub struct EndedSessions(Cache<String, ()>);

impl GatewayCache for EndedSessions {
    fn new(_: &Limits) -> Self {
        Self(Cache::new(50_000))
    }
}

impl EndedSessions {
    pub fn add(&self, session: &Merged) {
        self.0.insert(session.name.clone(), ());
    }

    pub fn has(&self, session: &Merged) -> bool {
        self.0.contains_key(&session.name)
    }
}
