//! One file for each subcommand. Each has an `Args` whose `run` returns the exit status, or an error for status 2.

pub mod crds;
pub mod gateway;
pub mod operator;
