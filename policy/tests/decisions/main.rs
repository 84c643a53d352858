//! Resources in, decisions and diagnostics out, through the crate's public interface.
#![cfg(test)]

mod arguments;
mod audiences;
mod backends;
mod broken;
mod cedar;
mod cel;
mod combining;
mod diagnostics;
mod generate;
mod groups;
mod growth;
mod login;
mod names;
mod oauth;
mod properties;
mod references;
mod requests;
mod rules;
mod support;
mod tenants;
mod versions;
