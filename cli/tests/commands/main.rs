//! Runs the binary as a user would.
#![cfg(test)]

mod agreement;
mod backend;
mod docs;
mod examples;
mod files;
#[path = "../../../policy/tests/decisions/generate.rs"]
mod generate;
mod import;
mod lists;
mod login;
mod logs;
mod releases;
mod requests;
mod review;
mod serve;
mod support;
mod widening;
