//! Reads resources from files, folders and standard input, and says where in them each problem is.

pub mod paths;
mod text;
mod yaml;

use std::{
    collections::HashMap,
    fmt,
    path::{Path, PathBuf},
    rc::Rc,
};

use mcpgate_policy::{Compiled, Diagnostic, Environment, Object, ObjectId, Position, Segment, Severity, compile};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use yaml::{Content, Mark, Node, ReadError};

const MAX_FILE_BYTES: u64 = 16 << 20;
/// Keys that mark a document without a `kind` as a test file, a catalogue or a key set, which needs no warning.
const OTHER_FILES: [&str; 5] = ["tests", "callers", "tools", "result", "keys"];
/// Keys that mark a document without a `kind` as part of a resource. Skipping it could drop a deny.
const RESOURCE_FIELDS: [&str; 9] =
    ["apiVersion", "metadata", "spec", "rules", "roles", "cedar", "pdp", "http", "effect"];

/// An error or a warning, with its place in a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    pub file: String,
    pub line: usize,
    pub column: usize,
    pub severity: Severity,
    /// `Kind namespace/name`.
    pub object: Option<String>,
    pub field: Option<String>,
    pub message: String,
}

impl Problem {
    fn error(file: &str, ReadError { at: Mark { line, column }, message }: ReadError) -> Self {
        Self { file: file.into(), line, column, severity: Severity::Error, object: None, field: None, message }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    fn into_error(self) -> anyhow::Error {
        anyhow::anyhow!("{}:{}:{}: {}", self.file, self.line, self.column, self.message)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = if self.is_error() { "error" } else { "warning" };
        write!(f, "{}:{}:{}: {severity}: ", self.file, self.line, self.column)?;
        self.object.iter().chain(&self.field).try_for_each(|part| write!(f, "{part}: "))?;
        f.write_str(&self.message)
    }
}

/// A file's name and text.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    pub text: String,
}

impl Source {
    /// The outer error is one of I/O, and the inner one is in the file.
    fn try_read(path: &Path) -> anyhow::Result<Result<Self, Problem>> {
        let name = paths::name(path);
        let limit = || {
            ReadError::new(Mark::START, format!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20))
        };
        let text = paths::read(path, MAX_FILE_BYTES)?.ok_or_else(limit).and_then(|bytes| text::decode(&bytes));
        Ok(text.map_err(|error| Problem::error(&name, error)).map(|text| Self { name, text }))
    }

    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::try_read(path)?.map_err(Problem::into_error)
    }

    fn try_documents(self) -> Result<Vec<Document>, Problem> {
        let nodes = yaml::parse(&self.text).map_err(|error| Problem::error(&self.name, error))?;
        let source = Rc::new(self);
        let filled = nodes.into_iter().filter(|node| !matches!(node.content, Content::Scalar(Value::Null)));
        Ok(filled.map(|node| Document { source: Rc::clone(&source), node }).collect())
    }

    /// The file's documents, without the empty ones.
    pub fn documents(self) -> anyhow::Result<Vec<Document>> {
        self.try_documents().map_err(Problem::into_error)
    }

    pub fn only_document(self) -> anyhow::Result<Document> {
        let name = self.name.clone();
        let [document] = <[_; 1]>::try_from(self.documents()?)
            .map_err(|all| anyhow::anyhow!("{name} holds {} documents, and must hold one", all.len()))?;
        Ok(document)
    }
}

/// One YAML document or JSON value of a file.
#[derive(Clone, Debug)]
pub struct Document {
    source: Rc<Source>,
    node: Rc<Node>,
}

impl Document {
    /// Whether it is meant as a test file, even if its `tests` key is misspelt.
    pub fn is_test_file(&self) -> bool {
        let suggests_tests =
            |key: &String| key == "callers" || !mcpgate_policy::did_you_mean(key, ["tests"]).is_empty();
        self.has("tests")
            || self.has("version") && self.value().as_object().is_some_and(|fields| fields.keys().any(suggests_tests))
    }

    pub fn value(&self) -> Value {
        self.node.to_value()
    }

    pub fn file(&self) -> &str {
        &self.source.name
    }

    pub fn has(&self, key: &str) -> bool {
        self.node.entry(key).is_some()
    }

    /// `file:line:column` of a field.
    pub fn place(&self, path: &[Segment]) -> String {
        let Mark { line, column } = self.node.find(path).0;
        format!("{}:{line}:{column}", self.source.name)
    }

    /// Reads it as one of our own formats. An error names the place and the field.
    pub fn read<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        serde_path_to_error::deserialize(self.value()).map_err(|error| {
            let path = error.path().iter().filter_map(|segment| match segment {
                serde_path_to_error::Segment::Seq { index } => Some(Segment::Index(*index)),
                serde_path_to_error::Segment::Map { key } => Some(Segment::Key(key.clone())),
                _ => None,
            });
            anyhow::anyhow!("{}: {error}", self.place(&path.collect::<Vec<_>>()))
        })
    }

    fn locate(&self, diagnostic: &Diagnostic) -> Problem {
        let (field, node) = self.node.find(diagnostic.field.segments());
        let within = diagnostic.position.and_then(|position| self.within(node, position));
        let mut message = diagnostic.message.clone();
        message.extend(diagnostic.position.map(|at| format!(" (at {}:{} of the expression)", at.line, at.column)));
        Problem {
            severity: diagnostic.severity,
            object: Some(diagnostic.object.to_string()),
            field: Some(diagnostic.field.to_string()),
            ..Problem::error(&self.source.name, ReadError::new(within.unwrap_or(field), message))
        }
    }

    /// Maps a position inside a scalar to the file. Quoting and folding change only whitespace and add characters, so
    /// the scalar's other characters are found in the file in their order.
    fn within(&self, scalar: &Node, Position { line, column }: Position) -> Option<Mark> {
        let marked = |next: &mut Mark, c: char| Some((std::mem::replace(next, next.past(c)), c));
        let lines = self.source.text.split_inclusive('\n').skip(scalar.at.line - 1).flat_map(str::chars);
        let start = Mark { column: 1, ..scalar.at };
        let mut file = lines.scan(start, marked).skip_while(|(at, _)| *at < scalar.at).peekable();
        file.next_if(|(_, c)| matches!(c, '"' | '\''));
        let mut last = None;
        for (at, wanted) in scalar.text()?.chars().scan(Mark::START, marked) {
            if !wanted.is_whitespace() {
                let (found, _) = file.find(|(_, c)| *c == wanted)?;
                if at >= (Mark { line, column }) {
                    return Some(found);
                }
                last = Some(found.past(wanted));
            }
        }
        last
    }
}

/// The resources and test files found at a list of paths.
#[derive(Debug, Default)]
pub struct Files {
    pub objects: Vec<Object>,
    /// Documents with `tests`.
    pub tests: Vec<Document>,
    /// The documents that define each object. More than one is an error.
    origins: HashMap<ObjectId, Vec<(Document, usize)>>,
    /// Problems that belong to no object, such as a syntax error.
    problems: Vec<Problem>,
}

impl Files {
    pub fn load(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let mut files = Self::default();
        for path in paths::expand(paths)? {
            files.add(Source::try_read(&path)?);
        }
        Ok(files)
    }

    pub fn from_source(source: Source) -> Self {
        let mut files = Self::default();
        files.add(Ok(source));
        files
    }

    fn add(&mut self, source: Result<Source, Problem>) {
        match source.and_then(Source::try_documents) {
            Ok(documents) => documents.into_iter().for_each(|document| self.add_document(document)),
            Err(problem) => self.problems.push(problem),
        }
    }

    fn add_document(&mut self, document: Document) {
        let Document { source, node } = &document;
        let kind = node.entry("kind").and_then(|kind| kind.value.text());
        let listed = node.entry("items").filter(|_| kind.is_some_and(|kind| kind.ends_with("List")));
        let problem = |message| Problem::error(&source.name, ReadError::new(node.at, message));
        match (&listed.map_or(node, |items| &items.value).content, kind) {
            (Content::List(items), _) => {
                items
                    .iter()
                    .for_each(|item| self.add_document(Document { source: Rc::clone(source), node: Rc::clone(item) }));
            }
            (Content::Scalar(Value::Null), _) => {}
            (Content::Scalar(_), _) => self.problems.push(problem("this is not a resource: it has no fields")),
            (Content::Map(_), Some(_)) if listed.is_some() => self.problems.push(problem("`items` must be a list")),
            (Content::Map(_), Some(_)) => {
                if let Some(object) = Object::parse(document.value()) {
                    self.origins.entry(object.id().clone()).or_default().push((document, self.objects.len()));
                    self.objects.push(object);
                }
            }
            _ if RESOURCE_FIELDS.iter().any(|field| document.has(field)) => {
                self.problems.push(problem("this resource has no `kind`"));
            }
            _ if document.is_test_file() => self.tests.push(document),
            _ if OTHER_FILES.iter().any(|field| document.has(field)) => {}
            _ => self.problems.push(Problem { severity: Severity::Warning, ..problem("skipped: this has no `kind`") }),
        }
    }

    /// Whether some file could not be read at all, so that objects may be missing.
    pub fn is_partial(&self) -> bool {
        self.problems.iter().any(Problem::is_error)
    }

    /// The configuration, and every problem in the order of the files.
    pub fn compile(&self, environment: &Environment) -> (Compiled, Vec<Problem>) {
        let compiled = compile(&self.objects, environment);
        let mut problems = self.problems.clone();
        problems.extend(self.locate(&compiled.diagnostics));
        problems.sort();
        problems.dedup();
        (compiled, problems)
    }

    pub fn locate(&self, diagnostics: &[Diagnostic]) -> Vec<Problem> {
        let places = |diagnostic: &Diagnostic| -> Vec<Problem> {
            let origins = self.origins.get(&diagnostic.object).map_or(&[][..], Vec::as_slice);
            let raised = |index: &usize| self.objects.get(*index).is_some_and(|o| o.diagnostics().contains(diagnostic));
            // If the object is defined twice, point at the definition that has the problem, or else at both.
            let own: Vec<_> = origins.iter().filter(|(_, index)| origins.len() > 1 && raised(index)).collect();
            let blamed = if own.is_empty() { origins.iter().collect() } else { own };
            blamed.into_iter().map(|(document, _)| document.locate(diagnostic)).collect()
        };
        diagnostics.iter().flat_map(places).collect()
    }
}
