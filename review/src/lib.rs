//! Reviews mcpgate resources without a running gateway. It decides with the gateway's own engine, and returns typed
//! results that serialize to JSON. It opens no file or connection and prints nothing, so a command and a web page can
//! both use it.
//!
//! | Question | Call | Result |
//! |---|---|---|
//! | Why is this request allowed or denied? | [`Route::explain`] | [`Explanation`] |
//! | Do the expected decisions hold? | [`TestRun::run`] | [`TestResult`] |
//! | Who can use what? | [`Matrix::new`] | [`Matrix`] |
//! | Who gains or loses by a change? | [`Diff::new`] | [`Diff`] |
//!
//! Each starts from a [`Review`], which holds one version of the resources as [`mcpgate_policy::compile`] returned it.

mod answer;
mod catalogue;
mod diff;
mod error;
mod item;
mod matrix;
mod personas;
mod query;
mod review;
mod route;
mod sample_names;
mod test_file;
#[cfg(test)]
mod tests;

pub use answer::{Access, Answer, Cell, Decision, Explanation, RuleResult, RuleTrace};
pub use catalogue::Catalogue;
pub use diff::{Caveat, Change, ChangedCall, Diff, Replay, SkipReason};
pub use error::Error;
pub use item::{Item, Mode};
pub use matrix::{MAX_CELLS, Matrix, Row, Samples};
pub use personas::Persona;
pub use query::{HttpRequest, PdpAnswer, Query};
pub use review::Review;
pub use route::Route;
pub use test_file::{InvalidTest, RuleId, TestFile, TestResult, TestRun};

/// A JSON object, such as a token's claims or a tool's annotations.
pub type JsonObject = serde_json::Map<String, serde_json::Value>;
