//! What compiling has to say about a resource, and where. No message holds a Secret's value.

use std::{collections::HashSet, fmt, hash::BuildHasher};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId {
    pub kind: String,
    pub namespace: String,
    pub name: String,
}

impl ObjectId {
    /// `namespace/name`, as the maps of a configuration are keyed.
    pub fn key(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}/{}", self.kind, self.namespace, self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    Key(String),
    Index(usize),
}

/// A path from an object's root, shown as `spec.rules[0].when`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Field(Vec<Segment>);

impl Field {
    pub fn segments(&self) -> &[Segment] {
        &self.0
    }

    pub fn spec() -> Self {
        Self::default().key("spec")
    }

    pub fn key(&self, key: &str) -> Self {
        self.join(Segment::Key(key.to_owned()))
    }

    pub(crate) fn index(&self, index: usize) -> Self {
        self.join(Segment::Index(index))
    }

    fn join(&self, segment: Segment) -> Self {
        Self(self.0.iter().cloned().chain([segment]).collect())
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(depth, segment)| match segment {
            Segment::Key(key) if depth == 0 => f.write_str(key),
            Segment::Key(key) => write!(f, ".{key}"),
            Segment::Index(index) => write!(f, "[{index}]"),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    /// Legal, but probably wrong.
    Warning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Wrong whatever else exists.
    Invalid,
    /// Names something that is missing or may not be used.
    Unresolved,
    /// Wants what another object has.
    Conflict,
}

/// A place in an expression. Both numbers start at 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    /// The place of the character at a byte offset.
    pub(crate) fn in_text(text: &str, offset: usize) -> Self {
        let before = text.char_indices().take_while(|(at, _)| *at < offset);
        before.fold(Self { line: 1, column: 1 }, |Self { line, column }, (_, c)| match c {
            '\n' => Self { line: line + 1, column: 1 },
            _ => Self { line, column: column + 1 },
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    pub object: ObjectId,
    pub field: Field,
    pub severity: Severity,
    pub class: Class,
    pub message: String,
    pub position: Option<Position>,
}

impl Diagnostic {
    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// The field, the position and the message: all but the object, for a status.
    pub fn detail(&self) -> String {
        match self.position {
            Some(Position { line, column }) => {
                format!("{}: at {line}:{column} of the expression: {}", self.field, self.message)
            }
            None => format!("{}: {}", self.field, self.message),
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.object, self.detail())
    }
}

/// Why a piece of text does not compile.
#[derive(Debug)]
pub(crate) struct Flaw {
    pub message: String,
    pub position: Option<Position>,
}

impl<T: Into<String>> From<T> for Flaw {
    fn from(message: T) -> Self {
        Self { message: message.into(), position: None }
    }
}

/// The most errors, and the most warnings, kept for one object. A megabyte can hold many thousands of mistakes.
const MAX_DIAGNOSTICS: usize = 200;

/// Collects the diagnostics of one object.
#[derive(Debug)]
pub(crate) struct Report<'a> {
    object: &'a ObjectId,
    diagnostics: Vec<Diagnostic>,
    errors: usize,
    warnings: usize,
    /// The hash of every field that has an error in or under it. A collision can only deny more.
    broken: HashSet<u64>,
}

impl<'a> Report<'a> {
    pub fn new(object: &'a ObjectId) -> Self {
        Self { object, diagnostics: Vec::new(), errors: 0, warnings: 0, broken: HashSet::new() }
    }

    pub fn add(&mut self, severity: Severity, class: Class, field: &Field, flaw: impl Into<Flaw>) {
        if severity == Severity::Error {
            for length in 0..=field.0.len() {
                self.broken.insert(self.broken.hasher().hash_one(field.0.split_at(length).0));
            }
        }
        let count = if severity == Severity::Error { &mut self.errors } else { &mut self.warnings };
        *count += 1;
        let Flaw { message, position } = match *count {
            ..=MAX_DIAGNOSTICS => flaw.into(),
            over if over == MAX_DIAGNOSTICS + 1 => {
                format!("more than {MAX_DIAGNOSTICS} problems; the rest are left out").into()
            }
            _ => return,
        };
        let (object, field) = (self.object.clone(), field.clone());
        self.diagnostics.push(Diagnostic { object, field, severity, class, message, position });
    }

    pub fn invalid(&mut self, field: &Field, flaw: impl Into<Flaw>) {
        self.add(Severity::Error, Class::Invalid, field, flaw);
    }

    pub fn unresolved(&mut self, field: &Field, flaw: impl Into<Flaw>) {
        self.add(Severity::Error, Class::Unresolved, field, flaw);
    }

    pub fn warn(&mut self, field: &Field, flaw: impl Into<Flaw>) {
        self.add(Severity::Warning, Class::Invalid, field, flaw);
    }

    /// The value, or else nothing and an error at the field.
    pub fn check<T>(&mut self, field: &Field, result: Result<T, impl Into<Flaw>>) -> Option<T> {
        result.map_err(|flaw| self.invalid(field, flaw)).ok()
    }

    /// Checks each entry of a list of text.
    pub fn check_each<'t, T, E: Into<Flaw>>(
        &mut self,
        field: &Field,
        entries: impl IntoIterator<Item = &'t String>,
        check: impl Fn(&'t str) -> Result<T, E>,
    ) {
        for (index, entry) in entries.into_iter().enumerate() {
            if let Err(flaw) = check(entry) {
                self.invalid(&field.index(index), flaw);
            }
        }
    }

    /// Whether there is an error at the field or under it.
    pub fn is_broken(&self, field: &Field) -> bool {
        self.broken.contains(&self.broken.hasher().hash_one(field.segments()))
    }

    pub fn has_errors(&self) -> bool {
        !self.broken.is_empty()
    }

    pub fn finish(self) -> Vec<Diagnostic> {
        self.diagnostics
    }
}

/// The end of a message that suggests the nearest known word, or nothing if none is near.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    if word.len() > 256 {
        return String::new();
    }
    let word = word.to_lowercase();
    known
        .into_iter()
        .take(200)
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= 3)
        .map(|candidate| (strsim::damerau_levenshtein(&word, &candidate.to_lowercase()), candidate))
        .filter(|(distance, candidate)| *distance <= (candidate.len() / 3).clamp(1, 3))
        .min()
        .map(|(_, nearest)| format!("; did you mean `{nearest}`?"))
        .unwrap_or_default()
}
