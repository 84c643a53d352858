//! Watching a result that is too large to hold, or that is not quite JSON, as it streams by.
//!
//! A client can give a call and a list the same id, and a server may then send the list in answer to the call. The
//! guard cannot filter such a list, so it stops the stream before the first item. It also makes `cacheScope` private.

use std::io;

use bytes::Bytes;

use crate::mcp::{List, reply::CONTENT_KEYS};

const LONGEST_KEY: usize = 24;

#[derive(Default)]
pub struct Guard {
    private: bool,
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// The start of the last string outside arrays and inner objects.
    word: Vec<u8>,
    previous: u8,
    in_result: bool,
    /// What the value that comes next is.
    value: Value,
    /// The current string is being left out.
    replacing: bool,
    has_content: bool,
    has_params: bool,
    has_task: bool,
    /// The result asks for more input, and so may have a `requestState` to seal, even beside content.
    asks_for_input: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Value {
    #[default]
    Other,
    List,
    CacheScope,
}

impl Guard {
    pub fn new(private: bool) -> Self {
        Self { private, ..Self::default() }
    }

    /// Whether a message that starts like this can stream, because nothing in it needs the filter.
    pub fn lets_stream(start: &[u8]) -> bool {
        let mut guard = Self::default();
        guard.scan(start).is_ok()
            && !guard.has_params
            && !guard.asks_for_input
            && (guard.has_content || !guard.has_task)
    }

    /// The next bytes of the message, with or without the framing of an event.
    pub fn pass(&mut self, chunk: Bytes) -> io::Result<Bytes> {
        Ok(self.scan(&chunk)?.map_or(chunk, Bytes::from))
    }

    /// Returns the chunk, if it had to be changed.
    fn scan(&mut self, chunk: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut changed = self.replacing.then(Vec::new);
        let mut at = 0;
        while let Some(rest @ [byte, ..]) = chunk.get(at..) {
            let was_replacing = self.replacing;
            let length = if self.in_string { self.string(rest) } else { self.structure(*byte).map(|()| 1)? };
            let taken = rest.get(..length).unwrap_or_default();
            match (was_replacing, self.replacing, &mut changed) {
                (false, true, changed) => {
                    changed.get_or_insert_with(|| chunk.get(..at).unwrap_or_default().into()).extend(br#""private""#);
                }
                (false, false, Some(changed)) => changed.extend_from_slice(taken),
                _ => {}
            }
            at += length;
        }
        Ok(changed)
    }

    /// Takes in bytes of a string, and returns how many.
    fn string(&mut self, rest: &[u8]) -> usize {
        if std::mem::take(&mut self.escaped) {
            return 1;
        }
        let end = memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len());
        if self.depth <= 2 {
            self.word.extend(rest.iter().take(end.min(LONGEST_KEY.saturating_sub(self.word.len()))));
        }
        match rest.get(end) {
            Some(b'"') => (self.in_string, self.replacing) = (false, false),
            Some(_) => self.escaped = true,
            None => return end,
        }
        end + 1
    }

    fn structure(&mut self, byte: u8) -> io::Result<()> {
        match byte {
            b'[' if self.value == Value::List && !self.has_content => {
                return Err(io::Error::other("a list came in answer to another request"));
            }
            b'{' if self.depth == 0 => (self.depth, self.has_content) = (1, false),
            // An event's framing, or the brackets and commas of a batch.
            _ if self.depth == 0 => {}
            b'{' | b'[' => (self.depth, self.value) = (self.depth + 1, Value::Other),
            b'}' | b']' => (self.depth, self.value) = (self.depth - 1, Value::Other),
            b',' => self.value = Value::Other,
            b'"' => {
                self.in_string = true;
                self.replacing = self.private && std::mem::take(&mut self.value) == Value::CacheScope;
                self.word.clear();
            }
            // Not the colon of an event's `data:`.
            b':' if self.previous != b'a' => self.key(),
            _ => {}
        }
        self.previous = byte;
        Ok(())
    }

    fn key(&mut self) {
        let key = str::from_utf8(&self.word).unwrap_or_default();
        if self.depth == 1 {
            self.in_result = key == "result";
            self.has_params |= key == "params";
        } else if self.depth == 2 && self.in_result {
            self.has_content |= CONTENT_KEYS.contains(&key);
            self.has_task |= matches!(key, "task" | "taskId");
            self.asks_for_input |= matches!(key, "inputRequests" | "requestState");
            self.value = match List::with_key(key) {
                Some(_) => Value::List,
                None if key == "cacheScope" => Value::CacheScope,
                None => Value::Other,
            };
        }
    }
}
