//! Decide: whether a request may go on. Forwarding takes an [`Admitted`] or a [`Permit`], and only this module can
//! make them.

mod list;
mod listed;
mod pdp;

use std::time::{Duration, Instant};

use http::StatusCode;
use mcpgate_policy::{Decision, Item, Kind, Outcome, Verdict, config::Protocol};

pub use list::visible;
pub use pdp::AnswerCache;

use crate::{
    audit::{self, Entry},
    clip,
    exchange::Exchange,
    login,
    merge::{self, Ownership},
    parse::{Message, Method, Named},
    refusal::{Refusal, code},
    seal::{Purpose, Ticket},
};

/// The route's `http` rules let the request in.
pub struct Admitted(());

/// The caller may send this message.
pub struct Permit<'a> {
    pub message: &'a Message<'a>,
    /// The backend of each item that the message names.
    pub backends: Vec<usize>,
    /// For a resource that no list has: the backends that may be [tried](may_try) if the first does not have it.
    pub fallbacks: Vec<usize>,
    /// What each of its task ids stands for.
    pub tasks: Vec<Ticket>,
    pub related_task: Option<Ticket>,
    /// What its sealed `requestState` stands for, as JSON text.
    pub request_state: Option<String>,
    _proof: Admitted,
}

pub fn admit(exchange: &Exchange) -> Result<Admitted, Refusal> {
    let decision = admission(exchange, "")?;
    if exchange.route.config.protocol == Protocol::Http || decision.dry_run.is_some() {
        let name = Some(exchange.inbound.head.uri.path());
        audit::allowed(exchange, Entry { name, decision: Some(&decision), ..Entry::default() });
    }
    Ok(Admitted(()))
}

/// The decision of the `http` rules, if it is to allow.
pub fn admission(exchange: &Exchange, mcp_method: &str) -> Result<Decision, Refusal> {
    let Exchange { inbound, route, identity, .. } = exchange;
    let decision = route.engine.admit(&identity.caller, &inbound.facts(mcp_method));
    if decision.outcome == Outcome::Allow {
        return Ok(decision);
    }
    let message = explained(exchange, &decision, "Forbidden: the route's policies do not admit this request".into());
    let mut refusal = Refusal::new(StatusCode::FORBIDDEN, code::INVALID_REQUEST, "denied", message);
    (refusal.0.name, refusal.0.decision) = (Some(inbound.head.uri.path().into()), Some(decision));
    Err(refusal)
}

/// Lets a worker's other requests run during a long series of decisions, each of which a tenant's rules can make slow.
#[derive(Default)]
struct Pace {
    steps: usize,
    since: Option<Instant>,
}

impl Pace {
    async fn step(&mut self) {
        self.steps += 1;
        if self.steps.is_multiple_of(4)
            && self.since.get_or_insert_with(Instant::now).elapsed() > Duration::from_millis(1)
        {
            tokio::task::yield_now().await;
            self.since = Some(Instant::now());
        }
    }
}

pub async fn message<'a>(
    exchange: &Exchange,
    proof: Admitted,
    message: &'a Message<'a>,
) -> Result<Permit<'a>, Refusal> {
    let method_name = message.method_name.as_deref();
    if message.method == Method::Other {
        let listed = exchange.route.config.extra_methods.iter().find(|listed| Some(listed.as_str()) == method_name);
        // It names no item to decide on, so this is where a broken policy stops it.
        admission(exchange, listed.ok_or_else(|| unknown_method(exchange, message))?)?;
    }
    let (tasks, related_task) = own_tasks(exchange, message)?;
    let mut judged = Vec::with_capacity(message.items.len());
    let (mut pace, mut fallbacks) = (Pace::default(), Vec::new());
    for named in &message.items {
        pace.step().await;
        judged.push(match named.kind {
            Kind::Resource if exchange.route.is_merged() => {
                Box::pin(merged_resource(exchange, message, named, &mut fallbacks)).await?
            }
            _ => item(exchange, message, named).await?,
        });
    }

    let request_state = crate::request_state::open(exchange, message, judged.first().map(|(backend, _)| *backend))
        .map_err(|_| {
            denial(exchange, "not_state_owner", "Invalid requestState: repeat the request without it".into())
        })?;
    let entry = Entry { method: method_name, metric: Some(message.method.label()), ..Entry::default() };
    for (named, (backend, decision)) in message.items.iter().zip(&judged) {
        let (name, arguments) = (Some(&*named.name.value), named.arguments_text());
        audit::allowed(exchange, Entry { name, arguments, backend: Some(*backend), decision: Some(decision), ..entry });
    }
    let reason = match message.method {
        _ if !judged.is_empty() => None,
        Method::Notification | Method::Reply => None,
        Method::List(_) | Method::TaskList => Some("list_filtered"),
        Method::Task => Some("task_owner"),
        Method::Other => Some("extra_method"),
        _ => Some("authenticated"),
    };
    if let Some(reason) = reason {
        audit::allowed(exchange, Entry { reason, ..entry });
    }
    let backends = judged.into_iter().map(|(backend, _)| backend).collect();
    Ok(Permit { message, backends, fallbacks, tasks, related_task, request_state, _proof: proof })
}

/// Whether the caller may still hear about a resource.
pub async fn may_read(exchange: &Exchange, backend: usize, uri: &str) -> bool {
    let (annotations, arguments) = (None, mcpgate_policy::Arguments::Given(None));
    let item =
        Item { kind: Kind::Resource, name: uri, own_name: uri, backend, template: false, annotations, arguments };
    matches!(judge(exchange, &item).await.outcome, Outcome::Allow)
}

/// Whether the permitted message may go to one of its fallbacks too. This is a decision of its own, and is audited if
/// it allows.
pub async fn may_try(exchange: &Exchange, permit: &Permit<'_>, backend: usize) -> bool {
    let message = permit.message;
    let [named] = message.items.as_slice() else { return false };
    let decision = judge(exchange, &as_item(named, backend, &named.name.value)).await;
    let allowed = decision.outcome == Outcome::Allow;
    if allowed {
        let (method, metric) = (message.method_name.as_deref(), Some(message.method.label()));
        let (name, backend, decision) = (Some(&*named.name.value), Some(backend), Some(&decision));
        audit::allowed(exchange, Entry { method, metric, name, backend, decision, ..Entry::default() });
    }
    allowed
}

fn as_item<'a>(named: &'a Named<'_>, backend: usize, own_name: &'a str) -> Item<'a> {
    let (kind, template, arguments) = (named.kind, named.template, named.arguments());
    Item { kind, name: &named.name.value, own_name, backend, template, annotations: None, arguments }
}

/// The backend of an item that the caller may use, and the decision that says so.
async fn item(exchange: &Exchange, message: &Message<'_>, named: &Named<'_>) -> Result<(usize, Decision), Refusal> {
    let (route, name) = (&exchange.route, &*named.name.value);
    let located = if named.kind == Kind::Resource { Some((0, name)) } else { route.config.locate(name) };
    let Some((mut backend, own_name)) = located else { return Err(refuse(exchange, named, None)) };
    if route.is_merged() && own_name.len() == name.len() {
        let found = Box::pin(merge::name_owner(exchange, message, named)).await;
        backend = match found.map_err(|refusal| undecided(named, refusal))? {
            Ownership::Of(backend) => backend,
            Ownership::Contested => return Err(refuse_because(exchange, named, None, "name_conflict")),
            Ownership::Unlisted | Ownership::Unknown => return Err(refuse(exchange, named, None)),
        };
    }
    let item = as_item(named, backend, own_name);
    let decision = match listed::matters(route, &item) {
        true => Box::pin(listed::decide(exchange, message, named, item)).await?,
        false => judge(exchange, &item).await,
    };
    match decision.outcome {
        Outcome::Allow => Ok((backend, decision)),
        _ => Err(refuse(exchange, named, Some((backend, decision)))),
    }
}

/// The first backend that may have a resource and on which the caller may use it. The later ones are the `fallbacks`.
async fn merged_resource(
    exchange: &Exchange,
    message: &Message<'_>,
    named: &Named<'_>,
    fallbacks: &mut Vec<usize>,
) -> Result<(usize, Decision), Refusal> {
    let mut owners = merge::owners(exchange, message, named).await.map_err(|refusal| undecided(named, refusal))?;
    // A request that is repeated with a backend's state goes on with that backend.
    let gave_state = |backend: &usize| crate::request_state::open(exchange, message, Some(*backend)).is_ok();
    if owners.iter().any(gave_state) {
        owners.retain(gave_state);
    }
    let (mut owners, mut refused) = (owners.into_iter(), None::<(usize, Decision)>);
    while let Some(backend) = owners.next() {
        let decision = judge(exchange, &as_item(named, backend, &named.name.value)).await;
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
    Err(refuse(exchange, named, refused))
}

/// For an item that cannot be decided without a list that cannot be had.
fn undecided(named: &Named<'_>, mut refusal: Refusal) -> Refusal {
    refusal.0.name = Some(clip(&named.name.value).into());
    refusal.0.reason.get_or_insert("catalogue_unavailable");
    refusal
}

/// To the client it is a denial like any other, which does not tell what the backends list.
fn refuse_because(exchange: &Exchange, named: &Named<'_>, backend: Option<usize>, reason: &'static str) -> Refusal {
    let mut refusal = refuse(exchange, named, None);
    (refusal.0.reason, refusal.0.backend) = (Some(reason), backend);
    if exchange.route.config.denial.explain {
        refusal.0.message = format!("{}: {reason}", refusal.0.message).into();
    }
    refusal
}

/// Completions and subscriptions are judged as using the item would be.
async fn judge(exchange: &Exchange, item: &Item<'_>) -> Decision {
    let verdict =
        exchange.route.engine.decide(&exchange.identity.caller, &exchange.inbound.facts(item.kind.method()), item);
    match verdict {
        Verdict::Decided(decision) => decision,
        Verdict::Ask(pending) => Box::pin(pdp::resolve(exchange, pending, Instant::now())).await,
    }
}

fn refuse(exchange: &Exchange, named: &Named<'_>, judged: Option<(usize, Decision)>) -> Refusal {
    let (backend, decision) = judged.unzip();
    let name = clip(&named.name.value);
    let kind = named.kind.as_str();
    let message = format!("Access denied: you may not use the {kind} {name:?}");
    let mut refusal = match decision.as_ref().map(|decision| (decision, &decision.outcome)) {
        None => denial(exchange, "no_such_backend", message),
        Some((_, Outcome::StepUp(scopes))) => {
            login::insufficient_scope(&exchange.route, &exchange.identity.caller, scopes)
        }
        Some((_, Outcome::Ambiguous)) => Refusal::invalid("arguments: a key is repeated or written in another case"),
        Some((_, Outcome::Failed)) => {
            denial(exchange, "denied", format!("{message}, because the decision point failed"))
        }
        Some((decision, _)) => denial(exchange, "denied", explained(exchange, decision, message)),
    };
    let details = &mut refusal.0;
    (details.name, details.backend, details.decision) = (Some(name.into()), backend, decision);
    details.arguments = named.arguments_text().filter(|_| exchange.shared().options.audit_arguments).map(String::from);
    refusal
}

fn denial(exchange: &Exchange, reason: &'static str, message: String) -> Refusal {
    let forbidden = exchange.route.config.denial.http_status == StatusCode::FORBIDDEN;
    Refusal::new(if forbidden { StatusCode::FORBIDDEN } else { StatusCode::OK }, code::INVALID_PARAMS, reason, message)
}

fn explained(exchange: &Exchange, decision: &Decision, mut message: String) -> String {
    if exchange.route.config.denial.explain {
        message += &format!(": {}", decision.reason.as_str());
        message.extend(decision.policy.iter().map(|policy| format!(", policy {policy}")));
        message.extend(decision.rule.iter().map(|rule| format!(", rule {rule}")));
    }
    message
}

fn own_tasks(exchange: &Exchange, message: &Message<'_>) -> Result<(Vec<Ticket>, Option<Ticket>), Refusal> {
    let open = |id: &crate::json::Text<'_>| {
        let ticket = exchange.open::<Ticket>(Purpose::Task, &*id.value);
        let ticket = ticket.filter(|Ticket(link, _)| exchange.route.backend_named(&link.backend).is_some());
        ticket.ok_or_else(|| denial(exchange, "not_task_owner", "Task not found".into()))
    };
    let related = match message.related_task.as_ref().map(open).transpose() {
        // A client runs tasks of its own for the server, and names them by ids that it made.
        Err(_) if matches!(message.method, Method::Reply | Method::Notification) => None,
        related => related?,
    };
    Ok((message.tasks.iter().map(open).collect::<Result<_, _>>()?, related))
}

fn unknown_method(exchange: &Exchange, message: &Message<'_>) -> Refusal {
    // 2026-07-28 asks for 404, which an earlier client would take for the end of its session.
    let status = match message.id {
        _ if exchange.is_stateless() => StatusCode::NOT_FOUND,
        Some(_) => StatusCode::OK,
        None => StatusCode::BAD_REQUEST,
    };
    Refusal::new(status, code::METHOD_NOT_FOUND, "unknown_method", "Method not found")
}
