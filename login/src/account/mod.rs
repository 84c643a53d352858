//! A person's own account at a backend. Here the gateway is an OAuth client of the backend's authorization server.
//!
//! `provider` is that server, `slot` keeps one person's tokens in the store, and `page` connects and disconnects.

mod page;
mod provider;
mod slot;

pub use page::account_target;
pub use provider::{Provider, ProviderSettings};
pub use slot::{Account, AccountError, Renewed, Slot};
