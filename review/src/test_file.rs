//! Test files, which list expected decisions, and running them.

use std::collections::{BTreeMap, BTreeSet};

use mcpgate_policy::{Arguments, Finding, Step, did_you_mean};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    JsonObject,
    answer::Decision,
    error::Error,
    item::{Item, Mode},
    query::{HttpRequest, PdpAnswer, Query},
    review::Review,
};

/// A test file, in the format of docs/test-files.md.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TestFile {
    #[serde(rename = "version")]
    _version: Option<u64>,
    route: Option<String>,
    /// Each caller's claims, by name.
    #[serde(default)]
    callers: BTreeMap<String, JsonObject>,
    tests: Vec<Case>,
}

impl TestFile {
    const VERSION: u64 = 1;

    /// Fails for a file in another version of the format. Call it before deserializing, which may not understand one.
    pub fn check_version(file: &Value) -> Result<(), Error> {
        match file.get("version").filter(|version| **version != Self::VERSION) {
            Some(other) => {
                Err(Error::Invalid(format!("this build reads version {} of test files, not {other}", Self::VERSION)))
            }
            None => Ok(()),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    route: Option<String>,
    caller: Option<String>,
    claims: Option<JsonObject>,
    tool: Option<String>,
    prompt: Option<String>,
    resource: Option<String>,
    arguments: Option<JsonObject>,
    mode: Option<Mode>,
    #[serde(default)]
    annotations: JsonObject,
    backend: Option<String>,
    #[serde(default)]
    request: HttpRequest,
    pdp: Option<PdpAnswer>,
    expect: Decision,
    listed: Option<bool>,
    rule: Option<String>,
}

/// The result of one test.
#[derive(Clone, Debug, Serialize)]
pub struct TestResult {
    pub name: String,
    pub expected: Decision,
    pub decision: Decision,
    pub reason: &'static str,
    /// Why the test failed, if it did.
    pub failure: Option<String>,
}

/// A test that cannot be run, such as one that names an unknown caller.
#[derive(Clone, Debug, thiserror::Error)]
#[error("tests[{index}]: {error}")]
pub struct InvalidTest {
    pub index: usize,
    pub error: Error,
}

/// Names a rule, role or Cedar statement.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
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

/// Runs test files, and keeps track of the rules that they reach.
pub struct TestRun<'a> {
    review: &'a Review,
    /// The rules that no test has matched so far.
    pub unreached: BTreeSet<RuleId>,
}

impl<'a> TestRun<'a> {
    pub fn new(review: &'a Review) -> Self {
        let rules = review.routes.values().flat_map(|route| route.engine.rules());
        Self { review, unreached: rules.map(|step| RuleId::from(&step)).collect() }
    }

    /// The result of each test of a file, in the file's order.
    pub fn run(&mut self, file: &TestFile) -> Result<Vec<TestResult>, InvalidTest> {
        let cases = file.tests.iter().enumerate();
        cases.map(|(index, case)| self.run_case(file, case).map_err(|error| InvalidTest { index, error })).collect()
    }

    fn run_case(&mut self, file: &TestFile, case: &Case) -> Result<TestResult, Error> {
        let route = self.review.route(case.route.as_deref().or(file.route.as_deref()))?;
        route.check_backend(case.backend.as_deref())?;
        let claims = match (&case.caller, &case.claims) {
            (Some(_), Some(_)) => return Err(Error::Invalid("give caller or claims, not both".into())),
            (Some(name), None) => Some(file.callers.get(name).ok_or_else(|| {
                let hint = did_you_mean(name, file.callers.keys().map(String::as_str));
                Error::Invalid(format!("there is no caller `{name}`{hint}"))
            })?),
            (None, claims) => claims.as_ref(),
        };
        let item = Item::one_of([&case.tool, &case.prompt, &case.resource])?
            .map(|item| Item { backend: case.backend.clone(), ..item }.annotated(case.annotations.clone(), case.mode));
        if item.is_none() && !route.is_http() {
            return Err(Error::Invalid("give tool, prompt or resource".into()));
        }
        let caller = claims.map(|claims| route.caller(claims.clone()));
        let arguments = case.arguments.clone().map(|arguments| Value::from(arguments).to_string());
        let query = Query {
            caller: caller.as_ref(),
            item: item.as_ref(),
            arguments: Arguments::Given(arguments.as_deref()),
            http: &case.request,
            pdp: case.pdp,
        };
        let (answer, steps) = route.evaluate(query, true);
        for step in &steps {
            let decided = answer.policy.as_deref() == Some(&step.policy) && answer.rule.as_deref() == Some(&step.rule);
            let asked = step.finding == Finding::Remote && case.pdp.is_some();
            if step.finding == Finding::Matched || asked || (decided && answer.decision == Decision::StepUp) {
                self.unreached.remove(&step.into());
            }
        }
        let failure = if answer.decision != case.expect {
            Some(format!("expected {}, got {}: {}", case.expect.as_str(), answer.decision.as_str(), answer.why()))
        } else if let Some(rule) = case.rule.as_ref().filter(|rule| answer.rule.as_ref() != Some(rule)) {
            Some(format!("expected {rule} to decide, but {}", answer.why()))
        } else {
            let wrong = case.listed.filter(|listed| route.is_listed(query) != Some(*listed));
            wrong.map(|listed| format!("expected the item {}to be listed", if listed { "" } else { "not " }))
        };
        let who = case.caller.as_deref().or(caller.as_ref().and_then(|caller| caller.subject())).unwrap_or("anonymous");
        let what = item.as_ref().map(|item| &item.name).or(case.request.path.as_ref()).unwrap_or(&route.config.path);
        Ok(TestResult {
            name: case.name.clone().unwrap_or_else(|| format!("{who} uses {what}")),
            expected: case.expect,
            decision: answer.decision,
            reason: answer.reason,
            failure,
        })
    }
}
