//! Every method that a client may send, in revisions 2025-03-26 to 2026-07-28, by how it is decided.

use mcpgate_policy::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// `tools/call`, `prompts/get` or `resources/read`.
    Use(Kind),
    /// `resources/subscribe` or `resources/unsubscribe`.
    Subscription,
    Listen,
    Complete,
    List(List),
    /// A request about one task.
    Task,
    TaskList,
    Initialize,
    Discover,
    Ping,
    SetLevel,
    Notification,
    /// The client's answer to a request of the server's.
    Reply,
    /// Not a client's method in any revision.
    Other,
}

impl Method {
    pub fn named(name: &str) -> Self {
        match name {
            "tools/call" => Self::Use(Kind::Tool),
            "prompts/get" => Self::Use(Kind::Prompt),
            "resources/read" => Self::Use(Kind::Resource),
            "resources/subscribe" | "resources/unsubscribe" => Self::Subscription,
            "subscriptions/listen" => Self::Listen,
            "completion/complete" => Self::Complete,
            "tasks/get" | "tasks/result" | "tasks/update" | "tasks/cancel" => Self::Task,
            "tasks/list" => Self::TaskList,
            "initialize" => Self::Initialize,
            "server/discover" => Self::Discover,
            "ping" => Self::Ping,
            "logging/setLevel" => Self::SetLevel,
            "notifications/cancelled"
            | "notifications/elicitation/complete"
            | "notifications/initialized"
            | "notifications/message"
            | "notifications/progress"
            | "notifications/prompts/list_changed"
            | "notifications/resources/list_changed"
            | "notifications/resources/updated"
            | "notifications/roots/list_changed"
            | "notifications/subscriptions/acknowledged"
            | "notifications/tasks"
            | "notifications/tasks/status"
            | "notifications/tools/list_changed" => Self::Notification,
            _ => List::ALL.into_iter().find(|list| list.method() == name).map_or(Self::Other, Self::List),
        }
    }

    /// A name from a fixed set, for metrics and spans.
    pub fn label(self) -> &'static str {
        match self {
            Self::Use(kind) => kind.method(),
            Self::Subscription => "resources/subscribe",
            Self::Listen => "subscriptions/listen",
            Self::Complete => "completion/complete",
            Self::List(list) => list.method(),
            Self::Task | Self::TaskList => "tasks",
            Self::Initialize => "initialize",
            Self::Discover => "server/discover",
            Self::Ping => "ping",
            Self::SetLevel => "logging/setLevel",
            Self::Notification => "notification",
            Self::Reply => "reply",
            Self::Other => "other",
        }
    }

    /// Whether an answer may take as long as it likes.
    pub fn may_run_long(self) -> bool {
        matches!(self, Self::Use(_) | Self::Listen | Self::Task | Self::Other)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum List {
    Tools,
    Prompts,
    Resources,
    Templates,
}

impl List {
    pub const ALL: [Self; 4] = [Self::Tools, Self::Prompts, Self::Resources, Self::Templates];

    pub fn method(self) -> &'static str {
        match self {
            Self::Tools => "tools/list",
            Self::Prompts => "prompts/list",
            Self::Resources => "resources/list",
            Self::Templates => "resources/templates/list",
        }
    }

    /// The result's key that holds the items.
    pub fn key(self) -> &'static str {
        match self {
            Self::Tools => "tools",
            Self::Prompts => "prompts",
            Self::Resources => "resources",
            Self::Templates => "resourceTemplates",
        }
    }

    /// The item's key that names it.
    pub fn name_key(self) -> &'static str {
        match self {
            Self::Tools | Self::Prompts => "name",
            Self::Resources => "uri",
            Self::Templates => "uriTemplate",
        }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Tools => Kind::Tool,
            Self::Prompts => Kind::Prompt,
            Self::Resources | Self::Templates => Kind::Resource,
        }
    }

    pub fn with_key(key: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|list| crate::base::json::same_key(key, list.key()))
    }
}
