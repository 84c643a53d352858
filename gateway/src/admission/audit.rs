//! The audit phase. Every audit record is made here, and its decision is counted and traced in the same step, so that the
//! log, the metrics and the traces cannot disagree.

use http::StatusCode;
use mcpgate_policy::{Caller, Decision, config::Protocol};

use super::{Allowed, Permit, outcome::Call};
use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
    },
    context::{Inbound, RequestContext},
    mcp::{List, Method, NamedItem, outcome::CallOutcome},
    routing::Route,
    telemetry::{
        audit_log::{self, Receipt},
        audit_record::{DryRun, Record, verdict},
    },
};

/// What was asked, and what became of it.
#[derive(Clone, Copy, Default)]
struct Entry<'a> {
    method: Option<&'a str>,
    /// The method's name in metrics.
    metric: Option<&'static str>,
    name: Option<&'a str>,
    backend: Option<usize>,
    arguments: Option<&'a str>,
    /// Absent when no policy was asked.
    decision: Option<&'a Decision>,
    /// Used when there is no `decision`.
    reason: Option<Reason>,
    /// What DryRun policies would change in a list.
    dry_run_list: Option<DryRun<'a>>,
    /// The message for the caller, if the request is refused.
    refusal: Option<&'a str>,
}

impl<'a> Entry<'a> {
    fn message(permit: &Permit<'a>) -> Self {
        let message = permit.message;
        Self { method: message.method_name.as_deref(), metric: Some(message.method.label()), ..Self::default() }
    }

    fn item(permit: &Permit<'a>, named: &'a NamedItem<'_>, backend: usize, decision: &'a Decision) -> Self {
        let (name, arguments) = (Some(&*named.name.value), named.arguments_text());
        Self { name, arguments, backend: Some(backend), decision: Some(decision), ..Self::message(permit) }
    }

    fn http(context: &'a RequestContext, decision: &'a Decision) -> Self {
        Self { name: Some(context.inbound.head.uri.path()), decision: Some(decision), ..Self::default() }
    }
}

/// Records a request that has passed the policies and the gates. With `--audit-required` it waits for the write, and
/// refuses the request if that fails. With `--audit-outcomes` it returns the call, to be followed to its end.
pub async fn allowed(context: &RequestContext, allowed: &Allowed<'_>) -> Result<Option<Box<Call>>, Refusal> {
    let (mut id, mut receipts) = (None, Vec::new());
    for_each_entry(context, allowed, |entry| {
        let recorded = record_for(context, entry);
        id = Some(recorded.id);
        receipts.extend(recorded.receipt);
    });
    let id = id.filter(|_| context.gateway().options.audit_outcomes && is_call(allowed));
    let call = id.map(|id| Call::start(context, id));
    if receipts.is_empty() || Box::pin(audit_log::are_written(receipts)).await {
        return Ok(call);
    }
    call.into_iter().for_each(|call| call.end(CallOutcome::Error));
    let message = "The audit log cannot be written, so the request was not sent";
    Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, code::INTERNAL, Reason::AuditUnavailable, message))
}

/// Whether a recorded request uses an item, an extra method or an `Http` route.
fn is_call(allowed: &Allowed<'_>) -> bool {
    let message = allowed.permit.as_ref().map(|permit| permit.message);
    message.is_none_or(|message| message.id.is_some() && matches!(message.method, Method::Use(_) | Method::Other))
}

fn for_each_entry(context: &RequestContext, allowed: &Allowed<'_>, mut each: impl FnMut(Entry<'_>)) {
    let Some(permit) = &allowed.permit else {
        if context.route.config.protocol == Protocol::Http {
            each(Entry::http(context, &allowed.admitted.0));
        }
        return;
    };
    for ((named, backend), decision) in permit.message.items.iter().zip(&permit.backends).zip(&permit.decisions) {
        each(Entry::item(permit, named, *backend, decision));
    }
    let reason = match permit.message.method {
        _ if !permit.decisions.is_empty() => return,
        Method::Notification | Method::Reply => return,
        Method::List(_) | Method::TaskList => Reason::ListFiltered,
        Method::Task => Reason::TaskOwner,
        Method::Other => Reason::ExtraMethod,
        _ => Reason::Authenticated,
    };
    each(Entry { reason: Some(reason), ..Entry::message(permit) });
}

/// Records a refusal, and returns the decision's id. A backend's failure is no decision, and has neither.
pub fn refused(inbound: &Inbound, route: &Route, caller: Option<&Caller>, refusal: &Refusal) -> Option<String> {
    let details = &*refusal.0;
    let entry = Entry {
        method: details.method.as_deref(),
        metric: details.metric,
        name: details.name.as_deref(),
        backend: details.backend,
        arguments: details.arguments.as_deref(),
        decision: details.decision.as_ref(),
        reason: Some(details.reason?),
        dry_run_list: None,
        refusal: Some(&details.message),
    };
    Some(format!("{:032x}", record(inbound, route, caller, entry).id))
}

/// Records that a resource which no list has is asked of a further backend.
/// False if the record is required and could not be written.
pub(super) async fn fallback(
    context: &RequestContext,
    permit: &Permit<'_>,
    named: &NamedItem<'_>,
    backend: usize,
    decision: &Decision,
) -> bool {
    let Some(receipt) = record_for(context, Entry::item(permit, named, backend, decision)).receipt else { return true };
    audit_log::are_written(vec![receipt]).await
}

/// Records that DryRun policies would not have admitted an MCP request, if that is so.
pub(super) fn dry_run_admission(context: &RequestContext, decision: &Decision) {
    if decision.dry_run.is_some() {
        record_for(context, Entry::http(context, decision));
    }
}

/// Records how many items of a list DryRun policies would hide, and how many they would show.
pub(super) fn dry_run_list(context: &RequestContext, list: List, backend: usize, would_hide: usize, would_show: usize) {
    let entry = Entry {
        method: Some(list.method()),
        backend: Some(backend),
        reason: Some(Reason::ListFiltered),
        dry_run_list: Some(DryRun::List { would_hide, would_show }),
        ..Entry::default()
    };
    record_for(context, entry);
    for (count, change) in [(would_hide, "hide"), (would_show, "show")] {
        (0..count).for_each(|_| context.route.metrics.dry_run_change(change));
    }
}

/// A record on its way to the log.
struct Recorded {
    /// The decision's id.
    id: u128,
    /// Present if records are required.
    receipt: Option<Receipt>,
}

fn record_for(context: &RequestContext, entry: Entry<'_>) -> Recorded {
    record(&context.inbound, &context.route, Some(&context.identity.caller), entry)
}

fn record(inbound: &Inbound, route: &Route, caller: Option<&Caller>, entry: Entry<'_>) -> Recorded {
    let dry_run = entry.decision.and_then(|decision| decision.dry_run.as_deref());
    if let Some(dry_run) = dry_run {
        route.metrics.dry_run_change(verdict(&dry_run.outcome));
    }
    let verdict = if entry.refusal.is_some() { "deny" } else { "allow" };
    let reason = entry.decision.map(|it| it.reason.as_str()).or(entry.reason.map(Reason::as_str)).unwrap_or_default();
    if entry.dry_run_list.is_none() {
        route.metrics.decision(entry.metric.unwrap_or("none"), verdict);
    }
    let span = inbound.span(None).inspect(|span| span.decided(verdict, reason));
    let id = fastrand::u128(..);
    let Some(log) = &inbound.gateway.audit else { return Recorded { id, receipt: None } };
    let (version, serial) = &inbound.config_version;
    let record = Record {
        id,
        route: &route.key,
        caller,
        method: entry.method.unwrap_or(inbound.head.method.as_str()),
        name: entry.name,
        verdict,
        reason,
        decision: entry.decision,
        config_version: if *serial == route.serial { version } else { &route.version },
        source: inbound.source,
        backend: entry.backend.and_then(|index| route.config.backends.get(index)).map(|it| it.name.as_str()),
        detail: entry.refusal.filter(|_| entry.decision.is_none()),
        trace_id: span.map(|span| span.trace_id()),
        dry_run: dry_run.map(DryRun::of).or(entry.dry_run_list),
        arguments: entry.arguments.filter(|_| inbound.gateway.options.audit_arguments),
    };
    Recorded { id, receipt: log.append(|out| record.write(out)) }
}
