//! One suite for both backends. The tests that need `redis-server` are ignored here; `e2e/run store` runs them.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, clippy::expect_used)]

mod format;
mod outages;
mod suite;
mod support;
