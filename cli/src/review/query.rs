//! One question to a route, asked in the order in which the gateway asks it.

use std::{collections::BTreeMap, net::IpAddr};

use mcpgate_policy::{
    Arguments, Caller, Decision, Headers, Item, Kind, Outcome, Reason, Request, Step, Verdict,
    config::{Auth, Issuer, Protocol},
    did_you_mean,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Route;
use crate::flags::Object;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum PdpAnswer {
    Allow,
    Deny,
}

/// A tool, prompt or resource.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Thing {
    pub kind: Kind,
    /// As the client sees it.
    pub name: String,
    /// JSON text.
    pub annotations: Option<String>,
    /// The backend that has it, where its name does not tell. Without one, any will do.
    pub backend: Option<String>,
}

impl Thing {
    pub fn new(kind: Kind, name: impl Into<String>) -> Self {
        Self { kind, name: name.into(), annotations: None, backend: None }
    }

    /// The one of the three that is given.
    pub fn one_of(names: [&Option<String>; 3]) -> anyhow::Result<Option<Self>> {
        let mut given =
            Kind::ALL.into_iter().zip(names).filter_map(|(kind, name)| Some(Self::new(kind, name.as_ref()?)));
        let first = given.next();
        anyhow::ensure!(given.next().is_none(), "give only one of tool, prompt and resource");
        Ok(first)
    }

    /// A mode stands for the `readOnlyHint` that gives it. The route's own `modes` still win.
    pub fn annotated(self, mut annotations: Object, mode: Option<Mode>) -> Self {
        annotations.extend(mode.map(|mode| ("readOnlyHint".into(), (mode == Mode::Read).into())));
        Self { annotations: (!annotations.is_empty()).then(|| Value::from(annotations).to_string()), ..self }
    }
}

/// The HTTP request, for `http` rules and for CEL.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub method: Option<String>,
    pub path: Option<String>,
    pub host: Option<String>,
    pub headers: BTreeMap<String, String>,
    pub source: Option<IpAddr>,
}

impl Http {
    fn query(&self) -> &str {
        let target = self.path.as_deref().and_then(|path| path.split('#').next());
        target.and_then(|target| target.split_once('?')).map_or("", |(_, query)| query)
    }
}

impl Headers for Http {
    fn visit(&self, each: &mut dyn FnMut(&str, &str)) {
        for (name, value) in &self.headers {
            let name = name.to_ascii_lowercase();
            // The gateway hides these from rules.
            if !["authorization", "cookie", "proxy-authorization"].contains(&name.as_str()) {
                each(&name, value);
            }
        }
    }

    fn visit_query(&self, each: &mut dyn FnMut(&str, &str)) {
        url::form_urlencoded::parse(self.query().as_bytes()).for_each(|(name, value)| each(&name, &value));
    }
}

#[derive(Clone, Copy)]
pub struct Query<'a> {
    /// Absent for a request without a token.
    pub caller: Option<&'a Caller>,
    /// Absent for a request that names no item.
    pub thing: Option<&'a Thing>,
    pub arguments: Arguments<'a>,
    pub http: &'a Http,
    /// What every decision point is taken to answer.
    pub pdp: Option<PdpAnswer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Word {
    Deny,
    /// A decision point would have to be asked.
    Pdp,
    StepUp,
    Allow,
}

impl Word {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deny => "deny",
            Self::Pdp => "pdp",
            Self::StepUp => "stepUp",
            Self::Allow => "allow",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub word: Word,
    pub reason: &'static str,
    /// The reason, for people.
    pub cause: String,
    pub policy: Option<String>,
    pub rule: Option<String>,
    pub dry_run: Option<Box<Answer>>,
}

impl Answer {
    pub fn refusal(reason: &'static str, cause: impl Into<String>) -> Self {
        Self { word: Word::Deny, reason, cause: cause.into(), policy: None, rule: None, dry_run: None }
    }

    fn because(reason: Reason) -> Self {
        Self::refusal(reason.as_str(), reason.describe())
    }

    /// The cause, and who decided.
    pub fn why(&self) -> String {
        match (&self.policy, &self.rule) {
            (Some(policy), Some(rule)) => format!("{} ({rule} in {policy})", self.cause),
            (Some(policy), None) => format!("{} ({policy})", self.cause),
            _ => self.cause.clone(),
        }
    }
}

impl From<Decision> for Answer {
    fn from(decision: Decision) -> Self {
        let plain = Self {
            policy: decision.policy.as_deref().map(str::to_owned),
            rule: decision.rule.as_deref().map(str::to_owned),
            dry_run: decision.dry_run.map(|other| Box::new(Self::from(*other))),
            ..Self::because(decision.reason)
        };
        match decision.outcome {
            Outcome::Allow => Self { word: Word::Allow, ..plain },
            Outcome::StepUp(scopes) => {
                Self { word: Word::StepUp, cause: format!("the token needs the scopes {}", scopes.join(" ")), ..plain }
            }
            // Offline, a decision point fails only by not being asked.
            Outcome::Failed => Self {
                word: Word::Pdp,
                reason: "pdp_required",
                cause: "a decision point would have to be asked".into(),
                ..plain
            },
            Outcome::Deny | Outcome::Ambiguous => plain,
        }
    }
}

impl Route {
    /// The holder of a token with these claims. Without `iss`, it is from the route's first issuer.
    pub fn caller(&self, mut claims: Object) -> Caller {
        if let Some(name) = self.issuers.first().and_then(|issuer| issuer.issuer.as_deref()) {
            claims.entry("iss").or_insert(name.into());
        }
        match self.issuer_of(&claims) {
            Some(issuer) => Caller::of_issuer(claims, issuer),
            None => Caller::new(claims, &[]),
        }
    }

    /// The issuer that the claims name, or else the route's first.
    pub fn issuer_of(&self, claims: &Object) -> Option<&Issuer> {
        let named =
            self.issuers.iter().find(|issuer| issuer.issuer.as_deref() == claims.get("iss").and_then(Value::as_str));
        named.or(self.issuers.first()).map(|issuer| &**issuer)
    }

    /// The claim in which that issuer first looks for the subject.
    pub fn subject_claim(&self, claims: &Object) -> String {
        self.issuer_of(claims).and_then(|issuer| issuer.subject_claims.first().cloned()).unwrap_or_else(|| "sub".into())
    }

    /// An issuer that is named only by its discovery document could be any.
    fn trusts(&self, caller: &Caller) -> bool {
        let is_own =
            |name: &str| self.issuers.iter().any(|issuer| issuer.issuer.as_ref().is_none_or(|own| own == name));
        caller.issuer().is_none_or(is_own)
    }

    pub fn check_backend(&self, name: Option<&str>) -> anyhow::Result<()> {
        let names = || self.config.backends.iter().map(|backend| backend.name.as_str());
        match name.filter(|name| self.config.unavailable.is_none() && names().all(|known| known != *name)) {
            Some(name) => anyhow::bail!("{} has no backend `{name}`{}", self.key, did_you_mean(name, names())),
            None => Ok(()),
        }
    }

    pub fn is_http(&self) -> bool {
        self.config.protocol == Protocol::Http
    }

    pub fn ask(&self, query: Query<'_>) -> Answer {
        self.run(query, false).0
    }

    /// The answer, and how each rule fared.
    pub fn explain(&self, query: Query<'_>) -> (Answer, Vec<Step>) {
        self.run(query, true)
    }

    /// Whether a list would show the item. Unknown if a decision point would have to be asked.
    pub fn lists(&self, query: Query<'_>) -> Option<bool> {
        let word = self.ask(Query { arguments: Arguments::Unknown, ..query }).word;
        (word != Word::Pdp).then_some(word != Word::Deny)
    }

    fn run(&self, query: Query<'_>, explain: bool) -> (Answer, Vec<Step>) {
        let Self { config, engine, .. } = self;
        let host = query.http.host.as_deref().or(config.hostnames.first().map(String::as_str)).unwrap_or("localhost");
        let Some((host, path)) =
            mcpgate_gateway::locate(config, host, query.http.path.as_deref().unwrap_or(&config.path))
        else {
            return (Answer::refusal("no_route", "the route does not answer on this host and path"), Vec::new());
        };
        let anonymous = Caller::anonymous();
        let caller = match query.caller {
            _ if config.unavailable.is_some() => return (Answer::because(Reason::RouteUnavailable), Vec::new()),
            _ if config.auth == Auth::Unauthenticated => &anonymous,
            Some(caller) if self.trusts(caller) => caller,
            Some(_) => return (Answer::refusal("invalid_token", "iss names none of the route's issuers"), Vec::new()),
            None => return (Answer::refusal("unauthenticated", "the route needs a token"), Vec::new()),
        };
        let method = query.http.method.as_deref().unwrap_or(if self.is_http() { "GET" } else { "POST" });
        if let Some(refusal) = self.refuse_before_rules(caller, method, query.http) {
            return (refusal, Vec::new());
        }
        let request = Request {
            mcp_method: query.thing.map_or("", |thing| thing.kind.method()),
            method,
            path: &path,
            host: &host,
            headers: query.http,
            source: query.http.source,
        };
        let admission = Answer::from(engine.admit(caller, &request));
        let mut steps = if explain { engine.explain_admission(caller, &request) } else { Vec::new() };
        let Some(thing) = query.thing.filter(|_| admission.word == Word::Allow && !self.is_http()) else {
            return (admission, steps);
        };
        let decide = |item: &Item<'_>| match engine.decide(caller, &request, item) {
            Verdict::Decided(decision) => decision,
            Verdict::Ask(pending) => {
                let answers = vec![query.pdp.map(|answer| answer == PdpAnswer::Allow); pending.questions().len()];
                pending.resolve(&answers)
            }
        };
        let items = match self.items(thing, query.arguments) {
            Ok(items) => items,
            Err(refusal) => return (*refusal, steps),
        };
        let answers = items.into_iter().map(|item| {
            let decision = decide(&item);
            let mut behind = self.behind(item).map(|other| (other, decide(&other)));
            let objection = behind.find(|(_, other)| other.objects() && !decision.objects());
            let (item, decision) = objection.unwrap_or((item, decision));
            (item, Answer::from(decision))
        });
        let Some((item, mut answer)) = answers.rev().max_by_key(|(_, answer)| answer.word) else {
            return (Answer::refusal("no_such_backend", "no backend of the route has this prefix or name"), steps);
        };
        if let Some(refusal) = admission.dry_run {
            answer.dry_run = (answer.word != Word::Deny).then_some(refusal);
        }
        steps.extend(explain.then(|| engine.explain(caller, &request, &item)).into_iter().flatten());
        (answer, steps)
    }

    /// The gateway's answer, if it refuses the request whatever the policies say.
    fn refuse_before_rules(&self, caller: &Caller, method: &str, http: &Http) -> Option<Answer> {
        if let Err(why) = mcpgate_gateway::check_token_type(caller) {
            return Some(Answer::refusal("invalid_token", why));
        }
        if !mcpgate_gateway::forwards_method(method) {
            return Some(Answer::refusal("http_method_not_allowed", format!("no route passes on {method}")));
        }
        let repeated = self.config.repeated_parameter(http.query())?;
        Some(Answer::refusal("invalid_request", format!("the query parameter {repeated} is repeated")))
    }
}
