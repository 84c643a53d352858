//! The running gateway: listeners, connections, drain, the admin port, and the stream of configurations.

mod admin;
mod connection;
mod gateway;
mod listen;
mod saved_config;
mod subscribe;
mod watchdog;

pub use gateway::{Configurator, Gateway, Rejected, StartError};
pub use subscribe::Subscription;
