//! What the gateway knows about a request when it asks for a decision.

use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Tool,
    Prompt,
    Resource,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Tool, Self::Prompt, Self::Resource];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tool => "tool",
            Self::Prompt => "prompt",
            Self::Resource => "resource",
        }
    }

    /// The MCP method that uses an item of this kind.
    pub fn method(self) -> &'static str {
        match self {
            Self::Tool => "tools/call",
            Self::Prompt => "prompts/get",
            Self::Resource => "resources/read",
        }
    }

    pub(crate) fn operation(self) -> &'static str {
        match self {
            Self::Tool => "call",
            Self::Prompt => "get",
            Self::Resource => "read",
        }
    }

    /// The field of a rule that lists items of this kind.
    pub(crate) fn field(self) -> &'static str {
        match self {
            Self::Tool => "tools",
            Self::Prompt => "prompts",
            Self::Resource => "resources",
        }
    }
}

/// One value for each kind.
#[derive(Clone, Debug, Default)]
pub(crate) struct ByKind<T> {
    pub tool: T,
    pub prompt: T,
    pub resource: T,
}

impl<T> ByKind<T> {
    pub fn try_new<E>(make: impl Fn(Kind) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self { tool: make(Kind::Tool)?, prompt: make(Kind::Prompt)?, resource: make(Kind::Resource)? })
    }

    pub fn get(&self, kind: Kind) -> &T {
        match kind {
            Kind::Tool => &self.tool,
            Kind::Prompt => &self.prompt,
            Kind::Resource => &self.resource,
        }
    }
}

/// A tool, prompt or resource.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    pub kind: Kind,
    /// As the client sees it; a URI as it was written.
    pub name: &'a str,
    /// Without the backend's prefix.
    pub own_name: &'a str,
    /// An index into the route's backends.
    pub backend: usize,
    /// The name is a URI template. It is judged as the text that it is, braces and all.
    pub template: bool,
    /// A tool's annotations, as JSON text.
    pub annotations: Option<&'a str>,
    pub arguments: Arguments<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arguments<'a> {
    /// For a list or a completion: the question is whether some arguments could get the item allowed.
    Unknown,
    /// The text of a JSON object without repeated keys.
    Given(Option<&'a str>),
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// For a list, the method that would use the item.
    pub mcp_method: &'a str,
    pub method: &'a str,
    pub path: &'a str,
    pub host: &'a str,
    pub headers: &'a (dyn Headers + Sync),
    pub source: Option<IpAddr>,
}

/// A request's headers, with lower-case names that may repeat.
pub trait Headers {
    fn visit(&self, each: &mut dyn FnMut(&str, &str));

    /// Gives the name and the value of each parameter in the request's query, decoded.
    fn visit_query(&self, _each: &mut dyn FnMut(&str, &str)) {}
}

impl Headers for () {
    fn visit(&self, _: &mut dyn FnMut(&str, &str)) {}
}

impl Headers for Vec<(String, String)> {
    fn visit(&self, each: &mut dyn FnMut(&str, &str)) {
        self.iter().for_each(|(name, value)| each(name, value));
    }
}
