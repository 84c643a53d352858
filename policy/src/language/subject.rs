//! The entries of a rule's `subjects`.

use crate::{
    caller::{Facet, with_other_slash},
    diagnostic::did_you_mean,
    pattern::Pattern,
};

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

    /// For a `group:` subject, the same group with a leading slash added or removed. A deny matches both.
    pub(super) fn with_other_slash(text: &str) -> Option<Self> {
        let pattern = Pattern::unbroken(&with_other_slash(text.strip_prefix("group:")?)).ok()?;
        Some(Self::Named(Facet::Group, pattern))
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
            Self::Named(facet, pattern) => Some(facet.index_key(pattern.literal()?)),
        }
    }
}
