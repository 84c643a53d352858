//! A validating pull parser over JSON text. It builds nothing: values come back as slices of the input.

use std::borrow::Cow;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("invalid JSON at byte {0}")]
    Syntax(usize),
    #[error("JSON is nested deeper than the limit of {0}")]
    TooDeep(usize),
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
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match self.byte() {
                Some(b' ' | b'\n' | b'\r' | b'\t') => self.at += 1,
                other => return other,
            }
        }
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
    #[inline]
    pub fn string(&mut self) -> Result<Cow<'a, str>, Error> {
        self.peek();
        let start = self.at;
        if self.skip_string()? {
            let quoted = self.text.get(start..self.at).unwrap_or_default();
            serde_json::from_str(quoted).map(Cow::Owned).map_err(|_| Error::Syntax(start))
        } else {
            self.text.get(start + 1..self.at - 1).map(Cow::Borrowed).ok_or(Error::Syntax(start))
        }
    }

    pub fn skip(&mut self) -> Result<(), Error> {
        match self.peek() {
            Some(b'{') => self.sequence(b'{', b'}', |reader| {
                reader.skip_string()?;
                reader.expect(b':')?;
                reader.skip_member()
            }),
            Some(b'[') => self.array(Self::skip_member),
            Some(b'"') => self.skip_string().map(drop),
            Some(b't') => self.literal("true"),
            Some(b'f') => self.literal("false"),
            Some(b'n') => self.literal("null"),
            _ => self.number(),
        }
    }

    /// Skips a value in which no object, at any depth, repeats a key.
    pub fn skip_unique(&mut self) -> Result<(), Error> {
        self.skip_unique_with(&mut Vec::with_capacity(16))
    }

    fn skip_unique_with(&mut self, keys: &mut Vec<Cow<'a, str>>) -> Result<(), Error> {
        match self.peek() {
            Some(b'{') => {
                let outer = keys.len();
                self.object(|reader, key| {
                    keys.push(key);
                    reader.skip_unique_with(keys)
                })?;
                let own = keys.get_mut(outer..).unwrap_or_default();
                own.sort_unstable();
                if let Some([key, _]) = own.array_windows().find(|[a, b]| a == b) {
                    return Err(Error::ambiguous(key));
                }
                keys.truncate(outer);
                Ok(())
            }
            Some(b'[') => self.array(|reader| reader.skip_unique_with(keys)),
            _ => self.skip(),
        }
    }

    /// Most members are strings: spare them the recursive call.
    #[inline(always)]
    fn skip_member(&mut self) -> Result<(), Error> {
        if self.peek() == Some(b'"') { self.skip_string().map(drop) } else { self.skip() }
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

    /// Returns whether the string holds an escape.
    #[inline(always)]
    fn skip_string(&mut self) -> Result<bool, Error> {
        self.expect(b'"')?;
        let mut escaped = false;
        loop {
            self.at += plain_run(self.rest());
            match self.byte() {
                Some(b'"') => {
                    self.at += 1;
                    return Ok(escaped);
                }
                Some(b'\\') => {
                    self.escape()?;
                    escaped = true;
                }
                _ => return Err(self.syntax()),
            }
        }
    }

    fn escape(&mut self) -> Result<(), Error> {
        self.at += match self.rest() {
            [_, b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
            [_, b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()) => 6,
            _ => return Err(self.syntax()),
        };
        Ok(())
    }

    fn number(&mut self) -> Result<(), Error> {
        self.eat(b"-");
        if !self.eat(b"0") {
            self.digits()?;
        }
        if self.eat(b".") {
            self.digits()?;
        }
        if self.eat(b"eE") {
            self.eat(b"+-");
            self.digits()?;
        }
        Ok(())
    }

    fn digits(&mut self) -> Result<(), Error> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count == 0 { Err(self.syntax()) } else { Ok(()) }
    }

    fn literal(&mut self, word: &str) -> Result<(), Error> {
        if !self.rest().starts_with(word.as_bytes()) {
            return Err(self.syntax());
        }
        self.at += word.len();
        Ok(())
    }

    #[inline]
    fn eat(&mut self, any_of: &[u8]) -> bool {
        let found = self.byte().is_some_and(|byte| any_of.contains(&byte));
        self.at += usize::from(found);
        found
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), Error> {
        if self.byte() != Some(byte) && self.peek() != Some(byte) {
            return Err(self.syntax());
        }
        self.at += 1;
        Ok(())
    }

    #[inline(always)]
    fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    #[inline(always)]
    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[cold]
    fn syntax(&self) -> Error {
        Error::Syntax(self.at)
    }
}

/// The number of bytes before the first quote, backslash or control character, found eight at a time.
#[inline(always)]
fn plain_run(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let found = (below(word, 0x20) | equal(word, b'"') | equal(word, b'\\')) & (ONES << 7);
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|&&byte| byte >= 0x20 && byte != b'"' && byte != b'\\').count()
}
