//! One JSON-RPC message from a client. If two parsers could disagree on what it asks for, it is refused.

use std::borrow::Cow;

use mcpgate_policy::{Arguments, Kind};

use super::Method;
use crate::base::{
    clip,
    json::{self, Object, Reader, Text},
    refusal::Refusal,
};

pub const RELATED_TASK: &str = "io.modelcontextprotocol/related-task";
pub const REQUEST_STATE: &str = "requestState";
pub const PROTOCOL_VERSION: &str = "io.modelcontextprotocol/protocolVersion";

/// The most resources and tasks in one subscription. Each costs a decision.
const MAX_SUBSCRIPTIONS: usize = json::MAX_ENTRIES;
/// The longest id. A request's id is kept for as long as its stream is open.
const MAX_ID_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub struct Message<'a> {
    pub text: &'a str,
    /// The JSON-RPC id, as JSON text.
    pub id: Option<&'a str>,
    pub method: Method,
    pub method_name: Option<Cow<'a, str>>,
    pub params: Object<'a>,
    /// The `_meta` of the parameters, or of a reply's result.
    pub meta: Object<'a>,
    /// The tools, prompts and resources that it names.
    pub items: Vec<NamedItem<'a>>,
    /// The tasks that it is about.
    pub tasks: Vec<Text<'a>>,
    /// The task that it says it belongs to.
    pub related_task: Option<Text<'a>>,
    /// The state that a server gave with its request for more input, unless it is empty.
    pub request_state: Option<Text<'a>>,
}

#[derive(Debug)]
pub struct NamedItem<'a> {
    pub kind: Kind,
    pub name: Text<'a>,
    pub template: bool,
    /// The arguments as JSON text, if there are any. The outer `None` is for a completion, whose arguments are not
    /// known yet.
    arguments: Option<Option<&'a str>>,
}

impl<'a> NamedItem<'a> {
    pub fn arguments(&self) -> Arguments<'a> {
        self.arguments.map_or(Arguments::Unknown, Arguments::Given)
    }

    pub fn arguments_text(&self) -> Option<&'a str> {
        self.arguments.flatten()
    }

    fn resource(name: Text<'a>) -> Self {
        Self { kind: Kind::Resource, name, template: false, arguments: Some(None) }
    }
}

impl<'a> Message<'a> {
    pub fn parse(body: &'a [u8], max_depth: usize) -> Result<Self, Refusal> {
        let text = str::from_utf8(body).map_err(|error| json::Error::Syntax(error.valid_up_to()))?;
        let mut reader = Reader::new(text, max_depth);
        let first = reader.peek();
        reader.skip_unique()?;
        reader.finish()?;
        match first {
            Some(b'{') => {}
            Some(b'[') => return Err(Refusal::invalid("Batches are not supported: send one message in each request")),
            _ => return Err(Refusal::invalid("The body must be one JSON-RPC message")),
        }
        let envelope = Object::parse(text)?;
        let id = envelope.get("id")?;
        if id.is_some_and(|id| id.len() > MAX_ID_BYTES) {
            return Err(Refusal::invalid(format!("The id is longer than the limit of {MAX_ID_BYTES} bytes")));
        }
        Self::read(text, &envelope, id).map_err(|refusal| refusal.with_request_id(id.filter(|id| is_id(id))))
    }

    /// The members of `_meta` by which a client without a session introduces itself, as JSON text.
    pub fn about_client(&self) -> String {
        let introduces = |key: &str| {
            let name = key.strip_prefix("io.modelcontextprotocol/");
            matches!(name, Some("protocolVersion" | "clientInfo" | "clientCapabilities"))
        };
        let members = self.meta.members.iter().filter(|(key, _)| introduces(key));
        members.map(|(key, value)| format!(r#""{key}":{value}"#)).collect::<Vec<_>>().join(",")
    }

    /// Adds what an answer and an audit record say about the message to its refusal.
    pub fn describe(&self, mut refusal: Refusal) -> Refusal {
        refusal.0.method = self.method_name.as_deref().map(|name| clip(name).into());
        refusal.0.metric = Some(self.method.label());
        refusal.with_request_id(self.request_id())
    }

    /// The id to answer with. A reply's id is the server's, not the client's.
    pub fn request_id(&self) -> Option<&'a str> {
        self.id.filter(|_| self.method != Method::Reply)
    }

    fn read(text: &'a str, envelope: &Object<'a>, id: Option<&'a str>) -> Result<Self, Refusal> {
        if required(envelope, "jsonrpc")?.value != "2.0" {
            return Err(Refusal::invalid(r#"jsonrpc must be "2.0""#));
        }
        let (params, result, error) = (envelope.present("params")?, envelope.get("result")?, envelope.get("error")?);
        let method_name = envelope.get("method")?.map(Text::parse).transpose().map_err(within("method"))?;
        let method_name = method_name.map(|name| name.value);
        let method = match (&method_name, result, error) {
            (Some(name), None, None) => Method::named(name),
            (None, Some(_), None) | (None, None, Some(_)) if params.is_none() => Method::Reply,
            _ => return Err(Refusal::invalid("A message needs exactly one of method, result and error")),
        };
        match (method, id) {
            (Method::Notification | Method::Other, None) => {}
            (Method::Reply, None | Some("null")) if error.is_some() => {}
            (_, Some(id)) if is_id(id) => {}
            _ => return Err(Refusal::invalid("A request needs an id that is a string or a number")),
        }
        let params = match params {
            // JSON-RPC allows positional parameters, though MCP does not use them.
            Some(array) if method == Method::Other && array.starts_with('[') => Object::default(),
            Some(params) => Object::parse(params).map_err(within("params"))?,
            None => Object::default(),
        };
        let meta = match result.filter(|result| result.starts_with('{')) {
            Some(result) => Object::parse(result)?.object("_meta"),
            None => params.object("_meta"),
        };
        let meta = meta.map_err(within("_meta"))?;
        let related_task = meta.object(RELATED_TASK).and_then(|task| task.string("taskId"));
        let related_task = related_task.map_err(within(RELATED_TASK))?;
        let request_state = params.string(REQUEST_STATE).map_err(within(REQUEST_STATE))?;
        // A server in Python may take the name of its own field for that key, which would get around the seal.
        if matches!(method, Method::Use(_)) && params.has("request_state") {
            return Err(Refusal::invalid("request_state: write it as requestState"));
        }
        let request_state = request_state.filter(|state| !state.value.is_empty());
        let (items, tasks) = subjects(method, &params)?;
        Ok(Self { text, id, method, method_name, params, meta, items, tasks, related_task, request_state })
    }
}

/// The items and the tasks that a request names.
fn subjects<'a>(method: Method, params: &Object<'a>) -> Result<(Vec<NamedItem<'a>>, Vec<Text<'a>>), Refusal> {
    let item = match method {
        Method::Use(Kind::Resource) | Method::Subscription => NamedItem::resource(required(params, "uri")?),
        Method::Use(kind) => {
            let arguments = params.present("arguments")?;
            if arguments.is_some_and(|arguments| !arguments.starts_with('{')) {
                return Err(Refusal::invalid("arguments: expected a JSON object"));
            }
            NamedItem { kind, name: required(params, "name")?, template: false, arguments: Some(arguments) }
        }
        Method::Complete => {
            let reference = params.object("ref").map_err(within("ref"))?;
            let (kind, key, other) = match &*required(&reference, "type")?.value {
                "ref/prompt" => (Kind::Prompt, "name", "uri"),
                "ref/resource" => (Kind::Resource, "uri", "name"),
                _ => return Err(Refusal::invalid("ref.type must be ref/prompt or ref/resource")),
            };
            if reference.present(other)?.is_some() {
                return Err(Refusal::invalid("ref must not have both a name and a uri"));
            }
            let name = required(&reference, key)?;
            NamedItem { kind, template: key == "uri" && name.value.contains('{'), name, arguments: None }
        }
        Method::Listen => {
            let filter = params.object("notifications").map_err(within("notifications"))?;
            let uris = filter.strings("resourceSubscriptions").map_err(within("resourceSubscriptions"))?;
            let tasks = filter.strings("taskIds").map_err(within("taskIds"))?;
            if uris.len() + tasks.len() > MAX_SUBSCRIPTIONS {
                return Err(Refusal::invalid(format!("One stream may have at most {MAX_SUBSCRIPTIONS} subscriptions")));
            }
            return Ok((uris.into_iter().map(NamedItem::resource).collect(), tasks));
        }
        Method::Task => return Ok((Vec::new(), vec![required(params, "taskId")?])),
        _ => return Ok((Vec::new(), Vec::new())),
    };
    Ok((vec![item], Vec::new()))
}

fn is_id(written: &str) -> bool {
    written.starts_with(|first: char| first == '"' || first == '-' || first.is_ascii_digit())
}

fn required<'a>(object: &Object<'a>, key: &'static str) -> Result<Text<'a>, Refusal> {
    object.string(key).map_err(within(key))?.ok_or_else(|| Refusal::invalid(format!("{key} is missing")))
}

fn within(key: &'static str) -> impl Fn(json::Error) -> Refusal {
    move |error| Refusal::invalid(format!("{key}: {error}"))
}
