//! The policies' decision on a request, and on each tool, prompt and resource that its message names.

use std::time::{Duration, Instant};

use http::StatusCode;
use mcpgate_policy::{Decision, Item, Kind, Outcome, Verdict, config::Protocol};

use super::{
    audit, listed, pdp,
    refuse::{denial, explained, refuse, refuse_because, undecided, unknown_method},
};
use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
        seal::{Purpose, RoutedId},
    },
    context::RequestContext,
    mcp::{Message, Method, NamedItem},
    upstream::{self, Ownership},
};

/// The route's `http` rules let the request in.
pub struct Admitted(pub(super) Decision);

/// The policies allow the request.
pub struct Allowed<'a> {
    pub admitted: Admitted,
    /// Absent for a request without a message: a GET, a DELETE, or anything on an `Http` route.
    pub permit: Option<Permit<'a>>,
}

/// Proof that the policies allow a message, with what was learnt while deciding. Gates and the send phase read it.
pub struct Permit<'a> {
    pub message: &'a Message<'a>,
    /// The backend of each item that the message names.
    pub backends: Vec<usize>,
    /// For a resource that no list has: the backends that may be [tried](may_try) if the first does not have it.
    pub fallbacks: Vec<usize>,
    /// What each of its task ids stands for.
    pub tasks: Vec<RoutedId>,
    pub related_task: Option<RoutedId>,
    /// What its sealed `requestState` stands for, as JSON text.
    pub request_state: Option<String>,
    /// The decision on each item that the message names.
    pub(super) decisions: Vec<Decision>,
}

/// Applies the `http` rules, which need no body.
pub fn admit(context: &RequestContext) -> Result<Admitted, Refusal> {
    let decision = http_rules(context, "")?;
    if context.route.config.protocol == Protocol::Mcp {
        audit::dry_run_admission(context, &decision);
    }
    Ok(Admitted(decision))
}

/// The decision of the `http` rules, if it is to allow.
pub fn http_rules(context: &RequestContext, mcp_method: &str) -> Result<Decision, Refusal> {
    let RequestContext { inbound, route, identity, .. } = context;
    let decision = route.engine.admit(&identity.caller, &inbound.facts(mcp_method));
    if decision.outcome == Outcome::Allow {
        return Ok(decision);
    }
    let message = explained(context, &decision, "Forbidden: the route's policies do not admit this request".into());
    let mut refusal = Refusal::new(StatusCode::FORBIDDEN, code::INVALID_REQUEST, Reason::Denied, message);
    (refusal.0.name, refusal.0.decision) = (Some(inbound.head.uri.path().into()), Some(decision));
    Err(refusal)
}

/// Lets a worker's other requests run during a long series of decisions, each of which a tenant's rules can make slow.
#[derive(Default)]
pub(super) struct Yielder {
    steps: usize,
    since: Option<Instant>,
}

impl Yielder {
    pub(super) async fn step(&mut self) {
        self.steps += 1;
        if self.steps.is_multiple_of(4)
            && self.since.get_or_insert_with(Instant::now).elapsed() > Duration::from_millis(1)
        {
            tokio::task::yield_now().await;
            self.since = Some(Instant::now());
        }
    }
}

pub async fn decide<'a>(
    context: &RequestContext,
    admitted: Admitted,
    message: Option<&'a Message<'a>>,
) -> Result<Allowed<'a>, Refusal> {
    let Some(message) = message else { return Ok(Allowed { admitted, permit: None }) };
    let method_name = message.method_name.as_deref();
    if message.method == Method::Other {
        let listed = context.route.config.extra_methods.iter().find(|listed| Some(listed.as_str()) == method_name);
        // An extra method names no item to decide on, so the `http` check is the only place where a broken policy can
        // stop it.
        http_rules(context, listed.ok_or_else(|| unknown_method(context, message))?)?;
    }
    let (tasks, related_task) = own_tasks(context, message)?;
    let count = message.items.len();
    let (mut backends, mut decisions) = (Vec::with_capacity(count), Vec::with_capacity(count));
    let (mut yielder, mut fallbacks) = (Yielder::default(), Vec::new());
    for named in &message.items {
        yielder.step().await;
        let (backend, decision) = match named.kind {
            Kind::Resource if context.route.is_merged() => {
                Box::pin(merged_resource(context, message, named, &mut fallbacks)).await?
            }
            _ => item(context, message, named).await?,
        };
        backends.push(backend);
        decisions.push(decision);
    }
    let permit = Permit { message, backends, fallbacks, tasks, related_task, request_state: None, decisions };
    Ok(Allowed { admitted, permit: Some(permit) })
}

/// Whether the caller may still read a resource, and so may be told that it has changed.
pub async fn may_read(context: &RequestContext, backend: usize, uri: &str) -> bool {
    let (annotations, arguments) = (None, mcpgate_policy::Arguments::Given(None));
    let item =
        Item { kind: Kind::Resource, name: uri, own_name: uri, backend, template: false, annotations, arguments };
    matches!(judge(context, &item).await.outcome, Outcome::Allow)
}

/// Whether the permitted message may go to one of its fallbacks too. This is a decision of its own, and is audited if
/// it allows.
pub async fn may_try(context: &RequestContext, permit: &Permit<'_>, backend: usize) -> bool {
    let message = permit.message;
    let [named] = message.items.as_slice() else { return false };
    let decision = judge(context, &as_item(named, backend, &named.name.value)).await;
    decision.outcome == Outcome::Allow && audit::fallback(context, permit, named, backend, &decision).await
}

fn as_item<'a>(named: &'a NamedItem<'_>, backend: usize, own_name: &'a str) -> Item<'a> {
    let (kind, template, arguments) = (named.kind, named.template, named.arguments());
    Item { kind, name: &named.name.value, own_name, backend, template, annotations: None, arguments }
}

/// The backend of an item that the caller may use, and the decision that says so.
async fn item(
    context: &RequestContext,
    message: &Message<'_>,
    named: &NamedItem<'_>,
) -> Result<(usize, Decision), Refusal> {
    let (route, name) = (&context.route, &*named.name.value);
    let located = if named.kind == Kind::Resource { Some((0, name)) } else { route.config.locate(name) };
    let Some((mut backend, own_name)) = located else { return Err(refuse(context, named, None)) };
    if route.is_merged() && own_name.len() == name.len() {
        let found = Box::pin(upstream::name_owner(context, message, named)).await;
        backend = match found.map_err(|refusal| undecided(named, refusal))? {
            Ownership::Of(backend) => backend,
            Ownership::Contested => return Err(refuse_because(context, named, None, Reason::NameConflict)),
            Ownership::Unlisted | Ownership::Unknown => return Err(refuse(context, named, None)),
        };
    }
    let item = as_item(named, backend, own_name);
    let decision = match listed::matters(route, &item) {
        true => Box::pin(listed::decide(context, message, named, item)).await?,
        false => judge(context, &item).await,
    };
    match decision.outcome {
        Outcome::Allow => Ok((backend, decision)),
        _ => Err(refuse(context, named, Some((backend, decision)))),
    }
}

/// The first backend that may have a resource and on which the caller may use it. The later ones are the `fallbacks`.
async fn merged_resource(
    context: &RequestContext,
    message: &Message<'_>,
    named: &NamedItem<'_>,
    fallbacks: &mut Vec<usize>,
) -> Result<(usize, Decision), Refusal> {
    let mut owners =
        upstream::resource_owners(context, message, named).await.map_err(|refusal| undecided(named, refusal))?;
    // A request that is repeated with a backend's state goes on with that backend.
    let gave_state = |backend: &usize| crate::context::request_state::open(context, message, Some(*backend)).is_ok();
    if owners.iter().any(gave_state) {
        owners.retain(gave_state);
    }
    let (mut owners, mut refused) = (owners.into_iter(), None::<(usize, Decision)>);
    while let Some(backend) = owners.next() {
        let decision = judge(context, &as_item(named, backend, &named.name.value)).await;
        if decision.outcome == Outcome::Allow {
            *fallbacks = owners.collect();
            return Ok((backend, decision));
        }
        // A step-up or a failure tells the client more than a denial does.
        if refused
            .as_ref()
            .is_none_or(|(_, earlier)| earlier.outcome == Outcome::Deny && decision.outcome != Outcome::Deny)
        {
            refused = Some((backend, decision));
        }
    }
    Err(refuse(context, named, refused))
}

/// Asks the engine about one item, and decision points if it needs them. A completion or a subscription is judged as a
/// use of its item.
pub(super) async fn judge(context: &RequestContext, item: &Item<'_>) -> Decision {
    let verdict =
        context.route.engine.decide(&context.identity.caller, &context.inbound.facts(item.kind.method()), item);
    match verdict {
        Verdict::Decided(decision) => decision,
        Verdict::Ask(pending) => Box::pin(pdp::resolve(context, pending, Instant::now())).await,
    }
}

fn own_tasks(context: &RequestContext, message: &Message<'_>) -> Result<(Vec<RoutedId>, Option<RoutedId>), Refusal> {
    let open = |id: &crate::base::json::Text<'_>| {
        let routed = context.open::<RoutedId>(Purpose::Task, &*id.value);
        let routed = routed.filter(|RoutedId(affinity, _)| context.route.backend_named(&affinity.backend).is_some());
        routed.ok_or_else(|| denial(context, Reason::NotTaskOwner, "Task not found".into()))
    };
    let related = match message.related_task.as_ref().map(open).transpose() {
        // A client runs tasks of its own for the server, and names them by ids that it made.
        Err(_) if matches!(message.method, Method::Reply | Method::Notification) => None,
        related => related?,
    };
    Ok((message.tasks.iter().map(open).collect::<Result<_, _>>()?, related))
}
