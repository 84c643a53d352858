//! The pipeline, and what each kind of route needs to send a request on: single, merged and plain.

mod cors;
mod login;
mod merge;
mod metadata;
mod parse;
pub mod pipeline;
mod plain;
mod send;

pub use plain::forwards_method;
