//! What the gateway changes in one message from a backend. Everything else stays byte for byte.

use mcpgate_policy::Kind;

use crate::{
    admission::{self, Permit},
    base::{
        json::{self, Edits, Object, Reader, Text, quote},
        refusal::Refusal,
        seal::{Affinity, Purpose, RoutedId},
    },
    context::RequestContext,
    mcp::{
        List, Method, RELATED_TASK,
        reply::{CONTENT_KEYS, Listing, Reply},
    },
    routing::Backend,
    upstream::{self, Failure, catalogue},
};

/// The keys of a listen filter that ask for `list_changed`, with the list's name in that notification.
pub const LIST_CHANGES: [(&str, &str); 3] =
    [("toolsListChanged", "tools"), ("promptsListChanged", "prompts"), ("resourcesListChanged", "resources")];

/// A result up to this size is read whole. A larger one streams through in constant memory.
const HOLD_BYTES: usize = 64 << 10;

/// The kind of request that a backend is answering.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asked {
    Message(Method),
    Stream,
    Delete,
}

/// What is needed to edit one backend's answer for the client: who asked, what for, and which server answers.
pub struct Filter {
    pub(super) context: RequestContext,
    pub(super) backend: usize,
    pub(super) affinity: Affinity,
    pub(super) asked: Asked,
    /// The id of the request that still waits for its reply.
    pub(super) awaited: Option<String>,
    /// Which of [`LIST_CHANGES`] the client listens for.
    pub(super) list_changes: [bool; 3],
    /// The backend's task ids that the client has named, with the ids that it used.
    tasks: Vec<(String, String)>,
    /// What a request for the tools or the prompts said about the client.
    client: Box<str>,
}

pub(super) enum Filtered {
    Same,
    Changed(String),
    Dropped,
    Acknowledgement(Option<String>),
}

pub(super) enum Fault {
    Unreadable(json::Error),
    Refused(Refusal),
}

impl From<json::Error> for Fault {
    fn from(error: json::Error) -> Self {
        Self::Unreadable(error)
    }
}

impl Filter {
    pub fn for_message(context: &RequestContext, backend: &Backend, permit: &Permit<'_>) -> Self {
        let message = permit.message;
        let named = message
            .tasks
            .iter()
            .zip(&permit.tasks)
            .filter(|(_, RoutedId(affinity, _))| affinity.backend == backend.config.name);
        Self {
            awaited: message.request_id().map(String::from),
            list_changes: super::wanted_changes(message),
            tasks: named.map(|(sealed, RoutedId(_, own))| (own.clone(), sealed.value.to_string())).collect(),
            client: if matches!(message.method, Method::List(List::Tools | List::Prompts)) {
                message.about_client().into()
            } else {
                "".into()
            },
            ..Self::new(context, backend, Asked::Message(message.method))
        }
    }

    pub fn for_stream(context: &RequestContext, backend: &Backend) -> Self {
        Self::new(context, backend, Asked::Stream)
    }

    pub fn for_delete(context: &RequestContext, backend: &Backend) -> Self {
        Self::new(context, backend, Asked::Delete)
    }

    fn new(context: &RequestContext, backend: &Backend, asked: Asked) -> Self {
        let (context, affinity) = (context.clone(), Affinity::default());
        Self {
            context,
            backend: backend.index,
            affinity,
            asked,
            awaited: None,
            list_changes: [true; 3],
            tasks: Vec::new(),
            client: Box::default(),
        }
    }

    /// A filter like this one, for what another pod or session sends.
    pub fn again(&self, context: &RequestContext, affinity: Affinity) -> Self {
        let (awaited, tasks) = (self.awaited.clone(), self.tasks.clone());
        Self { context: context.clone(), affinity, awaited, tasks, client: self.client.clone(), ..*self }
    }

    pub fn along(self, affinity: Affinity) -> Self {
        Self { affinity, ..self }
    }

    /// Whether the backend's timeout applies.
    pub fn is_timed(&self) -> bool {
        match self.asked {
            Asked::Message(method) => !method.may_run_long(),
            Asked::Stream => false,
            Asked::Delete => true,
        }
    }

    pub(super) fn asked_for_list(&self) -> bool {
        matches!(self.asked, Asked::Message(Method::List(_)))
    }

    /// How much of a result is read before the rest streams, if nothing in it so far needs the filter.
    pub(super) fn hold_bytes(&self) -> usize {
        let limit = self.context.limits().max_list_bytes;
        match self.asked {
            Asked::Message(Method::Task | Method::Initialize | Method::Discover) => limit,
            _ => HOLD_BYTES.min(limit),
        }
    }

    /// Whether lists are expected in this answer. If so, a message that cannot be parsed is withheld.
    pub(super) fn is_strict(&self) -> bool {
        self.asked_for_list() || self.asked == Asked::Stream
    }

    /// Whether the answer depends on who asks, so that no shared cache may keep it.
    pub(super) fn is_private(&self) -> bool {
        self.is_strict() || self.asked == Asked::Message(Method::Use(Kind::Resource))
    }

    pub(super) fn failed(&self, failure: Failure) -> Refusal {
        self.context
            .route
            .backend(self.backend)
            .map_or_else(|refusal| refusal, |it| upstream::failed(&self.context, it, failure))
    }

    pub(super) async fn message(&mut self, bytes: &[u8]) -> Result<Filtered, Fault> {
        let text = str::from_utf8(bytes).map_err(|error| json::Error::Syntax(error.valid_up_to()))?;
        if text.trim_ascii_start().starts_with('[') {
            Box::pin(self.batch(text)).await
        } else {
            self.single(text).await
        }
    }

    /// Revision 2025-03-26 lets a server send several messages as an array.
    async fn batch(&mut self, text: &str) -> Result<Filtered, Fault> {
        let (mut reader, mut messages) = (Reader::new(text, json::MAX_DEPTH), Vec::new());
        reader.array(|reader| reader.value().map(|message| messages.push(message)))?;
        reader.finish()?;
        let (mut kept, mut changed) = (Vec::new(), false);
        for message in messages {
            tokio::task::coop::consume_budget().await;
            let filtered = self.single(message).await?;
            changed |= !matches!(filtered, Filtered::Same);
            match filtered {
                Filtered::Same | Filtered::Acknowledgement(None) => kept.push(message.to_owned()),
                Filtered::Changed(text) | Filtered::Acknowledgement(Some(text)) => kept.push(text),
                Filtered::Dropped => {}
            }
        }
        Ok(match changed {
            false => Filtered::Same,
            true if kept.is_empty() => Filtered::Dropped,
            true => Filtered::Changed(format!("[{}]", kept.join(","))),
        })
    }

    async fn single(&mut self, text: &str) -> Result<Filtered, Fault> {
        let reply = Reply::parse(text, self.context.limits().max_json_depth)?;
        let mut edits = Edits::new(text);
        if let Some(result) = &reply.result {
            // In any other answer, a key such as `tools` may be ordinary data.
            let (strict, mut has_list) = (self.is_strict(), false);
            let of_call = CONTENT_KEYS.iter().any(|key| result.has(key));
            for listing in &reply.listings {
                if !strict && (of_call || listing.entries.as_ref().is_none_or(Vec::is_empty)) {
                    continue;
                }
                has_list = true;
                let id = reply.envelope.get("id").ok().flatten();
                Box::pin(self.list(listing, &mut edits)).await.map_err(|fault| match fault {
                    Fault::Refused(refusal) => Fault::Refused(refusal.with_request_id(id)),
                    unreadable => unreadable,
                })?;
            }
            self.result(result, has_list, &mut edits)?;
        } else if self.asked_for_list() && reply.envelope.present("result")?.is_some() {
            return Err(json::Error::Expected("object as the result").into());
        } else if let Some(method) = reply.envelope.string("method")? {
            return Box::pin(self.server_message(&reply.envelope, &method.value, edits)).await;
        } else if self.is_strict() && !reply.envelope.has("error") {
            return Err(json::Error::Expected("object with a result, an error or a method").into());
        }
        if reply.is_response() {
            self.awaited = None;
            // A merged stream stays open when one backend ends its subscription.
            if self.context.route.is_merged() && self.asked == Asked::Message(Method::Listen) {
                return Ok(Filtered::Dropped);
            }
        }
        Ok(edits.apply().map_or(Filtered::Same, Filtered::Changed))
    }

    async fn list(&mut self, listing: &Listing<'_>, edits: &mut Edits<'_>) -> Result<(), Fault> {
        let entries = listing.entries.as_ref().ok_or(json::Error::Expected("array as the list"))?;
        self.context.refresh().ok_or_else(|| Fault::Refused(Refusal::route_changed()))?;
        let backend = self.context.route.backend(self.backend).map_err(Fault::Refused)?;
        catalogue::reconcile(&self.context, &self.client, backend, listing.list, entries);
        let shown = admission::visible(&self.context, backend, listing.list, entries).await.map_err(Fault::Refused)?;
        let kept = entries.iter().zip(shown).filter_map(|(entry, shown)| shown.then_some(entry));
        listing.keep(kept, backend.prefix(listing.list.kind()), edits);
        Ok(())
    }

    fn result(&self, result: &Object<'_>, has_list: bool, edits: &mut Edits<'_>) -> Result<(), json::Error> {
        if (has_list || self.is_private()) && (result.has("cacheScope") || (has_list && result.has("resultType"))) {
            edits.set(result, &[("cacheScope", r#""private""#)]);
        }
        if matches!(self.asked, Asked::Message(Method::Initialize | Method::Discover)) {
            advertise(&lenient(result, "capabilities"), edits);
        }
        let is_task = self.asked == Asked::Message(Method::Task)
            || result.get("resultType") == Ok(Some(r#""task""#))
            || (result.has("status") && result.has("createdAt"));
        if is_task {
            self.seal_task(result, edits);
        }
        self.seal_task(&lenient(result, "task"), edits);
        crate::context::request_state::seal(&self.context, &self.affinity.backend, result, edits);
        self.seal_task(&lenient(&lenient(result, "_meta"), RELATED_TASK), edits);
        Ok(())
    }

    /// A request or a notification of the server's.
    async fn server_message(
        &mut self,
        envelope: &Object<'_>,
        method: &str,
        mut edits: Edits<'_>,
    ) -> Result<Filtered, Fault> {
        let params = lenient(envelope, "params");
        let meta = lenient(&params, "_meta");
        self.seal_task(&lenient(&meta, RELATED_TASK), &mut edits);
        let merged = self.context.route.is_merged();
        if merged && let Some(id) = envelope.present("id")? {
            self.seal_for_reply(Some(id), &mut edits);
            self.seal_for_reply(meta.present("progressToken")?, &mut edits);
        }
        match method {
            "notifications/resources/updated" => {
                let uri = params.string("uri")?.filter(|_| self.context.refresh().is_some());
                let Some(uri) = uri else { return Ok(Filtered::Dropped) };
                if !admission::may_read(&self.context, self.backend, &uri.value).await {
                    return Ok(Filtered::Dropped);
                }
            }
            "notifications/tools/list_changed"
            | "notifications/prompts/list_changed"
            | "notifications/resources/list_changed" => {
                self.context.route.backends.get(self.backend).into_iter().for_each(Backend::forget_catalogues);
            }
            "notifications/tasks" | "notifications/tasks/status" => self.seal_task(&params, &mut edits),
            "notifications/cancelled" if merged && self.context.is_stateless() => return Ok(Filtered::Dropped),
            "notifications/cancelled" if merged => self.seal_for_reply(params.present("requestId")?, &mut edits),
            "notifications/subscriptions/acknowledged" if merged && self.asked != Asked::Message(Method::Listen) => {
                return Ok(Filtered::Dropped);
            }
            "notifications/subscriptions/acknowledged" => {
                // The gateway sends these itself, whether the server does or not.
                let accepted = lenient(&params, "notifications");
                let wanted = LIST_CHANGES.iter().zip(self.list_changes).filter(|(_, wanted)| *wanted);
                edits.set(&accepted, &wanted.map(|((key, _), _)| (*key, "true")).collect::<Vec<_>>());
                accepted
                    .strings("taskIds")?
                    .iter()
                    .take(self.tasks.len())
                    .for_each(|id| self.seal_task_id(id, &mut edits));
                return Ok(Filtered::Acknowledgement(edits.apply()));
            }
            _ => {}
        }
        Ok(edits.apply().map_or(Filtered::Same, Filtered::Changed))
    }

    fn seal_task(&self, holder: &Object<'_>, edits: &mut Edits<'_>) {
        if let Ok(Some(id)) = holder.string("taskId") {
            self.seal_task_id(&id, edits);
        }
    }

    fn seal_task_id(&self, id: &Text<'_>, edits: &mut Edits<'_>) {
        let sealed = match self.tasks.iter().find(|(own, _)| *own == id.value) {
            Some((_, sealed)) => sealed.clone(),
            None => {
                // With one backend, the task id holds no session: the caller may have a new one when it asks about the
                // task.
                let affinity = match self.context.route.is_merged() {
                    true => self.affinity.clone(),
                    false => Affinity { session: None, cookies: None, ..self.affinity.clone() },
                };
                self.context.seal(Purpose::Task, &RoutedId(affinity, &*id.value))
            }
        };
        edits.replace(id.written, quote(&sealed));
    }

    /// Seals the id of a server's request. Two servers may use the same id, and the client may answer through another
    /// replica.
    fn seal_for_reply(&self, written: Option<&str>, edits: &mut Edits<'_>) {
        if let Some(written) = written {
            edits.replace(
                written,
                quote(&self.context.seal(Purpose::ServerRequest, &RoutedId(self.affinity.clone(), written))),
            );
        }
    }
}

/// Corrects a server's capabilities: lists can change, because policies do, and `tasks/list` is not served.
pub fn advertise(capabilities: &Object<'_>, edits: &mut Edits<'_>) {
    for (_, list) in LIST_CHANGES {
        edits.set(&lenient(capabilities, list), &[("listChanged", "true")]);
    }
    edits.remove(&lenient(capabilities, "tasks"), "list");
}

/// The object under a key, or an empty one. A field of another type is taken for an extension, and is left alone.
fn lenient<'a>(object: &Object<'a>, key: &str) -> Object<'a> {
    object.object(key).unwrap_or_default()
}
