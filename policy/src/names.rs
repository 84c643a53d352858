//! The names of one item: the one that the client sees, and the others that a backend may take it for.
//!
//! An allow matches only the first. A deny tries them all, and an allow's exceptions try the lenient ones.

use std::borrow::Cow;

use crate::{Kind, Reason, uri};

const HASH_LENGTH: usize = 12;
/// A name behind more hashes than this is refused.
const MAX_HASHES: usize = 4;

#[derive(Default)]
pub(crate) struct Names<'a> {
    seen: Cow<'a, str>,
    /// Absent for a URI, which has no prefix.
    own: Option<&'a str>,
    lenient: Vec<String>,
    /// The lenient names with the backend's prefix, if it has one.
    prefixed: Vec<String>,
}

impl<'a> Names<'a> {
    pub fn new(kind: Kind, seen: &'a str, own: &'a str) -> Result<Self, Reason> {
        if kind == Kind::Resource {
            let normal = uri::normalize(seen).ok_or(Reason::UnsafeUri)?;
            return Ok(Self { lenient: uri::other_readings(seen, &normal), seen: normal, ..Self::default() });
        }
        let mut names = Self { seen: seen.into(), own: Some(own), ..Self::default() };
        for name in names_behind(own).take_while(|_| kind == Kind::Tool) {
            if names.lenient.len() == MAX_HASHES {
                return Err(Reason::TooCostly);
            }
            let prefix = seen.strip_suffix(own).filter(|prefix| !prefix.is_empty());
            names.prefixed.extend(prefix.map(|prefix| format!("{prefix}{name}")));
            names.lenient.push(name.to_owned());
        }
        Ok(names)
    }

    /// The name that the client sees. A URI is in normal form.
    pub fn seen(&self) -> &str {
        &self.seen
    }

    /// The name without the backend's prefix.
    pub fn own(&self) -> &str {
        self.own.unwrap_or(&self.seen)
    }

    /// What the backend may take [`own`](Self::own) for.
    pub fn lenient(&self) -> &[String] {
        &self.lenient
    }

    /// The lenient names, with and without the backend's prefix.
    pub fn all_lenient(&self) -> impl Iterator<Item = &str> {
        self.lenient.iter().chain(&self.prefixed).map(String::as_str)
    }

    /// The names behind a tool's hashes, as a client would see them.
    pub fn behind_hashes(&self) -> &[String] {
        match self.own {
            None => &[],
            Some(_) if self.prefixed.is_empty() => &self.lenient,
            Some(_) => &self.prefixed,
        }
    }

    /// Every name but the one that the client sees.
    pub fn aliases(&self) -> impl Iterator<Item = &str> {
        self.all_lenient().chain(self.own.filter(|own| *own != self.seen()))
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        [self.seen()].into_iter().chain(self.aliases())
    }
}

/// The tool name behind FastMCP's second address for an app's tool, `<12 hex digits>_name` or the same after `__`.
pub fn name_behind(name: &str) -> Option<&str> {
    let (hash, rest) = name.strip_prefix("__").unwrap_or(name).split_at_checked(HASH_LENGTH)?;
    rest.strip_prefix('_').filter(|rest| !rest.is_empty() && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// The name behind each of a tool's hashes. A proxy in front of the server may have added one.
pub fn names_behind(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(name_behind(name), |name| name_behind(name)).take(MAX_HASHES + 1)
}
