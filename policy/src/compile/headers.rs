//! Checks and resolves the headers that a route gives a backend: `headers`, `claimHeaders` and a credential's.

use mcpgate_crds::{Backend, BackendHeaders};

use super::{resolver::Resolver, urls};
use crate::{
    diagnostic::{Field, Report},
    headers::{is_forwarding, is_hop_by_hop, is_token_copy},
};

const MAX_VALUE_BYTES: usize = 4096;

/// Headers about a message's framing or content, which are the gateway's to set.
const RESERVED: &str = "accept accept-encoding content-encoding content-length content-type expect host last-event-id";

/// The name as every server reads it: without case, and with `-` for `_` as in CGI.
fn canonical(name: &str) -> String {
    name.to_ascii_lowercase().replace('_', "-")
}

pub(super) fn check(backend: &Backend, at: &Field, report: &mut Report<'_>) {
    let credential = backend.credentials.iter().flat_map(|credentials| &credentials.header);
    let mut taken = vec!["authorization".to_owned()];
    taken.extend(credential.map(|header| header.name.to_ascii_lowercase()));
    for (header, claim) in &backend.claim_headers {
        let at = at.key("claimHeaders").key(header);
        report.check(&at, check_name(header));
        if taken.contains(&header.to_ascii_lowercase()) {
            report.invalid(&at, "this header carries credentials or another claim");
        }
        if claim.is_empty() {
            report.invalid(&at, "must name a claim");
        }
        taken.push(header.to_ascii_lowercase());
    }
    let Some(BackendHeaders { set, forward }) = &backend.headers else { return };
    let mut taken: Vec<String> = taken.iter().map(|name| canonical(name)).collect();
    for (name, value) in set {
        let checked = check_listed(name, &taken, |name| name == "host").and_then(|()| check_value(name, value));
        report.check(&at.key("headers").key("set").key(name), checked);
        taken.push(canonical(name));
    }
    report.check_each(&at.key("headers").key("forward"), forward.iter().flatten(), |name| {
        check_listed(name, &taken, is_token_copy)
    });
}

pub(super) fn check_name(name: &str) -> Result<(), String> {
    let is_token = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if name.is_empty() || name.len() > 256 || !is_token {
        Err("is not a header name".into())
    } else if is_reserved(&name.to_ascii_lowercase()) {
        Err(format!("`{name}` belongs to HTTP or MCP and cannot be set"))
    } else {
        Ok(())
    }
}

fn is_reserved(name: &str) -> bool {
    name.starts_with("mcp-") || is_hop_by_hop(name) || RESERVED.split(' ').any(|reserved| reserved == name)
}

/// Checks an entry of `set` or `forward`. `exempt` names the reserved headers that this list may hold.
fn check_listed(name: &str, taken: &[String], exempt: fn(&str) -> bool) -> Result<(), String> {
    let plain = canonical(name);
    if plain == "authorization" || plain == "cookie" {
        Err(format!("`{name}` carries credentials; give them under credentials"))
    } else if taken.contains(&plain) {
        Err(format!("the route sets `{name}` elsewhere"))
    } else if name.eq_ignore_ascii_case(&plain) && (exempt(&plain) || plain == "accept") {
        Ok(())
    } else if is_forwarding(&plain) || is_reserved(&plain) {
        Err(format!("`{name}` belongs to HTTP, MCP or proxies, and can be neither set nor forwarded"))
    } else {
        check_name(name)
    }
}

/// Messages do not quote the value, which may be a secret.
fn check_value(name: &str, value: &str) -> Result<(), String> {
    let is_authority = || {
        value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:[]".contains(&byte))
            && urls::parse(&format!("http://{value}")).is_ok()
    };
    if !value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) || value.trim() != value {
        Err("must be printable ASCII on one line, without spaces at its ends".into())
    } else if value.len() > MAX_VALUE_BYTES {
        Err(format!("is limited to {MAX_VALUE_BYTES} bytes"))
    } else if name.eq_ignore_ascii_case("host") && !is_authority() {
        Err("must be a host, with or without a port".into())
    } else {
        Ok(())
    }
}

/// Whether `headers.forward` names a header in which a login proxy repeats the caller's token.
pub(super) fn forwards_token(backend: &Backend) -> bool {
    let mut forwarded = backend.headers.iter().flat_map(|headers| headers.forward.iter().flatten());
    forwarded.any(|name| is_token_copy(&canonical(name)))
}

/// `dials_pods` says that the backend is a Service of the route's namespace, dialled by its endpoints.
pub(super) fn resolve(
    backend: &Backend,
    dials_pods: bool,
    at: &Field,
    resolver: &mut Resolver<'_>,
) -> Option<BackendHeaders> {
    let BackendHeaders { set, forward } = backend.headers.clone().unwrap_or_default();
    // At a shared address, Host chooses the server, and so would lead around allowedHosts.
    if let Some(name) = set.keys().find(|name| name.eq_ignore_ascii_case("host"))
        && resolver.tenant_install().is_some()
        && !dials_pods
    {
        let complaint = "may be set only for a `service` of this namespace that is not an ExternalName";
        resolver.report.invalid(&at.key("headers").key("set").key(name), complaint);
        return None;
    }
    Some(BackendHeaders {
        set: set.into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect(),
        forward: forward.map(|names| names.iter().map(|name| name.to_ascii_lowercase()).collect()),
    })
}
