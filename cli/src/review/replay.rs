//! Replays an audit log against both versions of the resources.
//!
//! A record has no claims but the subject and the issuer. So it counts only if the old version, given what is known of
//! the caller, decides as the record says; otherwise something that it depended on is missing.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::Context;
use mcpgate_policy::{Arguments, Kind};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    Review, Route,
    changes::Sample,
    grid::Access,
    query::{Answer, Http, Mode, Query, Thing, Word},
    unsampled::enforced,
};
use crate::{files::paths, flags::Object};

const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Deserialize)]
struct Record {
    route: String,
    issuer: Option<String>,
    subject: Option<String>,
    method: String,
    name: Option<String>,
    decision: Word,
    backend: Option<String>,
    source: Option<std::net::IpAddr>,
    arguments: Option<Box<RawValue>>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Call {
    pub route: String,
    pub subject: String,
    pub method: String,
    pub name: String,
    pub before: Word,
    pub after: Word,
    pub reason: String,
}

#[derive(Debug, Default)]
pub struct Replay {
    pub replayed: usize,
    /// How often each call that is now decided otherwise was made.
    pub changed: BTreeMap<Call, usize>,
    /// How many records were passed over, by why.
    pub skipped: BTreeMap<&'static str, usize>,
}

impl Replay {
    pub fn run(log: &Path, old: &Review, new: &Review, only: Option<&str>, sample: Sample<'_>) -> anyhow::Result<Self> {
        let (mut replay, mut reader, mut line) = (Self::default(), BufReader::new(paths::open(log)?), Vec::new());
        let unreadable = || format!("cannot read {}", paths::name(log));
        let mut catalogues = BTreeMap::new();
        while (&mut reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).with_context(unreadable)? > 0 {
            if line.last() != Some(&b'\n') {
                reader.skip_until(b'\n').with_context(unreadable)?;
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            let outcome = match serde_json::from_slice::<Record>(text) {
                _ if text.is_empty() => Ok(()),
                Ok(record) if only.is_some_and(|only| only != record.route) => Ok(()),
                Ok(record) => {
                    old.routes.get(&record.route).ok_or("their route is not in the old resources").and_then(|route| {
                        let known = catalogues
                            .entry(&route.key)
                            .or_insert_with(|| sample.catalogue.map(|c| c.on(route)).unwrap_or_default());
                        replay.record(record, route, new.routes.get(&route.key), known, sample)
                    })
                }
                Err(_) => Err("they are not audit records"),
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
        known: &[Thing],
        sample: Sample<'_>,
    ) -> Result<(), &'static str> {
        let Record { route, issuer, subject, method, name, decision, backend, source, arguments } = record;
        let kind = match method.as_str() {
            "resources/subscribe" | "resources/unsubscribe" | "subscriptions/listen" => Some(Kind::Resource),
            method => Kind::ALL.into_iter().find(|kind| kind.method() == method),
        };
        let name = name.filter(|_| kind.is_some() || old.is_http()).ok_or("they are not a call, a get or a read")?;
        let with_issuer = |mut claims: Object| {
            claims.extend(issuer.clone().map(|issuer| ("iss".into(), issuer.into())));
            claims
        };
        let is_caller = |claims: &Object| {
            let own_issuer = claims.get("iss").and_then(|value| value.as_str());
            own_issuer.is_none_or(|own| Some(own) == issuer.as_deref())
                && old.caller(with_issuer(claims.clone())).subject() == subject.as_deref()
        };
        let described =
            sample.personas.into_iter().flatten().map(|persona| &persona.claims).find(|claims| is_caller(claims));
        if subject.is_some() && described.is_none() && reads_more_than_the_subject(old, new) {
            return Err("the policies read claims that records do not hold; describe their callers with --callers");
        }
        let mut claims = with_issuer(described.cloned().unwrap_or_default());
        if let (None, Some(subject)) = (described, &subject) {
            claims.insert(old.subject_claim(&claims), subject.as_str().into());
        }
        let http = match kind {
            Some(_) => Http { source, ..Http::default() },
            None => Http { method: Some(method.clone()), path: Some(name.clone()), source, ..Http::default() },
        };
        let ask = |route: Option<&Route>, thing: Option<&Thing>| {
            let Some(route) = route else { return Answer::refusal("no_route", "there is no such route") };
            let caller = subject.as_ref().map(|_| route.caller(claims.clone()));
            let arguments = Arguments::Given(arguments.as_deref().map(RawValue::get));
            route.ask(Query { caller: caller.as_ref(), thing, arguments, http: &http, pdp: None })
        };
        // A tool that no catalogue describes may have had either mode.
        let listed = known.iter().find(|thing| Some(thing.kind) == kind && thing.name == name);
        let guesses = [Mode::Write, Mode::Read].map(|mode| {
            let guess = |kind| {
                Thing { backend: backend.clone(), ..Thing::new(kind, &name) }.annotated(Object::new(), Some(mode))
            };
            listed.cloned().or_else(|| kind.map(guess))
        });
        let is_conditional = |route: &Route| {
            let caller = route.caller(claims.clone());
            guesses.iter().flatten().any(|thing| route.cell(&caller, thing).access == Access::Conditional)
        };
        if arguments.is_none() && [old].into_iter().chain(new).any(is_conditional) {
            return Err("the policies read arguments, which the gateway records only with --audit-arguments");
        }
        let runs = guesses.iter().map(|thing| (ask(Some(old), thing.as_ref()).word, ask(new, thing.as_ref())));
        let runs: Vec<_> = runs
            .filter(|(before, _)| *before == Word::Pdp || (*before == Word::Allow) == (decision == Word::Allow))
            .collect();
        let (_, after) = runs.first().ok_or("the old resources do not give the recorded decision")?;
        if runs.iter().any(|(before, after)| [*before, after.word].contains(&Word::Pdp)) {
            return Err("a decision point would have to be asked");
        }
        if runs.iter().any(|(_, other)| (other.word == Word::Allow) != (after.word == Word::Allow)) {
            return Err("the tool's mode decides; give its annotations with --catalogue");
        }
        self.replayed += 1;
        if (after.word == Word::Allow) != (decision == Word::Allow) {
            let subject = subject.unwrap_or_else(|| "anonymous".into());
            let call = Call { route, subject, method, name, before: decision, after: after.word, reason: after.why() };
            *self.changed.entry(call).or_default() += 1;
        }
        Ok(())
    }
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
