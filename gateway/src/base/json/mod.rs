//! Reading and editing JSON as text, so that whatever the gateway does not change stays byte for byte.

mod edits;
mod reader;
mod scan;

use std::borrow::Cow;

pub use edits::Edits;
pub use reader::{Error, Reader};

/// The highest nesting limit that may be set. It keeps the parser's recursion far inside a worker's stack.
pub const MAX_DEPTH: usize = 512;
/// The most keys of an [`Object`], and the most [strings](Object::strings) of an array. Values that the gateway only
/// passes over, such as arguments and results' contents, have no such limit.
pub const MAX_ENTRIES: usize = 1000;

/// One level of an object: its keys, and the text of their values.
#[derive(Debug, Default)]
pub struct Object<'a> {
    pub text: &'a str,
    pub members: Vec<(Cow<'a, str>, &'a str)>,
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        let mut reader = Reader::new(text, MAX_DEPTH);
        let object = Self::read(&mut reader, |reader, _| reader.skip())?;
        reader.finish()?;
        Ok(object)
    }

    /// Reads the next value as an object. `consume` must consume the value of each key.
    pub fn read(
        reader: &mut Reader<'a>,
        mut consume: impl FnMut(&mut Reader<'a>, &str) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        if reader.peek() != Some(b'{') {
            return Err(Error::Expected("object"));
        }
        let mut members = Vec::new();
        let text = reader.span(|reader| {
            reader.object(|reader, key| {
                let value = reader.span(|reader| consume(reader, &key))?;
                push(&mut members, (key, value))
            })
        })?;
        Ok(Self { text, members })
    }

    /// The value of a key. It is an error if another parser could find a different one.
    pub fn get(&self, name: &str) -> Result<Option<&'a str>, Error> {
        let mut found = None;
        for (key, value) in self.members.iter().filter(|(key, _)| same_key(key, name)) {
            if key != name || found.replace(*value).is_some() {
                return Err(Error::ambiguous(key));
            }
        }
        Ok(found)
    }

    /// Like [`get`](Self::get), with `null` as good as absent.
    pub fn present(&self, name: &str) -> Result<Option<&'a str>, Error> {
        Ok(self.get(name)?.filter(|value| *value != "null"))
    }

    /// The object under a key; an empty one if there is none.
    pub fn object(&self, name: &str) -> Result<Self, Error> {
        self.present(name)?.map_or_else(|| Ok(Self::default()), Self::parse)
    }

    pub fn string(&self, name: &str) -> Result<Option<Text<'a>>, Error> {
        self.present(name)?.map(Text::parse).transpose()
    }

    /// The strings of the array under a key.
    pub fn strings(&self, name: &str) -> Result<Vec<Text<'a>>, Error> {
        let Some(array) = self.present(name)? else { return Ok(Vec::new()) };
        if !array.starts_with('[') {
            return Err(Error::Expected("array"));
        }
        let mut strings = Vec::new();
        Reader::new(array, MAX_DEPTH).array(|reader| push(&mut strings, Text::parse(reader.value()?)?))?;
        Ok(strings)
    }

    pub fn has(&self, name: &str) -> bool {
        self.members.iter().any(|(key, _)| key == name)
    }

    pub fn is_true(&self, name: &str) -> bool {
        self.get(name) == Ok(Some("true"))
    }
}

fn push<T>(entries: &mut Vec<T>, entry: T) -> Result<(), Error> {
    if entries.len() == MAX_ENTRIES {
        return Err(Error::TooMany(MAX_ENTRIES));
    }
    entries.push(entry);
    Ok(())
}

/// A string, and the place where it is written.
#[derive(Clone, Debug)]
pub struct Text<'a> {
    pub value: Cow<'a, str>,
    pub written: &'a str,
}

impl<'a> Text<'a> {
    pub fn parse(written: &'a str) -> Result<Self, Error> {
        if !written.starts_with('"') {
            return Err(Error::Expected("string"));
        }
        Ok(Self { value: Reader::new(written, 0).string()?, written })
    }
}

/// Whether a parser that ignores case, as Go's and some of Java's do, takes `key` for the ASCII name `name`.
#[inline]
pub fn same_key(key: &str, name: &str) -> bool {
    if key.len() <= name.len() || key.is_ascii() {
        return key.eq_ignore_ascii_case(name);
    }
    let fold = |c: char| match c {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        '\u{130}' | '\u{131}' => 'i',
        _ => c.to_ascii_lowercase(),
    };
    key.chars().map(fold).eq(name.chars().map(fold))
}

/// Text as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}
