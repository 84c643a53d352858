//! One file for each subcommand. Each has an `Args` whose `run` returns the exit status, or an error for status 2.

pub mod check;
pub mod completions;
pub mod crds;
pub mod demo;
pub mod diff;
pub mod explain;
pub mod gateway;
pub mod import;
pub mod matrix;
pub mod operator;
pub mod serve;
pub mod test;
pub mod token;
