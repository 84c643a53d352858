//! The one decision function, which serves lists and calls alike.

mod memo;
mod pending;
mod policy;
mod tally;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

pub use pending::{Pending, Question, Verdict};
pub use policy::CompiledPolicy;

use crate::{
    Arguments, Caller, Decision, Item, Kind, Outcome, Reason, Request, Step,
    config::{Protocol, Route},
    exposure::Exposure,
    language::{Facts, Needs, RequestContext},
    names::Names,
    uri,
};
use tally::Tally;

const MAX_NAME_BYTES: usize = 16 * 1024;

/// The most comparisons that matching one request against all of a route's patterns could take.
const MAX_PATTERN_WORK: usize = 100_000_000;

/// With more policies than this, recalling a decision is quicker than asking each.
const FEW_POLICIES: usize = 3;

/// Decides for one route under one version of its policies.
pub struct Engine {
    id: u64,
    route: Arc<Route>,
    /// One for each backend; nothing for one whose patterns do not compile, which then exposes nothing.
    exposures: Vec<Option<Exposure>>,
    /// The enforced policies, then those in a dry run.
    policies: Vec<Arc<CompiledPolicy>>,
    enforced: usize,
    enforced_needs: Needs,
    needs: Needs,
    has_pdp: bool,
    /// The policies that `admit` consults: those with `http` rules, and broken ones.
    admission_policies: Vec<Arc<CompiledPolicy>>,
}

impl Engine {
    pub fn new(route: &Arc<Route>, mut policies: Vec<Arc<CompiledPolicy>>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        policies.sort_by_key(|policy| policy.source.dry_run);
        let exposures: Vec<_> = route.backends.iter().map(|backend| Exposure::new(backend).ok()).collect();
        let name_work = exposures.iter().flatten().map(Exposure::work).max().unwrap_or(0);
        let base = Needs { memo: policies.len() > FEW_POLICIES, name_work, ..Needs::default() };
        let needs_of = |policies: &[Arc<CompiledPolicy>]| policies.iter().map(|p| p.needs).fold(base, Needs::and);
        let enforced = policies.partition_point(|policy| !policy.source.dry_run);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            route: Arc::clone(route),
            exposures,
            enforced,
            enforced_needs: needs_of(policies.split_at(enforced).0),
            needs: needs_of(&policies),
            has_pdp: policies.iter().any(|policy| policy.source.pdp.is_some()),
            admission_policies: policies
                .iter()
                .filter(|policy| policy.closed || policy.http.is_some())
                .cloned()
                .collect(),
            policies,
        }
    }

    /// Whether the caller may use the item, or with unknown arguments, whether to list it.
    pub fn decide(&self, caller: &Caller, request: &Request<'_>, item: &Item<'_>) -> Verdict {
        let annotations = item.annotations.filter(|_| self.reads_annotations());
        let item = &Item { annotations, ..*item };
        let key = if self.needs.memo { memo::Key::new(self.id, caller, request, item) } else { None };
        if let Some(decision) = key.as_ref().and_then(memo::Key::recall) {
            return Verdict::Decided(decision);
        }
        let facts = match self.facts(caller, request, item) {
            Ok(facts) => facts,
            Err(reason) => return Verdict::Decided(Decision::deny(reason)),
        };
        let verdict = self.judge(&facts);
        if let (Some(key), Verdict::Decided(decision)) = (&key, &verdict)
            && facts.context.is_cacheable()
        {
            key.remember(decision);
        }
        verdict
    }

    fn judge(&self, facts: &Facts<'_>) -> Verdict {
        let (enforced, trial) = self.policies.split_at(self.enforced);
        let tally = Tally::default().count(enforced, facts);
        let tries = !trial.is_empty() && affordable(self.needs, facts.context.caller.size, facts.names.seen());
        let dry_tally = tries.then(|| tally.count(trial, facts));
        if !self.has_pdp {
            return Verdict::Decided(tally.decision().with_dry_run(dry_tally.map(|tally| tally.decision())));
        }
        let mut questions = Vec::new();
        let enforced = tally.draft(enforced, facts, &mut questions, false);
        let dry_run = dry_tally.map(|tally| tally.draft(&self.policies, facts, &mut questions, true));
        let pending = Pending { questions, enforced, dry_run };
        if pending.questions.is_empty() { Verdict::Decided(pending.resolve(&[])) } else { Verdict::Ask(pending) }
    }

    /// What the languages read, or why the item is refused before any of them sees it.
    fn facts<'a>(
        &'a self,
        caller: &'a Caller,
        request: &'a Request<'a>,
        item: &'a Item<'a>,
    ) -> Result<Facts<'a>, Reason> {
        if self.route.unavailable.is_some() {
            return Err(Reason::RouteUnavailable);
        }
        if item.name.len() > MAX_NAME_BYTES {
            return Err(Reason::NameTooLong);
        }
        if !affordable(self.enforced_needs, caller.size, item.name) {
            return Err(Reason::TooCostly);
        }
        let names = Names::new(item.kind, item.name, item.own_name)?;
        match (self.route.backends.get(item.backend), self.exposure(item.backend)) {
            (Some(backend), Some(exposure)) if exposure.exposes(item.kind, &names) => {
                Ok(Facts::new(RequestContext::new(&self.route, caller, request), item, names, &backend.name, exposure))
            }
            _ => Err(Reason::NotExposed),
        }
    }

    fn exposure(&self, backend: usize) -> Option<&Exposure> {
        self.exposures.get(backend)?.as_ref()
    }

    /// Whether the `http` rules let the request in. An `Http` route is closed until one does.
    pub fn admit(&self, caller: &Caller, request: &Request<'_>) -> Decision {
        let decision = self.admit_as_written(caller, request);
        // Servers differ on whether `%3A` is `:`, so the rules must admit both readings.
        match uri::with_plain_punctuation(request.path).filter(|_| decision.outcome == Outcome::Allow) {
            Some(path) => match self.admit_as_written(caller, &Request { path: &path, ..*request }) {
                second if second.outcome == Outcome::Allow && second.dry_run.is_none() => decision,
                second => second,
            },
            None => decision,
        }
    }

    fn admit_as_written(&self, caller: &Caller, request: &Request<'_>) -> Decision {
        let context = RequestContext::new(&self.route, caller, request);
        let (enforced, trial) =
            self.admission_policies.split_at(self.admission_policies.partition_point(|policy| !policy.source.dry_run));
        let dry_run = (!trial.is_empty())
            .then(|| self.admit_by(&self.admission_policies, &RequestContext::new(&self.route, caller, request)));
        self.admit_by(enforced, &context).with_dry_run(dry_run)
    }

    fn admit_by(&self, policies: &[Arc<CompiledPolicy>], context: &RequestContext<'_>) -> Decision {
        let plain = self.route.protocol == Protocol::Http;
        // These requests never reach `decide`, so a broken policy has to stop them here.
        let undecided = plain || self.route.extra_methods.iter().any(|method| method == context.request.mcp_method);
        let mut admitted = (!plain).then(|| Decision::new(Outcome::Allow, Reason::Allowed));
        for policy in policies {
            let by = |decision| Decision { policy: Some(Arc::clone(&policy.key)), ..decision };
            if policy.closed && undecided {
                return by(Decision::deny(Reason::BrokenPolicy));
            }
            match policy.http.as_ref().map(|rules| rules.admit(context)) {
                Some(Err(reason)) => return by(Decision::deny(reason)),
                Some(Ok(rule)) if admitted.is_none() && !policy.source.cluster => {
                    let rule = Some(Arc::clone(rule));
                    admitted = Some(by(Decision { rule, ..Decision::new(Outcome::Allow, Reason::Allowed) }));
                }
                _ => {}
            }
        }
        admitted.unwrap_or_else(|| Decision::deny(Reason::NoHttpRule))
    }

    /// Whether deciding a call of this tool may read its annotations.
    pub fn needs_annotations(&self, backend: usize, own_name: &str) -> bool {
        let hinted = || self.exposure(backend).is_some_and(|exposure| exposure.fixed_mode(own_name).is_none());
        self.reads_annotations() && self.exposes(Kind::Tool, backend, own_name) && (self.needs.annotations || hinted())
    }

    /// Whether any policy reads tools' modes or annotations.
    pub fn reads_annotations(&self) -> bool {
        self.needs.mode || self.needs.annotations
    }

    /// Whether an enforced one does. If not, a call need not fail because the annotations cannot be fetched.
    pub fn enforces_annotations(&self) -> bool {
        self.enforced_needs.mode || self.enforced_needs.annotations
    }

    /// Whether any local policy reads arguments.
    pub fn reads_arguments(&self) -> bool {
        self.needs.arguments
    }

    /// Whether a backend's `expose` lets the name through.
    pub fn exposes(&self, kind: Kind, backend: usize, own_name: &str) -> bool {
        if own_name.len() > MAX_NAME_BYTES || !affordable(self.enforced_needs, 0, own_name) {
            return false;
        }
        let found = self.exposure(backend).zip(Names::new(kind, own_name, own_name).ok());
        found.is_some_and(|(exposure, names)| exposure.exposes(kind, &names))
    }

    /// How each rule fares in [`decide`](Self::decide). Empty when the item is refused before any rule sees it.
    pub fn explain(&self, caller: &Caller, request: &Request<'_>, item: &Item<'_>) -> Vec<Step> {
        let Ok(mut facts) = self.facts(caller, request, item) else { return Vec::new() };
        facts.context.keep_notes();
        self.policies.iter().flat_map(|policy| policy.explain(&facts)).collect()
    }

    /// Every rule, role and statement of the route. The findings are those for a caller and a tool without a name.
    pub fn rules(&self) -> Vec<Step> {
        let (caller, arguments) = (Caller::anonymous(), Arguments::Unknown);
        let request = Request { mcp_method: "", method: "", path: "", host: "", headers: &(), source: None };
        let item = Item {
            kind: Kind::Tool,
            name: "",
            own_name: "",
            backend: 0,
            template: false,
            annotations: None,
            arguments,
        };
        let mut steps = self.explain_admission(&caller, &request);
        if let Some(exposure) = self.exposure(0).filter(|_| self.route.protocol == Protocol::Mcp) {
            let names = Names::default();
            let facts = Facts::new(RequestContext::new(&self.route, &caller, &request), &item, names, "", exposure);
            steps.extend(self.policies.iter().flat_map(|policy| policy.explain(&facts)));
        }
        steps
    }

    /// How each `http` rule fares in [`admit`](Self::admit).
    pub fn explain_admission(&self, caller: &Caller, request: &Request<'_>) -> Vec<Step> {
        let mut context = RequestContext::new(&self.route, caller, request);
        context.keep_notes();
        let steps = |policy: &CompiledPolicy| Some(policy.steps(policy.http.as_ref()?.explain(&context)));
        self.admission_policies.iter().filter_map(|policy| steps(policy)).flatten().collect()
    }
}

/// Patterns are matched outside the step budget, so their worst case is bounded before they run.
fn affordable(needs: Needs, claim_bytes: usize, name: &str) -> bool {
    let work = needs.name_work.saturating_mul(name.len()).saturating_add(needs.claim_work.saturating_mul(claim_bytes));
    work / 32 <= MAX_PATTERN_WORK
}
