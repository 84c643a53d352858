//! The format of an audit record: one line of JSON. `docs/audit.md` describes the fields, which are only ever added to.

use std::{io::Write, net::IpAddr, time::Duration};

use mcpgate_policy::{Caller, Decision, Outcome};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::base::clip;

const MAX_ARGUMENT_BYTES: usize = 16 << 10;
const MAX_GROUP_BYTES: usize = 16 << 10;

pub struct Record<'a> {
    pub id: u128,
    pub route: &'a str,
    pub caller: Option<&'a Caller>,
    pub method: &'a str,
    pub name: Option<&'a str>,
    /// `allow` or `deny`.
    pub verdict: &'static str,
    pub reason: &'a str,
    /// Absent when no policy was asked.
    pub decision: Option<&'a Decision>,
    pub config_version: &'a str,
    pub source: IpAddr,
    pub backend: Option<&'a str>,
    pub detail: Option<&'a str>,
    pub trace_id: Option<String>,
    pub dry_run: Option<DryRun<'a>>,
    pub arguments: Option<&'a str>,
}

impl Record<'_> {
    /// Appends the record, without a line ending.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut line = Line(out);
        line.start(self.id);
        line.field("route", self.route);
        line.field("issuer", self.caller.and_then(Caller::issuer));
        line.field("subject", self.caller.and_then(Caller::subject).map(clip));
        line.field("client", self.caller.and_then(Caller::client).map(clip));
        let groups = self.caller.and_then(Caller::groups);
        let too_many = groups.into_iter().flatten().map(|group| group.len() + 3).sum::<usize>() > MAX_GROUP_BYTES;
        line.field("groups", groups.filter(|_| !too_many));
        line.optional("groupsOmitted", too_many.then_some(true));
        line.field("method", clip(self.method));
        line.field("name", self.name.map(clip));
        line.field("decision", self.verdict);
        line.field("reason", self.reason);
        line.field("policy", self.decision.and_then(|decision| decision.policy.as_deref()));
        line.field("rule", self.decision.and_then(|decision| decision.rule.as_deref()));
        line.field("configVersion", self.config_version);
        line.field("source", self.source);
        line.optional("backend", self.backend);
        line.optional("detail", self.detail.map(clip));
        line.optional("traceId", self.trace_id.as_ref());
        line.optional("dryRun", self.dry_run.as_ref());
        let fits = |text: &&str| text.len() <= MAX_ARGUMENT_BYTES;
        line.optional("argumentsOmitted", self.arguments.filter(|text| !fits(text)).map(|_| true));
        line.optional("arguments", self.arguments.filter(fits).and_then(on_one_line));
        out.push(b'}');
    }
}

/// The second record of an allowed call, which says how the call ended.
pub struct OutcomeRecord<'a> {
    /// The id of the call's decision.
    pub id: u128,
    pub route: &'a str,
    pub outcome: &'static str,
    pub duration: Duration,
}

impl OutcomeRecord<'_> {
    /// Appends the record, without a line ending.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut line = Line(out);
        line.start(self.id);
        line.field("route", self.route);
        line.field("outcome", self.outcome);
        line.field("durationMs", self.duration.as_micros() as f64 / 1000.0);
        out.push(b'}');
    }
}

/// An outcome as records and metrics name it.
pub fn verdict(outcome: &Outcome) -> &'static str {
    if matches!(outcome, Outcome::Allow) { "allow" } else { "deny" }
}

/// Valid JSON on one line. A line break in it can only be whitespace.
fn on_one_line(json: &str) -> Option<Box<RawValue>> {
    RawValue::from_string(json.replace(['\n', '\r'], " ")).ok()
}

/// What DryRun policies would have changed.
#[derive(Clone, Copy, Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum DryRun<'a> {
    Item { decision: &'static str, reason: &'a str, policy: Option<&'a str>, rule: Option<&'a str> },
    List { would_hide: usize, would_show: usize },
}

impl<'a> DryRun<'a> {
    pub fn of(decision: &'a Decision) -> Self {
        let (policy, rule) = (decision.policy.as_deref(), decision.rule.as_deref());
        Self::Item { decision: verdict(&decision.outcome), reason: decision.reason.as_str(), policy, rule }
    }
}

/// A JSON object that is being written to memory, which cannot fail.
struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn start(&mut self, id: u128) {
        write!(self.0, r#"{{"time":"{:.3}","id":"{id:032x}""#, jiff::Timestamp::now()).ok();
    }

    fn field(&mut self, key: &str, value: impl Serialize) {
        [",\"", key, "\":"].iter().for_each(|part| self.0.extend_from_slice(part.as_bytes()));
        serde_json::to_writer(&mut *self.0, &value).ok();
    }

    fn optional(&mut self, key: &str, value: Option<impl Serialize>) {
        if let Some(value) = value {
            self.field(key, value);
        }
    }
}
