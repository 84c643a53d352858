//! Reading how a call ended from its answer as that streams by, in a few bytes of memory however large the answer is.

const DATA_FIELD: &[u8] = b"data:";
/// One more than the longest key that matters, so that no longer key can match.
const MAX_KEY_BYTES: usize = "isError".len() + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallOutcome {
    Ok,
    /// A result with `isError: true`.
    ToolError,
    /// A JSON-RPC error, or no reply.
    Error,
    /// The client went away first.
    Cancelled,
}

impl CallOutcome {
    /// The name in audit records.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::ToolError => "tool_error",
            Self::Error => "error",
            Self::Cancelled => "cancelled",
        }
    }
}

/// Finds the reply in a JSON document or an event stream.
pub struct OutcomeReader {
    /// Absent for a JSON document.
    line: Option<Line>,
    /// The last line ended in a carriage return, so a line feed that follows at once belongs to it.
    after_return: bool,
    message: Scanner,
}

/// What is known of the current line of an event stream.
#[derive(Clone, Copy, PartialEq)]
enum Line {
    /// It starts with this many bytes of [`DATA_FIELD`].
    Start(usize),
    Data,
    Other,
}

impl OutcomeReader {
    pub fn new(is_event_stream: bool) -> Self {
        Self { line: is_event_stream.then_some(Line::Start(0)), after_return: false, message: Scanner::default() }
    }

    /// Takes the next bytes of the answer. Returns the outcome once the whole reply has come.
    pub fn read(&mut self, mut chunk: &[u8]) -> Option<CallOutcome> {
        let Some(line) = &mut self.line else { return self.message.read(chunk) };
        loop {
            let (mut text, ending) = chunk.split_at(memchr::memchr2(b'\r', b'\n', chunk).unwrap_or(chunk.len()));
            while let (Line::Start(matched), [byte, rest @ ..]) = (*line, text) {
                *line = match DATA_FIELD.get(matched..) {
                    Some([last]) if last == byte => Line::Data,
                    Some([next, ..]) if next == byte => Line::Start(matched + 1),
                    _ => Line::Other,
                };
                text = rest;
            }
            if *line == Line::Data
                && let Some(outcome) = self.message.read(text)
            {
                return Some(outcome);
            }
            let (byte, rest) = ending.split_first()?;
            let ends_event = *line == Line::Start(0) && !(self.after_return && *byte == b'\n');
            if ends_event {
                self.message = Scanner::default();
            }
            (*line, self.after_return, chunk) = (Line::Start(0), *byte == b'\r', rest);
        }
    }
}

/// Follows the two outer levels of one JSON-RPC message.
#[derive(Default)]
struct Scanner {
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// The start of the last string on those levels.
    word: Vec<u8>,
    /// The key whose value starts with the next byte that is not whitespace.
    key: Option<Key>,
    in_result: bool,
    has_result: bool,
    has_error: bool,
    is_tool_error: bool,
}

#[derive(Clone, Copy)]
enum Key {
    Error,
    IsError,
}

impl Scanner {
    fn read(&mut self, mut bytes: &[u8]) -> Option<CallOutcome> {
        loop {
            if self.in_string && !self.escaped {
                let (text, rest) = bytes.split_at(memchr::memchr2(b'"', b'\\', bytes).unwrap_or(bytes.len()));
                if self.depth <= 2 {
                    self.word.extend(text.iter().take(MAX_KEY_BYTES.saturating_sub(self.word.len())));
                }
                bytes = rest;
            }
            let (&byte, rest) = bytes.split_first()?;
            bytes = rest;
            if self.in_string {
                self.in_string = self.escaped || byte != b'"';
                self.escaped = !self.escaped && byte == b'\\';
            } else if let Some(outcome) = self.structure(byte) {
                return Some(outcome);
            }
        }
    }

    /// Takes a byte that is outside any string.
    fn structure(&mut self, byte: u8) -> Option<CallOutcome> {
        match self.key.take_if(|_| !byte.is_ascii_whitespace()) {
            Some(Key::Error) => self.has_error = byte != b'n',
            Some(Key::IsError) => self.is_tool_error = byte == b't',
            None => {}
        }
        match (byte, self.depth) {
            (b'{', 0) => self.depth = 1,
            (_, 0) => {}
            (b'}', 1) => return std::mem::take(self).outcome(),
            (b'{' | b'[', _) => self.depth += 1,
            (b'}' | b']', _) => self.depth -= 1,
            (b'"', _) => {
                self.in_string = true;
                self.word.clear();
            }
            (b':', 1) => {
                self.in_result = self.word == b"result";
                self.has_result |= self.in_result;
                self.key = (self.word == b"error").then_some(Key::Error);
            }
            (b':', 2) if self.in_result && self.word == b"isError" => self.key = Some(Key::IsError),
            _ => {}
        }
        None
    }

    /// Nothing for a request or a notification of the server's.
    fn outcome(&self) -> Option<CallOutcome> {
        match (self.has_error, self.has_result, self.is_tool_error) {
            (true, ..) => Some(CallOutcome::Error),
            (false, true, true) => Some(CallOutcome::ToolError),
            (false, true, false) => Some(CallOutcome::Ok),
            (false, false, _) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_reads(is_event_stream: bool, text: &str, expected: Option<CallOutcome>) {
        for size in 1..=text.len() {
            let mut reader = OutcomeReader::new(is_event_stream);
            assert_eq!(text.as_bytes().chunks(size).find_map(|chunk| reader.read(chunk)), expected, "{size} {text}");
        }
    }

    #[test]
    fn the_outcome_does_not_depend_on_framing_or_chunks() {
        for (message, expected) in [
            (r#"{"id":1,"result":{"content":[]}}"#, Some(CallOutcome::Ok)),
            (r#"{"id":"error","error":null,"result":{"isError":false}}"#, Some(CallOutcome::Ok)),
            (r#"{"result":{"structuredContent":{"isError":true},"isErrors":true}}"#, Some(CallOutcome::Ok)),
            (r#"{"result":{"a":"\",\"isError\":true}}"},"b":{"isError":true}}"#, Some(CallOutcome::Ok)),
            (r#"{"result":{"content":[{"text":"}\\"}], "isError" : true},"id":1}"#, Some(CallOutcome::ToolError)),
            (r#"{"id":1,"error": {"code":1,"data":{"result":{}}}}"#, Some(CallOutcome::Error)),
            (r#"{"method":"notifications/message","params":{"result":{},"error":{}}}"#, None),
            (r#"{"id":1,"result":{"content":["#, None),
        ] {
            assert_reads(false, message, expected);
            for ending in ["\n", "\r", "\r\n"] {
                let before = ": {\"error\":1}\n\nid: {\"\ndata: {\"cut\n\ndata: {\"method\":\"m\"}\n\nevent: message\n";
                let stream = format!("{before}data:{}\n\n", message.replacen('{', "{\ndata: ", 1));
                assert_reads(true, &stream.replace('\n', ending), expected);
            }
        }
    }
}
