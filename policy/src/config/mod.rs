//! The resolved configuration: what compiling produces and a gateway enforces.
//!
//! Every reference is resolved and every default filled in. These types cross the config stream, so a change must
//! leave them readable by older gateways: a new field is left out while it has its default. Unknown fields are
//! refused, because a gateway that ignored a new restriction would widen access. Each new field also needs an
//! entry in [`FEATURES`](crate::stream::FEATURES), which says what older gateways get in its place.

mod audience;
mod issuer;
mod policy;
mod route;

use std::{collections::BTreeMap, fmt, sync::Arc};

use serde::{Deserialize, Serialize};

pub use issuer::*;
pub use policy::*;
pub use route::*;

/// Everything that a gateway needs. The maps are keyed by `namespace/name`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Config {
    pub issuers: BTreeMap<String, Arc<Issuer>>,
    pub routes: BTreeMap<String, Arc<Route>>,
    pub policies: BTreeMap<String, Arc<Policy>>,
    /// Key material for sealing session and task ids. The first seals, and all open. Compiling leaves it empty.
    pub session_keys: Vec<Secret>,
    /// Compiling leaves it at its default.
    #[serde(default, skip_serializing_if = "is_default")]
    pub request_state: StateSealing,
}

/// Whether a server's `requestState` is sealed to its caller. Gateways that cannot seal pass it on as it is, so a
/// fleet that had such gateways goes through these steps in order. A sealed state is accepted in all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum StateSealing {
    /// States are not sealed.
    Off,
    /// States are sealed, and plain ones are still accepted.
    Optional,
    /// States are sealed, and plain ones are refused.
    #[default]
    Required,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Text that must never be logged.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// How to verify a server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tls {
    /// PEM certificates that replace the system's roots.
    pub ca: Option<String>,
    pub insecure_skip_verify: bool,
}
