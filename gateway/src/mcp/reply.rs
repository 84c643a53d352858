//! One message from a backend, read in a single pass.

use super::{List, layout};
use crate::base::json::{Edits, Error, Object, Reader, Text, quote, same_key};

/// Keys that mark a result as that of a call, a read or a prompt.
pub const CONTENT_KEYS: [&str; 4] = ["content", "contents", "messages", "structuredContent"];

pub struct Reply<'a> {
    pub envelope: Object<'a>,
    /// Absent unless it is an object.
    pub result: Option<Object<'a>>,
    pub listings: Vec<Listing<'a>>,
}

/// A key of the result that has the name of a list.
pub struct Listing<'a> {
    pub list: List,
    pub text: &'a str,
    /// Absent if the value is neither an array nor `null`.
    pub entries: Option<Vec<Entry<'a>>>,
}

pub struct Entry<'a> {
    pub text: &'a str,
    pub name: Text<'a>,
    pub annotations: Option<&'a str>,
}

impl<'a> Reply<'a> {
    pub fn parse(text: &'a str, max_depth: usize) -> Result<Self, Error> {
        let (mut result, mut listings) = (None, Vec::new());
        let mut reader = Reader::new(text, max_depth);
        let envelope = Object::read(&mut reader, |reader, key| {
            if key != "result" || reader.peek() != Some(b'{') {
                return reader.skip();
            }
            result = Some(Object::read(reader, |reader, key| match List::with_key(key) {
                Some(list) => Listing::read(reader, list).map(|listing| listings.push(listing)),
                None => reader.skip(),
            })?);
            Ok(())
        })?;
        reader.finish()?;
        envelope.get("result")?;
        Ok(Self { envelope, result, listings })
    }

    pub fn is_response(&self) -> bool {
        self.envelope.has("result") || self.envelope.has("error")
    }

    pub fn entries(&self, list: List) -> Option<&[Entry<'a>]> {
        self.listings.iter().find(|listing| listing.list == list)?.entries.as_deref()
    }

    /// For how many milliseconds the result may be kept.
    pub fn ttl(&self) -> u64 {
        self.result.as_ref().and_then(|result| result.get("ttlMs").ok()??.parse().ok()).unwrap_or(0)
    }

    /// As JSON text.
    pub fn next_cursor(&self) -> Option<&'a str> {
        self.result.as_ref()?.present("nextCursor").ok()?
    }
}

impl<'a> Listing<'a> {
    fn read(reader: &mut Reader<'a>, list: List) -> Result<Self, Error> {
        if reader.peek() != Some(b'[') {
            let text = reader.value()?;
            return Ok(Self { list, text, entries: (text == "null").then(Vec::new) });
        }
        if let Some((text, entries)) = layout::recall(reader, list) {
            return Ok(Self { list, text, entries: Some(entries) });
        }
        let mut entries = Vec::new();
        let mut element =
            |reader: &mut Reader<'a>| Entry::read(reader, list.name_key()).map(|entry| entries.extend(entry));
        let text = reader.span(|reader| reader.array(&mut element))?;
        layout::remember(list, reader.room(), text, &entries);
        Ok(Self { list, text, entries: Some(entries) })
    }

    /// Cuts out all but these of its entries, which must be in order, and puts a prefix before their names.
    pub fn keep(&self, kept: impl Iterator<Item = &'a Entry<'a>>, prefix: &str, edits: &mut Edits<'_>) {
        let opening = opening(prefix);
        let mut rest = None;
        for entry in kept {
            let (gap, after) = around(rest.unwrap_or(self.text), entry.text);
            edits.replace(gap, if rest.replace(after).is_none() { "[" } else { "," });
            if !prefix.is_empty() {
                edits.replace(entry.opening(), opening.clone());
            }
        }
        edits.replace(rest.unwrap_or(self.text), if rest.is_none() { "[]" } else { "]" });
    }
}

/// What stands before and after a slice of a text.
fn around<'a>(text: &'a str, part: &str) -> (&'a str, &'a str) {
    let start = part.as_ptr().addr() - text.as_ptr().addr();
    (text.get(..start).unwrap_or_default(), text.get(start + part.len()..).unwrap_or_default())
}

/// How a JSON string with this prefix begins.
fn opening(prefix: &str) -> String {
    let mut quoted = quote(prefix);
    quoted.pop();
    quoted
}

impl<'a> Entry<'a> {
    /// Reads one item of a list. An item without exactly one name is left out, and so is never shown.
    fn read(reader: &mut Reader<'a>, name_key: &str) -> Result<Option<Self>, Error> {
        if reader.peek() != Some(b'{') {
            return reader.skip().map(|()| None);
        }
        let (mut name, mut annotations, mut ambiguous) = (None, None, false);
        let text = reader.span(|reader| {
            reader.object(|reader, key| {
                let value = reader.value()?;
                if same_key(&key, name_key) {
                    ambiguous |= key != name_key || name.replace(value).is_some();
                } else if key == "annotations" {
                    ambiguous |= annotations.replace(value).is_some();
                }
                Ok(())
            })
        })?;
        let name = name.filter(|_| !ambiguous).and_then(|name| Text::parse(name).ok());
        Ok(name.map(|name| Self { text, name, annotations: annotations.filter(|it: &&str| it.starts_with('{')) }))
    }

    /// The quotation mark before its name.
    fn opening(&self) -> &'a str {
        self.name.written.get(..1).unwrap_or_default()
    }

    /// Adds the entry to the text of an array that has been opened, with a prefix before its name.
    pub fn write(&self, prefix: &str, array: &mut String) {
        if !array.ends_with('[') {
            array.push(',');
        }
        if prefix.is_empty() {
            return array.push_str(self.text);
        }
        let (before, after) = around(self.text, self.opening());
        array.extend([before, &opening(prefix), after]);
    }
}
