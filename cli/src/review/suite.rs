//! Files of expected decisions, and running them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, anyhow, bail, ensure};
use mcpgate_policy::{Arguments, Finding, Segment, Step, did_you_mean};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Review,
    query::{Http, Mode, PdpAnswer, Query, Thing, Word},
};
use crate::{files::Document, flags::Object};

const VERSION: u64 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Suite {
    /// Of this format. Left out, it is 1.
    #[serde(rename = "version")]
    _version: Option<u64>,
    route: Option<String>,
    /// Name to claims.
    #[serde(default)]
    callers: BTreeMap<String, Object>,
    tests: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    route: Option<String>,
    caller: Option<String>,
    claims: Option<Object>,
    tool: Option<String>,
    prompt: Option<String>,
    resource: Option<String>,
    arguments: Option<Object>,
    mode: Option<Mode>,
    #[serde(default)]
    annotations: Object,
    backend: Option<String>,
    #[serde(default)]
    request: Http,
    pdp: Option<PdpAnswer>,
    expect: Word,
    listed: Option<bool>,
    rule: Option<String>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub file: String,
    /// `file:line:column`.
    pub place: String,
    pub name: String,
    pub expected: Word,
    pub decision: Word,
    pub reason: &'static str,
    pub failure: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct RuleId {
    pub policy: String,
    pub field: String,
    pub rule: String,
}

impl From<&Step> for RuleId {
    fn from(step: &Step) -> Self {
        Self { policy: step.policy.to_string(), field: step.field.clone(), rule: step.rule.to_string() }
    }
}

pub struct Run<'a> {
    review: &'a Review,
    pub outcomes: Vec<Outcome>,
    /// The rules that no test has matched so far.
    pub unreached: BTreeSet<RuleId>,
}

impl<'a> Run<'a> {
    pub fn new(review: &'a Review) -> Self {
        let rules = review.routes.values().flat_map(|route| route.engine.rules());
        Self { review, outcomes: Vec::new(), unreached: rules.map(|step| RuleId::from(&step)).collect() }
    }

    pub fn add(&mut self, document: &Document) -> anyhow::Result<()> {
        if let Some(version) = document.value().get("version").filter(|version| **version != VERSION) {
            bail!("{}: this build reads version {VERSION} of test files, not {version}", document.file());
        }
        let suite: Suite = document.read()?;
        for (index, case) in suite.tests.iter().enumerate() {
            let place = document.place(&[Segment::Key("tests".into()), Segment::Index(index)]);
            let outcome = self.case(&suite, case, document.file(), &place).context(place)?;
            self.outcomes.push(outcome);
        }
        Ok(())
    }

    fn case(&mut self, suite: &Suite, case: &Case, file: &str, place: &str) -> anyhow::Result<Outcome> {
        let route = self.review.route(case.route.as_deref().or(suite.route.as_deref()))?;
        route.check_backend(case.backend.as_deref())?;
        let claims = match (&case.caller, &case.claims) {
            (Some(_), Some(_)) => bail!("give caller or claims, not both"),
            (Some(name), None) => Some(suite.callers.get(name).ok_or_else(|| {
                anyhow!("there is no caller `{name}`{}", did_you_mean(name, suite.callers.keys().map(String::as_str)))
            })?),
            (None, claims) => claims.as_ref(),
        };
        let thing = Thing::one_of([&case.tool, &case.prompt, &case.resource])?.map(|thing| {
            Thing { backend: case.backend.clone(), ..thing }.annotated(case.annotations.clone(), case.mode)
        });
        ensure!(thing.is_some() || route.is_http(), "give tool, prompt or resource");
        let caller = claims.map(|claims| route.caller(claims.clone()));
        let arguments = case.arguments.clone().map(|arguments| Value::from(arguments).to_string());
        let query = Query {
            caller: caller.as_ref(),
            thing: thing.as_ref(),
            arguments: Arguments::Given(arguments.as_deref()),
            http: &case.request,
            pdp: case.pdp,
        };
        let (answer, steps) = route.explain(query);
        for step in &steps {
            let decided = answer.policy.as_deref() == Some(&step.policy) && answer.rule.as_deref() == Some(&step.rule);
            let asked = step.finding == Finding::Remote && case.pdp.is_some();
            if step.finding == Finding::Matched || asked || (decided && answer.word == Word::StepUp) {
                self.unreached.remove(&step.into());
            }
        }
        let failure = if answer.word != case.expect {
            Some(format!("expected {}, got {}: {}", case.expect.as_str(), answer.word.as_str(), answer.why()))
        } else if let Some(rule) = case.rule.as_ref().filter(|rule| answer.rule.as_ref() != Some(rule)) {
            Some(format!("expected {rule} to decide, but {}", answer.why()))
        } else {
            let wrong = case.listed.filter(|listed| route.lists(query) != Some(*listed));
            wrong.map(|listed| format!("expected the item {}to be listed", if listed { "" } else { "not " }))
        };
        let who = case.caller.as_deref().or(caller.as_ref().and_then(|caller| caller.subject())).unwrap_or("anonymous");
        let what = thing.as_ref().map(|thing| &thing.name).or(case.request.path.as_ref()).unwrap_or(&route.config.path);
        Ok(Outcome {
            file: file.into(),
            place: place.into(),
            name: case.name.clone().unwrap_or_else(|| format!("{who} uses {what}")),
            expected: case.expect,
            decision: answer.word,
            reason: answer.reason,
            failure,
        })
    }
}
