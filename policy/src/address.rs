//! FastMCP's second address for an app's tool: twelve hex digits and `_` before its name, perhaps after `__`.

/// The tool that a name is such an address of.
pub fn name_behind(name: &str) -> Option<&str> {
    let (hash, rest) = name.strip_prefix("__").unwrap_or(name).split_at_checked(12)?;
    rest.strip_prefix('_').filter(|behind| !behind.is_empty() && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// The same, for a name that may have passed through several servers which each gave it an address.
pub fn names_behind(name: &str) -> impl Iterator<Item = &str> {
    const MAX_LAYERS: usize = 4;
    std::iter::successors(name_behind(name), |name| name_behind(name)).take(MAX_LAYERS)
}
