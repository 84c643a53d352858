//! The entries of a rule's `subjects`.

use super::index;
use crate::{diagnostic::did_you_mean, pattern::Pattern};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Facet {
    User,
    Group,
    Role,
    Client,
}

const FACETS: [(&str, Facet); 4] =
    [("user", Facet::User), ("group", Facet::Group), ("role", Facet::Role), ("client", Facet::Client)];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Subject {
    Anyone,
    Named(Facet, Pattern),
}

impl Subject {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text == "*" {
            return Ok(Self::Anyone);
        }
        let (prefix, name) = text.split_once(':').unwrap_or((text, ""));
        match FACETS.iter().find(|(known, _)| *known == prefix) {
            Some(_) if name.is_empty() => Err(format!("`{text}` names no one; write `{prefix}:*` to match any")),
            Some((_, facet)) => Ok(Self::Named(*facet, Pattern::unbroken(name)?)),
            None => Err(format!(
                "`{text}` is neither `*` nor starts with user:, group:, role: or client:{}",
                did_you_mean(prefix, FACETS.map(|(known, _)| known))
            )),
        }
    }

    pub(super) fn work(&self) -> usize {
        match self {
            Self::Anyone => 0,
            Self::Named(_, pattern) => pattern.work(),
        }
    }

    /// Its entry in an index of subjects, if it names exactly one user, group or client.
    pub(super) fn key(&self) -> Option<u64> {
        match self {
            Self::Anyone | Self::Named(Facet::Role, _) => None,
            Self::Named(facet, pattern) => Some(key(*facet, pattern.literal()?)),
        }
    }
}

pub(crate) fn key(facet: Facet, name: &[u8]) -> u64 {
    index::hash(facet as u8, name)
}
