//! Replays an audit log against both versions of the resources.
//!
//! A record holds no claims but the subject and the issuer. It therefore counts only if the old version, given what is
//! known of the caller, gives the recorded decision. Otherwise that decision depended on something that is missing.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, BufRead, Read},
};

use mcpgate_policy::{Arguments, Kind};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

use super::Scope;
use crate::{
    JsonObject,
    answer::{Access, Answer, Decision},
    item::{Item, Mode},
    matrix::Samples,
    query::{HttpRequest, Query},
    route::{Route, enforced},
};

const MAX_LINE_BYTES: u64 = 1 << 20;

/// The fields of an audit record that a replay reads.
#[derive(Deserialize)]
struct Record {
    route: String,
    issuer: Option<String>,
    subject: Option<String>,
    method: String,
    name: Option<String>,
    decision: Decision,
    backend: Option<String>,
    source: Option<std::net::IpAddr>,
    arguments: Option<Box<RawValue>>,
}

/// A recorded call that one version allows and the other does not.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct ChangedCall {
    pub route: String,
    pub subject: String,
    pub method: String,
    pub name: String,
    pub before: Decision,
    pub after: Decision,
    pub reason: String,
}

/// Why a line of the log was not replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum SkipReason {
    NeedsPdp,
    /// The old version does not give the recorded decision.
    NotReproduced,
    /// The policies read arguments, and the record has none.
    NeedsArguments,
    /// The policies read claims, and no persona describes the caller.
    NeedsClaims,
    /// The tool's mode decides, and no catalogue gives it.
    NeedsAnnotations,
    UnknownRoute,
    /// The record is not about a call, a get or a read.
    NoItem,
    NotARecord,
}

/// What the new version would have made of the calls in an audit log.
#[derive(Debug, Default, Serialize)]
pub struct Replay {
    /// How many records were decided under both versions.
    pub replayed: usize,
    /// The calls that are now decided otherwise, with how often each was made.
    #[serde(serialize_with = "as_counted_calls")]
    pub changed: BTreeMap<ChangedCall, usize>,
    /// How many lines were skipped for each reason.
    pub skipped: BTreeMap<SkipReason, usize>,
}

fn as_counted_calls<S: Serializer>(calls: &BTreeMap<ChangedCall, usize>, serializer: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct Counted<'a> {
        call: &'a ChangedCall,
        count: &'a usize,
    }
    serializer.collect_seq(calls.iter().map(|(call, count)| Counted { call, count }))
}

impl Replay {
    pub(super) fn run(mut reader: impl BufRead, Scope { old, new, only, samples }: Scope<'_>) -> io::Result<Self> {
        let (mut replay, mut line) = (Self::default(), Vec::new());
        let mut catalogues = BTreeMap::new();
        while (&mut reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
            if line.last() != Some(&b'\n') {
                reader.skip_until(b'\n')?;
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            let outcome = match serde_json::from_slice::<Record>(text) {
                _ if text.is_empty() => Ok(()),
                Ok(record) if only.is_some_and(|only| only != record.route) => Ok(()),
                Ok(record) => old.routes.get(&record.route).ok_or(SkipReason::UnknownRoute).and_then(|route| {
                    let known = catalogues
                        .entry(&route.key)
                        .or_insert_with(|| samples.catalogue.map(|c| c.items_on(route)).unwrap_or_default());
                    replay.record(record, route, new.routes.get(&route.key), known, samples)
                }),
                Err(_) if is_outcome_record(text) => Ok(()),
                Err(_) => Err(SkipReason::NotARecord),
            };
            if let Err(why) = outcome {
                *replay.skipped.entry(why).or_default() += 1;
            }
            line.clear();
        }
        Ok(replay)
    }

    fn record(
        &mut self,
        record: Record,
        old: &Route,
        new: Option<&Route>,
        known: &[Item],
        samples: Samples<'_>,
    ) -> Result<(), SkipReason> {
        let Record { route, issuer, subject, method, name, decision, backend, source, arguments } = record;
        let kind = match method.as_str() {
            "resources/subscribe" | "resources/unsubscribe" | "subscriptions/listen" => Some(Kind::Resource),
            method => Kind::ALL.into_iter().find(|kind| kind.method() == method),
        };
        let name = name.filter(|_| kind.is_some() || old.is_http()).ok_or(SkipReason::NoItem)?;
        let with_issuer = |mut claims: JsonObject| {
            claims.extend(issuer.clone().map(|issuer| ("iss".into(), issuer.into())));
            claims
        };
        let is_caller = |claims: &JsonObject| {
            let own_issuer = claims.get("iss").and_then(|value| value.as_str());
            own_issuer.is_none_or(|own| Some(own) == issuer.as_deref())
                && old.caller(with_issuer(claims.clone())).subject() == subject.as_deref()
        };
        let described =
            samples.personas.into_iter().flatten().map(|persona| &persona.claims).find(|claims| is_caller(claims));
        if subject.is_some() && described.is_none() && reads_more_than_the_subject(old, new) {
            return Err(SkipReason::NeedsClaims);
        }
        let mut claims = with_issuer(described.cloned().unwrap_or_default());
        if let (None, Some(subject)) = (described, &subject) {
            claims.insert(old.subject_claim(&claims), subject.as_str().into());
        }
        let http = match kind {
            Some(_) => HttpRequest { source, ..HttpRequest::default() },
            None => {
                HttpRequest { method: Some(method.clone()), path: Some(name.clone()), source, ..HttpRequest::default() }
            }
        };
        let decide = |route: Option<&Route>, item: Option<&Item>| {
            let Some(route) = route else { return Answer::refusal("no_route", "there is no such route") };
            let caller = subject.as_ref().map(|_| route.caller(claims.clone()));
            let arguments = Arguments::Given(arguments.as_deref().map(RawValue::get));
            route.decide(Query { caller: caller.as_ref(), item, arguments, http: &http, pdp: None })
        };
        // A tool that no catalogue describes may have had either mode.
        let listed = known.iter().find(|item| Some(item.kind) == kind && item.name == name);
        let guesses = [Mode::Write, Mode::Read].map(|mode| {
            let guess = |kind| {
                Item { backend: backend.clone(), ..Item::new(kind, &name) }.annotated(JsonObject::new(), Some(mode))
            };
            listed.cloned().or_else(|| kind.map(guess))
        });
        let is_conditional = |route: &Route| {
            let caller = route.caller(claims.clone());
            guesses.iter().flatten().any(|item| route.access(&caller, item).access == Access::Conditional)
        };
        if arguments.is_none() && [old].into_iter().chain(new).any(is_conditional) {
            return Err(SkipReason::NeedsArguments);
        }
        let runs = guesses.iter().map(|item| (decide(Some(old), item.as_ref()).decision, decide(new, item.as_ref())));
        let runs: Vec<_> = runs
            .filter(|(before, _)| {
                *before == Decision::Pdp || (*before == Decision::Allow) == (decision == Decision::Allow)
            })
            .collect();
        let (_, after) = runs.first().ok_or(SkipReason::NotReproduced)?;
        if runs.iter().any(|(before, after)| [*before, after.decision].contains(&Decision::Pdp)) {
            return Err(SkipReason::NeedsPdp);
        }
        if runs.iter().any(|(_, other)| (other.decision == Decision::Allow) != (after.decision == Decision::Allow)) {
            return Err(SkipReason::NeedsAnnotations);
        }
        self.replayed += 1;
        if (after.decision == Decision::Allow) != (decision == Decision::Allow) {
            let subject = subject.unwrap_or_else(|| "anonymous".into());
            let call = ChangedCall {
                route,
                subject,
                method,
                name,
                before: decision,
                after: after.decision,
                reason: after.why(),
            };
            *self.changed.entry(call).or_default() += 1;
        }
        Ok(())
    }
}

/// Whether a line is the second record of a call, which `--audit-outcomes` writes. It holds no decision.
fn is_outcome_record(line: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Map<_, _>>(line)
        .is_ok_and(|record| record.contains_key("id") && record.contains_key("outcome"))
}

/// Whether either version could read more of a token than its subject and `iss`.
fn reads_more_than_the_subject(old: &Route, new: Option<&Route>) -> bool {
    let subject_claims = |route: &Route| -> BTreeSet<Vec<String>> {
        route.issuers.iter().map(|issuer| issuer.subject_claims.clone()).collect()
    };
    let before = subject_claims(old);
    let after = new.map_or_else(|| before.clone(), subject_claims);
    let subject_is_sub = before.union(&after).all(Vec::is_empty);
    if !subject_is_sub && before != after {
        return true;
    }
    let known: &[&str] =
        if subject_is_sub { &["jwt.iss", "claim_iss", "jwt.sub", "claim_sub"] } else { &["jwt.iss", "claim_iss"] };
    let reads_claims = |text: &String| {
        let rest = known.iter().fold(text.clone(), |text, known| text.replace(known, ""));
        ["jwt", "claim_", "Group::"].iter().any(|word| rest.contains(word))
    };
    enforced(Some(old)).chain(enforced(new)).any(|policy| {
        let mut subjects = policy.rules.iter().flat_map(|rule| &rule.subjects);
        let cel = policy.rules.iter().filter_map(|rule| rule.when.as_ref()).chain(policy.http.iter().flatten());
        policy.roles.is_some()
            || policy.rules.iter().any(|rule| !rule.scopes.is_empty())
            || subjects.any(|subject| subject != "*" && !subject.starts_with("user:"))
            || cel.chain(policy.cedar.iter().flat_map(|cedar| &cedar.policies)).any(reads_claims)
    })
}
