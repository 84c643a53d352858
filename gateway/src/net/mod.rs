//! HTTP, with no knowledge of MCP or of routes: bodies, the client and its pool, TLS and sockets.

pub mod body;
pub mod client;
pub mod forwarded;
pub mod redirect;
pub mod request;
pub mod response;
pub mod socket;
pub mod tls;
