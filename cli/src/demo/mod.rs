//! The pieces that `mcpgate demo` puts around the gateway: an MCP server, an issuer and a client.

pub mod client;
pub mod issuer;
pub mod login;
pub mod servers;

/// The people of the demo, each with their group.
pub const CALLERS: [(&str, &str); 2] = [("alice", "admins"), ("bob", "staff")];

/// With `ISSUER_URL` and `SERVER_URL` to be filled in.
pub const RESOURCES: &str = include_str!("resources.yaml");
