//! The entries of a rule's `subjects`.

use super::{
    formula::{Fault, Truth},
    roles::HeldRoles,
};
use crate::{
    Caller,
    caller::{Facet, with_other_slash},
    config::Effect,
    diagnostic::did_you_mean,
    name_set::NameSet,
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
    fn with_other_slash(text: &str) -> Option<Self> {
        let pattern = Pattern::unbroken(&with_other_slash(text.strip_prefix("group:")?)).ok()?;
        Some(Self::Named(Facet::Group, pattern))
    }
}

/// All the subjects of one rule.
pub(super) struct Subjects {
    effect: Effect,
    anyone: bool,
    named: Vec<Named>,
}

/// The subjects of one facet. Literal names are looked up, so a rule may have any number of them.
struct Named {
    facet: Facet,
    literals: NameSet,
    patterns: Vec<Pattern>,
}

impl Subjects {
    pub fn new(texts: &[String], effect: Effect) -> Result<Self, String> {
        let mut subjects: Vec<_> = texts.iter().map(|text| Subject::parse(text)).collect::<Result<_, _>>()?;
        if effect == Effect::Deny {
            subjects.extend(texts.iter().filter_map(|text| Subject::with_other_slash(text)));
        }
        let named = FACETS.iter().filter_map(|&(_, facet)| {
            let all = subjects.iter().filter_map(|subject| match subject {
                Subject::Named(own, pattern) if *own == facet => Some(pattern),
                _ => None,
            });
            all.clone().next()?;
            let literals = all.clone().filter_map(Pattern::literal_text).map(Box::from).collect();
            Some(Named { facet, literals, patterns: all.filter(|it| it.literal().is_none()).cloned().collect() })
        });
        Ok(Self { effect, anyone: subjects.contains(&Subject::Anyone), named: named.collect() })
    }

    /// The [`work`](Pattern::work) of the subjects that have a wildcard.
    pub fn work(&self) -> usize {
        self.named.iter().flat_map(|named| &named.patterns).map(Pattern::work).sum()
    }

    /// The entries in an index of subjects, if each subject names exactly one user, group or client.
    pub fn keys(&self) -> Option<Vec<u64>> {
        let is_literal = |named: &Named| named.facet != Facet::Role && named.patterns.is_empty();
        let keys = self.named.iter().flat_map(|it| it.literals.iter().map(|name| it.facet.index_key(name.as_bytes())));
        (!self.anyone && self.named.iter().all(is_literal)).then(|| keys.collect())
    }

    /// Whether the caller is one of the subjects.
    pub fn include(&self, caller: &Caller, roles: &HeldRoles<'_>) -> Truth {
        if self.anyone {
            return true.into();
        }
        let mut unmatched = Truth::from(false);
        for named in &self.named {
            let (matches, is_partial) = match named.facet {
                Facet::Role => {
                    (roles.get(self.effect).map(|held| named.matches(held, self.effect)), roles.may_miss_some())
                }
                facet => (
                    caller.name_set(facet).map(|names| named.matches(names, self.effect)),
                    facet == Facet::Group && caller.has_unread_groups,
                ),
            };
            match matches {
                Some(true) => return true.into(),
                Some(false) if !is_partial => {}
                _ => unmatched = Fault::Withheld.into(),
            }
        }
        unmatched
    }
}

impl Named {
    fn matches(&self, names: &NameSet<impl AsRef<str>>, effect: Effect) -> bool {
        let fits = if effect == Effect::Deny { Pattern::matches_ignoring_case } else { Pattern::matches };
        self.literals.intersects(names, effect == Effect::Deny)
            || self.patterns.iter().any(|it| names.starting_with(it.prefix()).any(|name| fits(it, name)))
    }
}
