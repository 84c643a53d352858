//! The audit log: one JSON line for each decision. Decisions are counted and traced from here too, so that the three
//! cannot disagree.

mod sink;

use std::{io::Write, net::IpAddr};

use mcpgate_policy::{Caller, Decision, Outcome};
use serde::Serialize;
use serde_json::value::RawValue;

pub use sink::Sink;

use crate::{
    clip,
    exchange::{Exchange, Inbound},
    refusal::Refusal,
    route::Route,
};

const MAX_ARGUMENT_BYTES: usize = 16 << 10;

/// What was asked, and what became of it.
#[derive(Clone, Copy, Default)]
pub struct Entry<'a> {
    pub method: Option<&'a str>,
    /// The method's name in metrics.
    pub metric: Option<&'static str>,
    pub name: Option<&'a str>,
    pub backend: Option<usize>,
    pub arguments: Option<&'a str>,
    /// Absent when no policy was asked.
    pub decision: Option<&'a Decision>,
    /// Used when there is no `decision`.
    pub reason: &'static str,
    /// For a list: how many items DryRun policies would hide, and show.
    pub dry_run_list: Option<(usize, usize)>,
}

pub fn allowed(exchange: &Exchange, entry: Entry<'_>) {
    record(&exchange.inbound, &exchange.route, Some(&exchange.identity.caller), entry, None, fastrand::u128(..));
}

/// Returns the decision's id, unless the refusal is no decision.
pub fn refused(inbound: &Inbound, route: &Route, refusal: &Refusal) -> Option<String> {
    let details = &*refusal.0;
    let entry = Entry {
        method: details.method.as_deref(),
        metric: details.metric,
        name: details.name.as_deref(),
        backend: details.backend,
        arguments: details.arguments.as_deref(),
        decision: details.decision.as_ref(),
        reason: details.reason?,
        dry_run_list: None,
    };
    let (id, caller) = (fastrand::u128(..), details.exchange.as_ref().map(|it| &it.identity.caller));
    let route = details.exchange.as_ref().map_or(route, |exchange| &exchange.route);
    record(inbound, route, caller, entry, Some(refusal), id);
    Some(format!("{id:032x}"))
}

pub fn word(outcome: &Outcome) -> &'static str {
    if matches!(outcome, Outcome::Allow) { "allow" } else { "deny" }
}

fn record(
    inbound: &Inbound,
    route: &Route,
    caller: Option<&Caller>,
    entry: Entry<'_>,
    refusal: Option<&Refusal>,
    id: u128,
) {
    let verdict = if refusal.is_some() { "deny" } else { "allow" };
    let reason = entry.decision.map_or(entry.reason, |decision| decision.reason.as_str());
    let dry_run = entry.decision.and_then(|decision| decision.dry_run.as_deref());
    if entry.dry_run_list.is_none() {
        route.metrics.decision(entry.metric.unwrap_or("none"), verdict);
    }
    if let Some(dry_run) = dry_run {
        route.metrics.dry_run_change(word(&dry_run.outcome));
    }
    let span = inbound.span(None).inspect(|span| span.decided(verdict, reason));
    let Some(sink) = &inbound.shared.audit else { return };
    let arguments = entry.arguments.filter(|_| inbound.shared.options.audit_arguments);
    sink.append(|out| {
        let mut line = Line(out);
        line.start(id);
        line.field("route", &route.key);
        line.field("issuer", caller.and_then(Caller::issuer));
        line.field("subject", caller.and_then(Caller::subject).map(clip));
        line.field("method", clip(entry.method.unwrap_or(inbound.head.method.as_str())));
        line.field("name", entry.name.map(clip));
        line.field("decision", verdict);
        line.field("reason", reason);
        line.field("policy", entry.decision.and_then(|decision| decision.policy.as_deref()));
        line.field("rule", entry.decision.and_then(|decision| decision.rule.as_deref()));
        let (version, serial) = &inbound.config_version;
        line.field("configVersion", if *serial == route.serial { version } else { &route.version });
        line.field::<IpAddr>("source", inbound.source);
        line.optional("backend", entry.backend.and_then(|index| route.config.backends.get(index)).map(|it| &it.name));
        line.optional("detail", refusal.filter(|_| entry.decision.is_none()).map(|refusal| clip(&refusal.0.message)));
        line.optional("traceId", span.map(|span| span.trace_id()));
        line.optional("dryRun", dry_run.map(DryRun::of).or(entry.dry_run_list.map(DryRun::list)));
        line.optional("argumentsOmitted", arguments.filter(|text| text.len() > MAX_ARGUMENT_BYTES).map(|_| true));
        line.optional("arguments", arguments.filter(|text| text.len() <= MAX_ARGUMENT_BYTES).and_then(on_one_line));
        out.push(b'}');
    });
}

/// In valid JSON a line break is whitespace.
fn on_one_line(json: &str) -> Option<Box<RawValue>> {
    RawValue::from_string(json.replace(['\n', '\r'], " ")).ok()
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum DryRun<'a> {
    Item { decision: &'static str, reason: &'static str, policy: Option<&'a str>, rule: Option<&'a str> },
    List { would_hide: usize, would_show: usize },
}

impl<'a> DryRun<'a> {
    fn of(decision: &'a Decision) -> Self {
        let (policy, rule) = (decision.policy.as_deref(), decision.rule.as_deref());
        Self::Item { decision: word(&decision.outcome), reason: decision.reason.as_str(), policy, rule }
    }

    fn list((would_hide, would_show): (usize, usize)) -> Self {
        Self::List { would_hide, would_show }
    }
}

/// Writing to memory cannot fail.
struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn start(&mut self, id: u128) {
        write!(self.0, r#"{{"time":"{:.3}","id":"{id:032x}""#, jiff::Timestamp::now()).ok();
    }

    fn field<T: Serialize>(&mut self, key: &str, value: T) {
        [",\"", key, "\":"].iter().for_each(|part| self.0.extend_from_slice(part.as_bytes()));
        serde_json::to_writer(&mut *self.0, &value).ok();
    }

    fn optional(&mut self, key: &str, value: Option<impl Serialize>) {
        if let Some(value) = value {
            self.field(key, value);
        }
    }
}
