//! The table of routes: what the configuration says, in the form that a request needs it.

mod backend;
mod build;
pub mod challenge;
mod index;
mod path;
mod provider;
mod route;
mod table;

pub use backend::Backend;
pub use build::Environment;
pub use route::Route;
pub use table::{Found, OLD_TRANSPORT, Table, host, locate};
