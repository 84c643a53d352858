//! Whether a request may go on: the policies' decision, then the gates, then the audit record. Sending takes an
//! [`Allowed`], which only this layer can make.

pub mod audit;
mod decide;
pub mod gates;
mod list;
mod listed;
pub mod outcome;
mod pdp;
mod refuse;

pub use decide::{Allowed, Permit, admit, decide, http_rules, may_read, may_try};
pub use list::visible;
