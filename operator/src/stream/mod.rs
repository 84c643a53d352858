//! The operator's end of the config stream.

mod authenticate;
mod connection;
mod fleet;
mod hub;

pub use connection::serve;
pub use fleet::{GatewayProgress, State};
pub use hub::{CurrentTerm, Hub, Version};
