//! Server-sent events (HTML Living Standard, 9.2): cutting a byte stream into events, reading one, writing one.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};

/// An empty comment, which keeps a silent stream open.
pub const COMMENT: Bytes = Bytes::from_static(b":\n\n");

/// Cuts a stream after each event, whatever its line endings and however it was chunked. The pieces add up to the
/// stream. A comment that opens an event is a piece of its own, because keep-alives need not end in a blank line.
#[derive(Default)]
pub struct Splitter {
    buffer: Bytes,
    scanned: usize,
    line: Line,
    /// The last line ended in a carriage return at the end of a chunk: a line feed may still belong to it.
    after_return: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Line {
    #[default]
    BeforeEvent,
    OpeningComment,
    Field,
    BetweenFields,
}

impl Splitter {
    pub fn push(&mut self, chunk: Bytes) {
        if self.buffer.is_empty() {
            self.buffer = chunk;
            return;
        }
        // Once the buffer is not shared, it grows in place.
        let mut joined = BytesMut::from(std::mem::take(&mut self.buffer));
        joined.extend_from_slice(&chunk);
        self.buffer = joined.freeze();
    }

    /// The next whole event, or the rest of one that was [taken](Self::take) in part.
    pub fn next_event(&mut self) -> Option<Bytes> {
        loop {
            let rest = self.buffer.get(self.scanned..)?;
            let first = *rest.first()?;
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                self.scanned += 1;
                continue;
            }
            self.line = match (self.line, first) {
                (Line::BeforeEvent, b':') => Line::OpeningComment,
                (Line::BeforeEvent | Line::BetweenFields, b'\r' | b'\n') => Line::BetweenFields,
                (Line::BeforeEvent | Line::BetweenFields, _) => Line::Field,
                (line, _) => line,
            };
            let Some(end) = memchr::memchr2(b'\r', b'\n', rest) else {
                self.scanned = self.buffer.len();
                return None;
            };
            let ending = rest.get(end..).unwrap_or_default();
            self.scanned += end + if ending.starts_with(b"\r\n") { 2 } else { 1 };
            if self.line != Line::Field {
                self.line = Line::BeforeEvent;
                return Some(self.cut(self.scanned));
            }
            self.after_return = ending == b"\r";
            self.line = Line::BetweenFields;
        }
    }

    /// What has arrived of the next event, once [`next_event`](Self::next_event) has no more.
    pub fn pending(&self) -> &[u8] {
        &self.buffer
    }

    /// Removes what is [pending](Self::pending).
    pub fn take(&mut self) -> Bytes {
        self.cut(self.buffer.len())
    }

    fn cut(&mut self, end: usize) -> Bytes {
        self.scanned = 0;
        // An idle stream keeps no buffer.
        if end == self.buffer.len() { std::mem::take(&mut self.buffer) } else { self.buffer.split_to(end) }
    }
}

#[derive(Debug, Default)]
pub struct Event<'a> {
    pub name: Option<&'a [u8]>,
    pub id: Option<Cow<'a, [u8]>>,
    pub data: Option<Cow<'a, [u8]>>,
    /// Comments and `retry` lines.
    others: Vec<&'a [u8]>,
    /// The event has a line that is not valid SSE, and that could therefore hold anything.
    pub foreign: bool,
}

impl<'a> Event<'a> {
    pub fn parse(raw: &'a [u8]) -> Self {
        let mut event = Self::default();
        for line in lines(raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(raw)) {
            let colon = line.iter().position(|&byte| byte == b':').unwrap_or(line.len());
            let (field, value) = (line.get(..colon).unwrap_or_default(), line.get(colon + 1..).unwrap_or_default());
            let value = value.strip_prefix(b" ").unwrap_or(value);
            match (field, &mut event.data) {
                (b"data", Some(data)) => {
                    data.to_mut().push(b'\n');
                    data.to_mut().extend_from_slice(value);
                }
                (b"data", None) => event.data = Some(value.into()),
                (b"event", _) => event.name = Some(value),
                (b"id", _) => event.id = Some(value.into()),
                (b"" | b"retry", _) => event.others.push(line),
                _ => event.foreign = true,
            }
        }
        event
    }

    /// The event without its foreign lines.
    pub fn write(&self) -> Bytes {
        let mut out = Vec::with_capacity(self.data.as_ref().map_or(0, |data| data.len()) + 128);
        let mut line = |field: &str, value: &[u8]| {
            out.extend_from_slice(field.as_bytes());
            out.extend_from_slice(value);
            out.push(b'\n');
        };
        self.others.iter().for_each(|other| line("", other));
        if let (Some(name), Some(_)) = (self.name, &self.data) {
            line("event: ", name);
        }
        if let Some(id) = &self.id {
            line("id: ", id);
        }
        match self.data.as_deref() {
            Some(b"") => line("data: ", b""),
            Some(data) => lines(data).for_each(|part| line("data: ", part)),
            None => {}
        }
        out.push(b'\n');
        out.into()
    }
}

/// An event that carries one message.
pub fn message(json: &str) -> Bytes {
    Event { name: Some(b"message"), data: Some(json.as_bytes().into()), ..Event::default() }.write()
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr2_iter(b'\r', b'\n', text).chain([text.len()]).filter_map(move |end| {
        let line = text.get(start..end);
        start = end + 1;
        line.filter(|line| !line.is_empty())
    })
}
