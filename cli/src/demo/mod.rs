//! The pieces that `mcpgate demo` puts around the gateway: an MCP server, an issuer and a client.

pub mod client;
pub mod servers;

/// With `ISSUER_URL` and `SERVER_URL` to be filled in.
pub const RESOURCES: &str = include_str!("resources.yaml");
