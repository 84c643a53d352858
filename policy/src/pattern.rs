//! Glob patterns for names, URIs and subjects. Matching takes time proportional to text times pattern at worst.

use crate::{Kind, uri};

const MAX_LENGTH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Token {
    Byte(u8),
    /// Any run of bytes but this one.
    Until(u8),
    Any,
}

/// Literal text, then a part that starts and ends with a wildcard, then literal text again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    prefix: Box<[u8]>,
    middle: Box<[Token]>,
    suffix: Box<[u8]>,
    /// A URI's authority must match this by itself, or `https://*.example.com/` would grant `https://a.b#.example.com/`.
    authority: Option<Box<Self>>,
}

impl Pattern {
    /// A pattern of tool names, prompt names or URIs.
    pub fn new(kind: Kind, text: &str) -> Result<Self, String> {
        match kind {
            _ if text == "*" => Self::unbroken(text),
            Kind::Tool | Kind::Prompt => Self::parse(text, Token::Until(b'.')),
            Kind::Resource => {
                let normal = uri::normalize(text).ok_or("a URI pattern cannot hold `..` or control characters")?;
                let authority = uri::authority_pattern(&normal).map(|it| Self::parse(it, Token::Until(b'@')));
                let authority = authority.transpose()?.map(Box::new);
                Ok(Self { authority, ..Self::parse(&normal, Token::Until(b'/'))? })
            }
        }
    }

    /// A pattern whose `*` stops at nothing.
    pub fn unbroken(text: &str) -> Result<Self, String> {
        Self::parse(text, Token::Any)
    }

    fn parse(text: &str, star: Token) -> Result<Self, String> {
        if text.is_empty() {
            return Err("an empty pattern matches nothing; write `*` to match everything".into());
        }
        if text.trim() != text {
            return Err("a pattern must not start or end with a space".into());
        }
        if text.len() > MAX_LENGTH {
            return Err(format!("a pattern is limited to {MAX_LENGTH} bytes"));
        }
        let (prefix, rest) = text.split_at(text.find('*').unwrap_or(text.len()));
        let (middle, suffix) = rest.split_at(rest.rfind('*').map_or(0, |last| last + 1));
        let middle = middle.as_bytes().chunk_by(|a, b| *a == b'*' && *b == b'*').map(|run| match run {
            [b'*'] => star,
            [byte] => Token::Byte(*byte),
            _ => Token::Any,
        });
        Ok(Self {
            prefix: prefix.as_bytes().into(),
            middle: middle.collect(),
            suffix: suffix.as_bytes().into(),
            authority: None,
        })
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// What every match of a pattern with a wildcard ends with.
    pub fn suffix(&self) -> &[u8] {
        &self.suffix
    }

    /// The only text that matches, if there is no wildcard.
    pub fn literal(&self) -> Option<&[u8]> {
        self.middle.is_empty().then_some(&self.prefix)
    }

    /// The same as text.
    pub fn literal_text(&self) -> Option<&str> {
        str::from_utf8(self.literal()?).ok()
    }

    /// What a match costs for every 32 bytes of text, in comparisons of a byte.
    pub fn work(&self) -> usize {
        let own = if self.middle.len() > 1 { 32 * self.middle.len() } else { 1 };
        own + self.authority.as_ref().map_or(0, |authority| authority.work())
    }

    /// Whether this plainly matches all that `other` does. It may miss cases with several wildcards.
    pub fn covers(&self, other: &Self) -> bool {
        if let Some(text) = other.literal() {
            return str::from_utf8(text).is_ok_and(|text| self.matches(text));
        }
        let holds_hosts = |wide: &Self| other.authority.as_ref().is_some_and(|narrow| wide.covers(narrow));
        if !self.authority.as_deref().is_none_or(holds_hosts) {
            return false;
        }
        let front = other.prefix.strip_prefix(&*self.prefix);
        let Some((front, back)) = front.zip(other.suffix.strip_suffix(&*self.suffix)) else { return false };
        match *self.middle {
            [Token::Any] => true,
            [Token::Until(stop)] => {
                let stays = |token: &Token| *token != Token::Any && *token != Token::Byte(stop);
                !front.contains(&stop) && !back.contains(&stop) && other.middle.iter().all(stays)
            }
            _ => self == other,
        }
    }

    pub fn matches(&self, text: &str) -> bool {
        self.run(text.as_bytes(), |a, b| a == b)
            && self.authority.as_ref().is_none_or(|authority| authority.matches(uri::authority(text)))
    }

    pub fn matches_ignoring_case(&self, text: &str) -> bool {
        self.run(text.as_bytes(), <[u8]>::eq_ignore_ascii_case)
    }

    fn run(&self, text: &[u8], same: impl Fn(&[u8], &[u8]) -> bool) -> bool {
        let Some((start, rest)) = text.split_at_checked(self.prefix.len()) else { return false };
        let Some(length) = rest.len().checked_sub(self.suffix.len()) else { return false };
        let (middle, end) = rest.split_at(length);
        // Comparing empty slices is not free: on some processors it takes as long as the rest of a decision.
        let differs = |text: &[u8], wanted: &[u8]| !wanted.is_empty() && !same(text, wanted);
        if differs(start, &self.prefix) || differs(end, &self.suffix) {
            return false;
        }
        match *self.middle {
            [] => middle.is_empty(),
            [Token::Any] => true,
            [Token::Until(stop)] => !middle.contains(&stop),
            _ => self.simulate(middle, same),
        }
    }

    /// Follows every way through the middle at once. A token's flag says that the text read so far matches the
    /// tokens up to and including it.
    fn simulate(&self, text: &[u8], same: impl Fn(&[u8], &[u8]) -> bool) -> bool {
        let mut flags = [false; MAX_LENGTH];
        let Some(flags) = flags.get_mut(..self.middle.len()) else { return false };
        // The first token is a wildcard, which matches the empty text, and the second is never one.
        flags.iter_mut().take(1).for_each(|flag| *flag = true);
        for byte in text {
            let (mut left_before, mut left_now) = (false, false);
            for (token, flag) in self.middle.iter().zip(flags.iter_mut()) {
                let now = match token {
                    Token::Byte(wanted) => left_before && same(&[*wanted], &[*byte]),
                    Token::Until(stop) => left_now || (*flag && byte != stop),
                    Token::Any => left_now || *flag,
                };
                (left_before, left_now, *flag) = (*flag, now, now);
            }
        }
        flags.last() == Some(&true)
    }
}

/// Whether one pattern plainly matches all that another does. It may miss cases with several wildcards.
pub fn pattern_covers(kind: Kind, wide: &str, narrow: &str) -> bool {
    Pattern::new(kind, wide).is_ok_and(|wide| Pattern::new(kind, narrow).is_ok_and(|narrow| wide.covers(&narrow)))
}

/// The patterns of one list.
#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns(Vec<Pattern>);

impl Patterns {
    pub fn new(kind: Kind, texts: &[String]) -> Result<Self, String> {
        texts.iter().map(|text| Pattern::new(kind, text)).collect::<Result<_, _>>().map(Self)
    }

    /// For a list that takes access away: a URI pattern also stands for its lenient spellings.
    pub fn generous(kind: Kind, texts: &[String]) -> Result<Self, String> {
        let mut patterns = Self::new(kind, texts)?;
        for text in texts.iter().filter(|_| kind == Kind::Resource) {
            let own = Pattern::new(kind, text)?;
            let spellings = uri::lenient_patterns(text).into_iter().filter_map(|text| Pattern::new(kind, &text).ok());
            let mut others = Vec::new();
            for other in spellings {
                if other != own && !others.contains(&other) {
                    others.push(other);
                }
            }
            patterns.0.extend(others);
        }
        Ok(patterns)
    }

    pub fn work(&self) -> usize {
        self.0.iter().map(Pattern::work).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Pattern> {
        self.0.iter()
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| pattern.matches(name))
    }

    /// Whether any of an item's names matches, whatever its ASCII case.
    pub fn matches_generously<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> bool {
        names.into_iter().any(|name| self.0.iter().any(|pattern| pattern.matches_ignoring_case(name)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_covers_only_hosts_that_it_matches() {
        assert!(pattern_covers(Kind::Resource, "db://app-*/t", "db://app-x*/t"));
        assert!(!pattern_covers(Kind::Resource, "db://app-*/t", "db://app-*@prod/t"));
    }

    #[test]
    fn a_star_stops_at_the_separator_of_its_kind() {
        for (kind, pattern, text, expected) in [
            (Kind::Tool, "*", "a.b.c", true),
            (Kind::Tool, "github.*", "github.create_issue", true),
            (Kind::Tool, "github.*", "github.admin.delete", false),
            (Kind::Tool, "github.**", "github.admin.delete", true),
            (Kind::Tool, "*.delete_*", "stripe.delete_customer", true),
            (Kind::Tool, "*.delete_*", "github.admin.delete_x", false),
            (Kind::Tool, "files*", "files/read", true),
            (Kind::Tool, "ab*ba", "aba", false),
            (Kind::Tool, "echo", "Echo", false),
            (Kind::Resource, "*", "file:///a/b", true),
            (Kind::Resource, "file:///pub/*", "file:///pub/a.txt", true),
            (Kind::Resource, "file:///pub/*", "file:///pub/a/b", false),
            (Kind::Resource, "https://*.ex.com/**", "https://a.ex.com/b?c#d", true),
            (Kind::Resource, "https://*.ex.com/**", "https://evil.com#.ex.com/a", false),
            (Kind::Resource, "https://*.ex.com/**", "https://evil.com?.ex.com/a", false),
            (Kind::Resource, "https://*.ex.com:*/**", "https://evil.com\\.ex.com:1/a", false),
            (Kind::Resource, "http://localhost:*/**", "http://localhost:1@other.test/x", false),
            (Kind::Resource, "users://*/profile", "users://a@b.example/profile", true),
            (Kind::Resource, "users://*@b.example/profile", "users://a@b.example/profile", true),
            (Kind::Resource, "db://*", "db://users?limit=1", true),
            (Kind::Resource, "file://**.md", "file:///a/b.md", true),
            (Kind::Resource, "FILE:///%70ub/**", "file:///pub/a/b", true),
        ] {
            assert_eq!(Pattern::new(kind, pattern).unwrap().matches(text), expected, "{pattern} on {text}");
        }
    }
}
