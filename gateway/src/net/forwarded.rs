//! The caller's address behind trusted proxies.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::HeaderMap;

use crate::base::{Network, may_warn, refusal::Refusal};

/// The last address in `X-Forwarded-For` that is not a trusted proxy's, if the peer is one. Entries before it are the
/// caller's own words, and are never read. If all are trusted, it is the first.
///
/// An unreadable entry is refused. Skipping it would believe the caller, and taking the proxy's address would let the
/// caller pass a rule for the inner network.
pub fn source(peer: IpAddr, headers: &HeaderMap, trusted: &[Network]) -> Result<IpAddr, Refusal> {
    let is_trusted = |address| trusted.iter().any(|network| network.contains(address));
    if !is_trusted(peer) {
        return Ok(peer);
    }
    let mut source = peer;
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    for entry in lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')) {
        source = address(entry).ok_or_else(|| unreadable(source))?;
        if !is_trusted(source) {
            break;
        }
    }
    Ok(source)
}

/// An address with or without a port.
fn address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry.trim_ascii()).ok()?;
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    let in_brackets = || text.strip_prefix('[')?.strip_suffix(']')?.parse::<Ipv6Addr>().ok().map(IpAddr::V6);
    text.parse::<IpAddr>().ok().or_else(with_port).or_else(in_brackets).map(|address| address.to_canonical())
}

fn unreadable(proxy: IpAddr) -> Refusal {
    if may_warn() {
        tracing::warn!(%proxy, "refused a request: a trusted proxy's entry in X-Forwarded-For is not an IP address");
    }
    Refusal::invalid("X-Forwarded-For has an entry that is not an IP address")
}
