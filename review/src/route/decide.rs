//! Decides on one request, with the gateway's checks in the gateway's order.

use mcpgate_policy::{
    self as policy, Arguments, Caller, Finding, Reason, Request, Step, Verdict,
    config::{Auth, Effect},
};

use super::Route;
use crate::{
    answer::{Access, Answer, Cell, Decision, Explanation, RuleTrace},
    item::Item,
    query::{HttpRequest, PdpAnswer, Query},
};

impl Route {
    /// The decision on a request.
    pub fn decide(&self, query: Query<'_>) -> Answer {
        self.evaluate(query, false).0
    }

    /// The decision on a request, whether its item is listed, and what each rule made of it.
    pub fn explain(&self, query: Query<'_>) -> Explanation {
        let (answer, steps) = self.evaluate(query, true);
        let listed = query.item.and_then(|_| self.is_listed(query));
        Explanation { answer, listed, rules: steps.into_iter().map(RuleTrace::from).collect() }
    }

    /// How far a caller can use an item, over all arguments.
    pub fn access(&self, caller: &Caller, item: &Item) -> Cell {
        let http = &HttpRequest::default();
        let query = Query { caller: Some(caller), item: Some(item), arguments: Arguments::Unknown, http, pdp: None };
        let answer = self.decide(query);
        let access = match answer.decision {
            Decision::Deny => Access::Deny,
            Decision::Pdp => Access::Pdp,
            Decision::StepUp => Access::StepUp,
            Decision::Allow if self.engine.reads_arguments() && self.depends_on_arguments(query) => Access::Conditional,
            Decision::Allow => Access::Allow,
        };
        Cell { access, reason: answer.why() }
    }

    /// Whether a list would show the item. Unknown if a decision point would have to be asked.
    pub(crate) fn is_listed(&self, query: Query<'_>) -> Option<bool> {
        let decision = self.decide(Query { arguments: Arguments::Unknown, ..query }).decision;
        (decision != Decision::Pdp).then_some(decision != Decision::Deny)
    }

    fn depends_on_arguments(&self, query: Query<'_>) -> bool {
        let (_, mut steps) = self.evaluate(query, true);
        steps.retain(|step| !step.dry_run && !step.field.starts_with("http."));
        let any = |effect, finding| steps.iter().any(|step| step.effect == effect && step.finding == finding);
        any(Effect::Deny, Finding::Depends) || !any(Effect::Allow, Finding::Matched)
    }

    /// The answer, and with `trace` a step for each rule.
    pub(crate) fn evaluate(&self, query: Query<'_>, trace: bool) -> (Answer, Vec<Step>) {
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
            mcp_method: query.item.map_or("", |item| item.kind.method()),
            method,
            path: &path,
            host: &host,
            headers: query.http,
            source: query.http.source,
        };
        let admission = Answer::from(engine.admit(caller, &request));
        let mut steps = if trace { engine.explain_admission(caller, &request) } else { Vec::new() };
        let Some(item) = query.item.filter(|_| admission.decision == Decision::Allow && !self.is_http()) else {
            return (admission, steps);
        };
        let candidates = match self.candidates(item, query.arguments) {
            Ok(candidates) => candidates,
            Err(refusal) => return (*refusal, steps),
        };
        // Where several backends could have the item, the first that gives the most access counts.
        let answers = candidates.into_iter().map(|candidate| self.judge(caller, &request, candidate, query.pdp));
        let Some((judged, mut answer)) = answers.rev().max_by_key(|(_, answer)| answer.decision) else {
            return (Answer::refusal("no_such_backend", "no backend of the route has this prefix or name"), steps);
        };
        if let Some(refusal) = admission.dry_run {
            answer.dry_run = (answer.decision != Decision::Deny).then_some(refusal);
        }
        steps.extend(trace.then(|| engine.explain(caller, &request, &judged)).into_iter().flatten());
        (answer, steps)
    }

    /// Whether the caller's issuer is one of the route's. An issuer that has only a `discoveryUrl` could have any name.
    fn trusts(&self, caller: &Caller) -> bool {
        let is_own =
            |name: &str| self.issuers.iter().any(|issuer| issuer.issuer.as_ref().is_none_or(|own| own == name));
        caller.issuer().is_none_or(is_own)
    }

    /// The gateway's answer, if it refuses the request whatever the policies say.
    fn refuse_before_rules(&self, caller: &Caller, method: &str, http: &HttpRequest) -> Option<Answer> {
        if let Err(why) = mcpgate_gateway::check_token_type(caller) {
            return Some(Answer::refusal("invalid_token", why));
        }
        if !mcpgate_gateway::forwards_method(method) {
            return Some(Answer::refusal("http_method_not_allowed", format!("no route passes on {method}")));
        }
        let repeated = self.config.repeated_parameter(http.query_string())?;
        Some(Answer::refusal("invalid_request", format!("the query parameter {repeated} is repeated")))
    }

    /// The answer for an item on one backend, and the item that it is about. That is another tool if the name is an
    /// alias of one that is denied.
    fn judge<'a>(
        &'a self,
        caller: &Caller,
        request: &Request<'_>,
        item: policy::Item<'a>,
        pdp: Option<PdpAnswer>,
    ) -> (policy::Item<'a>, Answer) {
        let decide = |item: &policy::Item<'_>| match self.engine.decide(caller, request, item) {
            Verdict::Decided(decision) => decision,
            Verdict::Ask(pending) => {
                let answers = vec![pdp.map(|answer| answer == PdpAnswer::Allow); pending.questions().len()];
                pending.resolve(&answers)
            }
        };
        let decision = decide(&item);
        let mut aliased = self.aliased_tools(item).map(|other| (other, decide(&other)));
        let objection = aliased.find(|(_, other)| other.objects() && !decision.objects());
        let (item, decision) = objection.unwrap_or((item, decision));
        (item, Answer::from(decision))
    }
}
