//! Redirect URIs: which are safe, and when two are the same.

use url::Url;

use crate::failure::Failure;

const MAX_BYTES: usize = 512;
const LOOPBACK: [&str; 3] = ["http://127.0.0.1", "http://[::1]", "http://localhost"];
/// The schemes of editors that are MCP clients. It is a closed list, because other schemes run scripts, or hand the
/// URL to a program that fetches it.
const APP_SCHEMES: [&str; 3] = ["cursor", "vscode", "vscode-insiders"];

/// A redirect URI that is safe to send a browser to.
pub struct Redirect {
    pub uri: String,
    /// What the consent page shows and `redirectHosts` lists: the host, with the scheme before it for an editor's.
    pub host: String,
    kind: Kind,
}

#[derive(PartialEq)]
enum Kind {
    Web,
    Loopback,
    App,
}

impl Redirect {
    pub fn parse(uri: &str) -> Result<Self, Failure> {
        let is_plain = uri.len() <= MAX_BYTES && uri.bytes().all(|it| it.is_ascii_graphic() && !b"\\#".contains(&it));
        let url = Url::parse(uri).ok().filter(|url| is_plain && url.username().is_empty() && url.password().is_none());
        let parsed = url.and_then(|url| {
            // A browser reads `https:path` as relative to our page, while the parser finds a host in it.
            let (scheme, host) = (uri.split_once("://")?.0, url.host_str().filter(|host| !host.is_empty())?);
            let (host, kind) = match scheme {
                "https" => (host.into(), Kind::Web),
                "http" if split_loopback(uri).is_some() => (host.into(), Kind::Loopback),
                _ if APP_SCHEMES.contains(&scheme) => (format!("{scheme}://{host}"), Kind::App),
                _ => return None,
            };
            let is_ours = |name: &str| ["code", "error", "iss", "state"].contains(&name);
            (!url.query_pairs().any(|(name, _)| is_ours(&name))).then(|| Self { uri: uri.into(), host, kind })
        });
        parsed.ok_or_else(|| {
            invalid(format!(
                "A redirect URI must be https, or http on loopback. It must have at most {MAX_BYTES} ASCII characters, \
                 and no user name, fragment or OAuth response parameter."
            ))
        })
    }

    pub fn is_local(&self) -> bool {
        self.kind != Kind::Web
    }

    /// Applies the McpJwtAuth's `redirectHosts`.
    pub fn check_host(&self, allowed: Option<&[String]>) -> Result<(), Failure> {
        let is_listed = |hosts: &[String]| hosts.iter().any(|host| host.eq_ignore_ascii_case(&self.host));
        match self.kind == Kind::Loopback || allowed.is_none_or(is_listed) {
            true => Ok(()),
            false => Err(invalid("This gateway does not allow the application: its host is not in redirectHosts.")
                .cause(format!("the host is {}", self.host))),
        }
    }
}

/// Compares as exact strings, except for the port on loopback, which a program picks when it starts (RFC 8252, 7.3).
pub fn matches(registered: &str, requested: &str) -> bool {
    registered == requested || split_loopback(registered).is_some_and(|parts| split_loopback(requested) == Some(parts))
}

/// What comes before the port of a loopback URI, and what comes after it.
fn split_loopback(uri: &str) -> Option<(&str, &str)> {
    let (start, rest) = LOOPBACK.iter().find_map(|start| Some((*start, uri.strip_prefix(start)?)))?;
    let rest = rest.strip_prefix(':').map_or(rest, |port| port.trim_start_matches(|c: char| c.is_ascii_digit()));
    (rest.is_empty() || rest.starts_with(['/', '?'])).then_some((start, rest))
}

pub fn invalid(message: impl Into<String>) -> Failure {
    Failure::new("invalid_redirect_uri", message)
}
