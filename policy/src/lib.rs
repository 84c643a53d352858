//! Resources to configuration, and configuration to decisions. No I/O, no async, no HTTP.
//!
//! [`Object::parse`] checks one resource, [`compile`] resolves a set of them into a [`config::Config`], and an
//! [`Engine`] answers for one route of it.

mod address;
mod caller;
mod compile;
pub mod config;
mod diagnostic;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod headers;
mod json;
mod language;
mod pattern;
pub mod stream;
mod uri;

pub use address::{name_behind, names_behind};
pub use caller::Caller;
pub use compile::{Compiled, Environment, Install, Object, Revision, compile};
pub use diagnostic::{Class, Diagnostic, Field, ObjectId, Position, Segment, Severity, did_you_mean};
pub use engine::{
    Arguments, CompiledPolicy, Decision, Engine, Finding, Headers, Item, Kind, Outcome, Pending, Question, Reason,
    Request, Step, Verdict,
};
pub use pattern::pattern_covers;
