//! The gateway, in process, between a plain HTTP client and scripted servers that misbehave as real ones will not.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, clippy::expect_used)]

mod addresses;
mod audit;
mod backend_headers;
mod backend_query;
mod client_certificates;
mod cookies;
mod credentials;
mod decisions;
mod keys;
mod lifecycle;
mod limits;
mod listed;
mod login;
mod login_server;
mod memory;
mod merged;
mod merged_servers;
mod outage;
mod proxies;
mod redirects;
mod replies;
mod request_state;
mod requests;
mod sessions;
mod streams;
mod support;
mod token_types;
mod tokens;
mod transport;
