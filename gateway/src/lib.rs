//! The data plane of mcpgate. It enforces a [`Config`](mcpgate_policy::config::Config) in front of MCP servers, and
//! never talks to the Kubernetes API. To follow a request, start at `relay/pipeline.rs`.
//!
//! Each module is a layer, and uses only those after it in this order: `server`, `relay`, `filter`, `admission`,
//! `upstream`, `context`, `routing`, `identity`, `telemetry`, `mcp`, `net`, `base`.

mod admission;
mod base;
mod context;
mod filter;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod identity;
mod mcp;
mod net;
mod relay;
mod routing;
mod server;
mod telemetry;
mod upstream;

pub use base::{Limits, Network, Options, StoreOptions};
pub use identity::{check_token_type, verify_token};
pub use net::tls;
pub use relay::forwards_method;
pub use routing::locate;
pub use server::{Configurator, Gateway, Rejected, StartError, Subscription};
pub use upstream::live_catalogue;
