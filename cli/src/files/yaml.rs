//! Parses YAML and JSON into values that keep the position of each field.

use std::{collections::HashMap, rc::Rc, sync::LazyLock};

use mcpgate_policy::Segment;
use regex::{Captures, Regex};
use saphyr_parser::{Event, Marker, Parser, ScalarStyle};
use serde::de::IgnoredAny;
use serde_json::Value;

const MAX_DEPTH: usize = 64;
/// What the aliases of one file may expand to, where a value counts for 32 bytes plus its text.
const MAX_ALIAS_BYTES: usize = 16 << 20;
const MAX_VALUES: usize = 2_000_000;

/// A position in a file. Both numbers start at 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub line: usize,
    pub column: usize,
}

impl Mark {
    pub const START: Self = Self { line: 1, column: 1 };

    pub fn after(text: &str) -> Self {
        text.chars().fold(Self::START, Self::past)
    }

    pub fn past(self, c: char) -> Self {
        if c == '\n' { Self { line: self.line + 1, column: 1 } } else { Self { column: self.column + 1, ..self } }
    }
}

/// Why a file cannot be read.
#[derive(Debug)]
pub struct ReadError {
    pub at: Mark,
    pub message: String,
}

impl ReadError {
    pub fn new(at: Mark, message: impl Into<String>) -> Self {
        Self { at, message: message.into() }
    }
}

#[derive(Debug)]
pub struct Node {
    pub at: Mark,
    pub content: Content,
    /// With its aliases expanded.
    bytes: usize,
    height: usize,
}

#[derive(Debug)]
pub enum Content {
    Scalar(Value),
    List(Vec<Rc<Node>>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub at: Mark,
    pub value: Rc<Node>,
}

impl Node {
    pub fn to_value(&self) -> Value {
        match &self.content {
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(|item| item.to_value()).collect(),
            Content::Map(entries) => entries.iter().map(|entry| (entry.key.clone(), entry.value.to_value())).collect(),
        }
    }

    pub fn entry(&self, key: &str) -> Option<&Entry> {
        let Content::Map(entries) = &self.content else { return None };
        entries.iter().find(|entry| entry.key == key)
    }

    pub fn text(&self) -> Option<&str> {
        if let Content::Scalar(value) = &self.content { value.as_str() } else { None }
    }

    /// The position and the value of a field. If the field is missing, those of its nearest parent.
    pub fn find(&self, path: &[Segment]) -> (Mark, &Self) {
        let (mut at, mut node) = (self.at, self);
        for segment in path {
            let next = match (segment, &node.content) {
                (Segment::Key(key), _) => node.entry(key).map(|entry| (entry.at, &*entry.value)),
                (Segment::Index(index), Content::List(items)) => items.get(*index).map(|item| (item.at, &**item)),
                _ => None,
            };
            let Some(next) = next else { break };
            (at, node) = next;
        }
        (at, node)
    }
}

/// The documents of a YAML stream, or of JSON values one after another.
pub fn parse(text: &str) -> Result<Vec<Rc<Node>>, ReadError> {
    let mut reader = Reader { origin: Mark::START, anchors: HashMap::new(), alias_bytes: 0, values: 0 };
    let Some(values) = split_json(text) else { return reader.documents(text) };
    let mut documents = Vec::new();
    for value in values {
        documents.extend(reader.documents(&json_as_yaml(value))?);
        reader.origin = value.chars().fold(reader.origin, Mark::past);
    }
    Ok(documents)
}

fn split_json(text: &str) -> Option<Vec<&str>> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let (mut values, mut start) = (Vec::new(), 0);
    while let Some(value) = stream.next() {
        value.ok()?;
        values.push(text.get(start..stream.byte_offset())?);
        start = stream.byte_offset();
    }
    values.iter().all(|value| value.trim_start().starts_with(['{', '['])).then_some(values)
}

/// Rewrites the two things in JSON that a YAML parser refuses: tabs as indentation, and surrogate pairs.
fn json_as_yaml(json: &str) -> String {
    static ESCAPES: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"\\\\|\\u[dD][89abAB][0-9a-fA-F]{2}\\u[0-9a-fA-F]{4}").ok());
    let spaced = json.replace('\t', " ");
    let Some(escapes) = &*ESCAPES else { return spaced };
    let join = |found: &Captures<'_>| {
        let escape = found.get_match().as_str();
        let character = serde_json::from_str::<String>(&format!("\"{escape}\"")).ok().filter(|text| text != "\\");
        character.unwrap_or_else(|| escape.to_owned())
    };
    escapes.replace_all(&spaced, join).into_owned()
}

struct Reader {
    /// Where in the file the text being parsed starts.
    origin: Mark,
    anchors: HashMap<usize, Rc<Node>>,
    alias_bytes: usize,
    values: usize,
}

type Events<'a> = Parser<'a, saphyr_parser::StrInput<'a>>;

impl Reader {
    fn documents(&mut self, text: &str) -> Result<Vec<Rc<Node>>, ReadError> {
        let (mut events, mut documents) = (Parser::new_from_str(text), Vec::new());
        loop {
            match self.next(&mut events)? {
                (Event::StreamEnd, _) => return Ok(documents),
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd | Event::Nothing, _) => {}
                (event, at) => documents.push(self.node(event, at, &mut events, 0)?),
            }
        }
    }

    fn mark(&self, marker: &Marker) -> Mark {
        let indent = if marker.line() == 1 { self.origin.column } else { 1 };
        Mark { line: self.origin.line + marker.line().saturating_sub(1), column: indent + marker.col() }
    }

    fn next<'a>(&self, events: &mut Events<'a>) -> Result<(Event<'a>, Mark), ReadError> {
        match events.next_event() {
            Some(Ok((event, span))) => Ok((event, self.mark(&span.start))),
            Some(Err(error)) if error.info().contains("recursion limit") => Err(too_deep(self.mark(error.marker()))),
            Some(Err(error)) => {
                Err(ReadError::new(self.mark(error.marker()), format!("this is not YAML: {}", error.info())))
            }
            None => Ok((Event::StreamEnd, self.origin)),
        }
    }

    fn node<'a>(
        &mut self,
        event: Event<'a>,
        at: Mark,
        events: &mut Events<'a>,
        depth: usize,
    ) -> Result<Rc<Node>, ReadError> {
        self.values += 1;
        if depth >= MAX_DEPTH {
            return Err(too_deep(at));
        }
        if self.values > MAX_VALUES {
            return Err(ReadError::new(at, format!("a file is limited to {MAX_VALUES} values; split it")));
        }
        let (anchor, node) = match event {
            Event::Alias(anchor) => return self.alias(anchor, at, depth),
            Event::Scalar(text, style, anchor, tag) => {
                if tag.as_ref().is_some_and(|tag| !tag.is_yaml_core_schema()) {
                    return Err(ReadError::new(
                        at,
                        "YAML reads `!` as a tag; put a value that starts with one in quotes",
                    ));
                }
                let plain = style == ScalarStyle::Plain && tag.is_none_or(|tag| tag.suffix != "str");
                let value = if plain { resolve(&text) } else { text.as_ref().into() };
                (anchor, Node { at, content: Content::Scalar(value), bytes: 32 + text.len(), height: 1 })
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                let mut children = Vec::new();
                loop {
                    match self.next(events)? {
                        (Event::SequenceEnd | Event::MappingEnd, _) => break,
                        (child, at) => children.push(self.node(child, at, events, depth + 1)?),
                    }
                }
                let bytes = 32 + children.iter().map(|child| child.bytes).sum::<usize>();
                let height = 1 + children.iter().map(|child| child.height).max().unwrap_or(0);
                let is_map = matches!(event, Event::MappingStart(..));
                let content = if is_map { Content::Map(entries(&children)?) } else { Content::List(children) };
                (anchor, Node { at, content, bytes, height })
            }
            _ => return Err(ReadError::new(at, "the file ends in the middle of a value")),
        };
        let node = Rc::new(node);
        if anchor != 0 {
            self.anchors.insert(anchor, Rc::clone(&node));
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, at: Mark, depth: usize) -> Result<Rc<Node>, ReadError> {
        let node =
            self.anchors.get(&anchor).ok_or_else(|| ReadError::new(at, "this alias is inside its own anchor"))?;
        self.alias_bytes += node.bytes;
        if self.alias_bytes > MAX_ALIAS_BYTES {
            return Err(ReadError::new(at, format!("aliases expand past the limit of {} MiB", MAX_ALIAS_BYTES >> 20)));
        }
        if depth + node.height > MAX_DEPTH { Err(too_deep(at)) } else { Ok(Rc::clone(node)) }
    }
}

fn too_deep(at: Mark) -> ReadError {
    ReadError::new(at, format!("values are nested past the limit of {MAX_DEPTH} levels"))
}

/// Pairs keys with values, and adds what `<<` brings in for keys that are not there yet.
fn entries(children: &[Rc<Node>]) -> Result<Vec<Entry>, ReadError> {
    let (mut entries, mut merged, mut lines) = (Vec::new(), Vec::new(), HashMap::new());
    for [key, value] in children.as_chunks().0 {
        let Content::Scalar(name) = &key.content else { return Err(ReadError::new(key.at, "a key must be text")) };
        let name = name.as_str().map_or_else(|| name.to_string(), str::to_owned);
        if name == "<<" {
            let sources = if let Content::List(items) = &value.content { items } else { std::slice::from_ref(value) };
            for source in sources {
                let Content::Map(more) = &source.content else { return Err(ReadError::new(key.at, "`<<` takes maps")) };
                merged.extend(more);
            }
        } else if let Some(first) = lines.insert(name.clone(), key.at.line) {
            return Err(ReadError::new(key.at, format!("duplicate key `{name}`: it is also on line {first}")));
        } else {
            entries.push(Entry { key: name, at: key.at, value: Rc::clone(value) });
        }
    }
    entries.extend(merged.into_iter().filter(|entry| lines.insert(entry.key.clone(), 0).is_none()).cloned());
    Ok(entries)
}

/// The value of an unquoted scalar. Numbers are those that JSON has, so `007` and `1_000` stay text.
fn resolve(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        _ => text.parse::<serde_json::Number>().map_or_else(|_| text.into(), Value::Number),
    }
}
