//! What the gateway's wire tests cannot reach: the passing of time, public hosts, and the login for pages.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, clippy::expect_used)]

mod documents;
mod pages;
mod support;
mod time;
