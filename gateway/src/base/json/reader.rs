//! A validating pull parser over JSON text. It builds nothing: values come back as slices of the input.

use std::{borrow::Cow, hash::BuildHasher};

use foldhash::fast::RandomState;

use super::scan::{self, Stop};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("invalid JSON at byte {0}")]
    Syntax(usize),
    #[error("JSON is nested deeper than the limit of {0}")]
    TooDeep(usize),
    #[error("an object or an array has more entries than the limit of {0}")]
    TooMany(usize),
    #[error("the key {0:?} is repeated or written in another case")]
    Ambiguous(String),
    #[error("expected a JSON {0}")]
    Expected(&'static str),
}

impl Error {
    pub fn ambiguous(key: &str) -> Self {
        Self::Ambiguous(key.chars().take(64).collect())
    }
}

pub struct Reader<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    max_depth: usize,
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str, max_depth: usize) -> Self {
        Self { text, at: 0, depth: 0, max_depth }
    }

    /// The first byte of the next token.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<u8> {
        let (at, byte) = scan::token(self.bytes(), self.at);
        self.at = at;
        byte
    }

    /// The text that has not been read.
    pub fn rest(&self) -> &'a str {
        self.text.get(self.at..).unwrap_or_default()
    }

    /// Passes over text that is known to be one valid value.
    pub fn advance(&mut self, bytes: usize) {
        self.at += bytes;
    }

    /// The levels of nesting that are still allowed here.
    pub fn room(&self) -> usize {
        self.max_depth - self.depth
    }

    /// Fails unless only whitespace is left.
    pub fn finish(mut self) -> Result<(), Error> {
        self.peek().map_or(Ok(()), |_| Err(self.syntax()))
    }

    /// Runs `read`, and returns the text that it consumed.
    #[inline]
    pub fn span(&mut self, read: impl FnOnce(&mut Self) -> Result<(), Error>) -> Result<&'a str, Error> {
        self.peek();
        let start = self.at;
        read(self)?;
        self.text.get(start..self.at).ok_or(Error::Syntax(start))
    }

    /// The text of the next value.
    #[inline]
    pub fn value(&mut self) -> Result<&'a str, Error> {
        self.span(Self::skip)
    }

    /// Reads an object. `member` must consume the value of each key.
    #[inline]
    pub fn object(
        &mut self,
        mut member: impl FnMut(&mut Self, Cow<'a, str>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.sequence(b'{', b'}', |reader| {
            let key = reader.string()?;
            reader.expect(b':')?;
            member(reader, key)
        })
    }

    /// Reads an array. `element` must consume one value.
    #[inline]
    pub fn array(&mut self, element: impl FnMut(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        self.sequence(b'[', b']', element)
    }

    /// Reads a string. An unpaired surrogate is an error, because languages decode it differently.
    #[inline(always)]
    pub fn string(&mut self) -> Result<Cow<'a, str>, Error> {
        self.expect(b'"')?;
        let start = self.at - 1;
        let (end, escaped) = scan::string(self.bytes(), self.at).map_err(Error::Syntax)?;
        self.at = end;
        if escaped {
            let quoted = self.text.get(start..self.at).unwrap_or_default();
            serde_json::from_str(quoted).map(Cow::Owned).map_err(|_| Error::Syntax(start))
        } else {
            self.text.get(start + 1..self.at - 1).map(Cow::Borrowed).ok_or(Error::Syntax(start))
        }
    }

    #[inline]
    pub fn skip(&mut self) -> Result<(), Error> {
        self.at = scan::value(self.bytes(), self.at, self.room()).map_err(|stop| match stop {
            Stop::At(at) => Error::Syntax(at),
            Stop::TooDeep => Error::TooDeep(self.max_depth),
        })?;
        Ok(())
    }

    /// Skips a value in which no object, at any depth, repeats a key.
    pub fn skip_unique(&mut self) -> Result<(), Error> {
        self.skip_unique_with(&RandomState::default(), &mut Vec::with_capacity(16))
    }

    /// `keys` has a hash of each key of the objects that are open. That takes a third of the memory of the keys' slices.
    fn skip_unique_with(&mut self, hasher: &RandomState, keys: &mut Vec<u64>) -> Result<(), Error> {
        match self.peek() {
            Some(b'{') => {
                let (outer, start) = (keys.len(), self.rest());
                self.object(|reader, key| {
                    keys.push(hasher.hash_one(&*key));
                    reader.skip_unique_with(hasher, keys)
                })?;
                let own = keys.get_mut(outer..).unwrap_or_default();
                own.sort_unstable();
                for [hash, _] in own.array_windows().filter(|[a, b]| a == b) {
                    Self::new(start, self.max_depth).compare_keys(|key| hasher.hash_one(key) == *hash)?;
                }
                keys.truncate(outer);
                Ok(())
            }
            Some(b'[') => self.array(|reader| reader.skip_unique_with(hasher, keys)),
            _ => self.skip(),
        }
    }

    /// Fails if the next object repeats one of the suspected keys.
    #[cold]
    fn compare_keys(&mut self, is_suspect: impl Fn(&str) -> bool) -> Result<(), Error> {
        let mut seen = Vec::new();
        self.object(|reader, key| {
            if seen.contains(&key) {
                return Err(Error::ambiguous(&key));
            }
            seen.extend(is_suspect(&key).then_some(key));
            reader.skip()
        })
    }

    #[inline(always)]
    fn sequence(
        &mut self,
        open: u8,
        close: u8,
        mut each: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.expect(open)?;
        self.depth += 1;
        if self.depth > self.max_depth {
            return Err(Error::TooDeep(self.max_depth));
        }
        if self.peek() != Some(close) {
            each(self)?;
            while self.peek() == Some(b',') {
                self.at += 1;
                each(self)?;
            }
        }
        self.depth -= 1;
        self.expect(close)
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), Error> {
        if self.peek() != Some(byte) {
            return Err(self.syntax());
        }
        self.at += 1;
        Ok(())
    }

    #[inline(always)]
    fn bytes(&self) -> &'a [u8] {
        self.text.as_bytes()
    }

    #[cold]
    fn syntax(&self) -> Error {
        Error::Syntax(self.at)
    }
}
