//! The resource types of mcpgate, and the CustomResourceDefinitions generated from them.
//!
//! The comments on fields become the descriptions that `kubectl explain` shows. No field has a schema default, so a
//! resource reads back as it was applied; compiling fills the defaults in.

mod auth;
mod common;
mod definitions;
mod policy;
mod route;
mod status;

pub use auth::*;
pub use common::*;
pub use definitions::{definitions, definitions_yaml};
pub use policy::*;
pub use route::*;
pub use status::*;

pub const GROUP: &str = "mcpgate.dev";
pub const VERSION: &str = "v1alpha1";
pub const API_VERSION: &str = "mcpgate.dev/v1alpha1";
