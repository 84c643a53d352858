//! What is known about one request as it goes through the pipeline.

mod authenticate;
mod caches;
mod inbound;
pub mod request_state;
mod reservation;
mod session;
mod staleness;
mod state;
mod store;

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};

pub use authenticate::authenticate;
pub use caches::GatewayCache;
pub use inbound::Inbound;
pub use reservation::{ReadError, Reservation};
pub use session::{EndedSessions, Merged, Session};
pub use state::GatewayState;

use crate::{
    base::{
        Limits,
        seal::{Owner, Purpose},
    },
    identity::Identity,
    mcp::mirrored,
    routing::Route,
};

/// An authenticated request: what arrived, its route, its caller and its session. Cloning it is cheap.
#[derive(Clone)]
pub struct RequestContext {
    pub inbound: Arc<Inbound>,
    pub route: Arc<Route>,
    pub identity: Arc<Identity>,
    pub session: Option<Arc<Session>>,
}

impl RequestContext {
    pub fn gateway(&self) -> &GatewayState {
        &self.inbound.gateway
    }

    /// The gateway's one cache of this type.
    pub fn cache<T: GatewayCache>(&self) -> &T {
        self.gateway().caches.get(self.limits())
    }

    pub fn limits(&self) -> &Limits {
        &self.gateway().options.limits
    }

    pub fn headers(&self) -> &http::HeaderMap {
        &self.inbound.head.headers
    }

    /// Whether the client speaks a revision without sessions.
    pub fn is_stateless(&self) -> bool {
        mirrored::is_stateless(self.headers())
    }

    /// Moves to the route's current configuration, so that a late answer is judged by the current rules. Fails if the
    /// route has been deleted, or now has other issuers or backends.
    pub fn refresh(&mut self) -> Option<()> {
        if self.route.replaced.is_cancelled() {
            let next = self.current_route()?;
            let continues =
                next.unavailable.is_none() && next.has_issuers_of(&self.route) && next.has_backends_of(&self.route);
            self.route = continues.then_some(next)?;
        }
        Some(())
    }

    pub fn current_route(&self) -> Option<Arc<Route>> {
        self.gateway().table.load().as_ref()?.routes.get(&self.route.key).cloned()
    }

    /// Makes this request's span the parent of one that the gateway sends.
    pub fn propagate_trace(&self, headers: &mut http::HeaderMap) {
        if let (Some(tracer), Some(span)) = (&self.gateway().tracer, self.inbound.span(None)) {
            tracer.propagate(span, headers);
        }
    }

    pub fn seal(&self, purpose: Purpose, value: &impl Serialize) -> String {
        let table = self.gateway().table.load();
        table.as_ref().map(|table| table.keyring.seal(purpose, self.owner(), value)).unwrap_or_default()
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose, id: impl AsRef<[u8]>) -> Option<T> {
        self.gateway().table.load().as_ref()?.keyring.open(purpose, self.owner(), id.as_ref())
    }

    pub fn owner(&self) -> Owner<'_> {
        let caller = &self.identity.caller;
        let (issuer, subject) = (caller.issuer().unwrap_or_default(), caller.subject().unwrap_or_default());
        Owner { route: &self.route.key, issuer, subject }
    }
}
