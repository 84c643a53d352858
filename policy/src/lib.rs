//! Resources to configuration, and configuration to decisions. No I/O, no async, no HTTP.
//!
//! [`Object::parse`] checks one resource, [`compile`] resolves a set of them into a [`config::Config`], and an
//! [`Engine`] answers for one route of it.

mod caller;
mod compile;
pub mod config;
mod decision;
mod diagnostic;
mod engine;
mod exposure;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod hash;
pub mod headers;
mod json;
mod language;
mod name_set;
mod names;
mod pattern;
mod request;
pub mod stream;
mod uri;

pub use caller::Caller;
pub use compile::{Compiled, Environment, Install, Object, Revision, compile};
pub use decision::{Decision, Finding, Outcome, Reason, Step};
pub use diagnostic::{Class, Diagnostic, Field, ObjectId, Position, Segment, Severity, did_you_mean};
pub use engine::{CompiledPolicy, Engine, Pending, Question, Verdict};
pub use names::{name_behind, names_behind};
pub use pattern::pattern_covers;
pub use request::{Arguments, Headers, Item, Kind, Request};
