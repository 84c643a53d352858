//! Which items of a list a caller may see: those that some arguments could get allowed.

use std::time::Instant;

use futures_util::{StreamExt, stream::FuturesUnordered};
use http::StatusCode;
use mcpgate_policy::{Arguments, Decision, Item, Kind, Outcome, Verdict};

use super::{audit, decide::Yielder, pdp};
use crate::{
    base::{clip, refusal::Refusal},
    context::RequestContext,
    mcp::{Entry, List},
    routing::Backend,
};

const QUESTIONS_AT_ONCE: usize = 8;

/// Whether each entry may be shown. If a decision point fails, the whole list is refused, since a shorter one would
/// look complete.
pub async fn visible(
    context: &RequestContext,
    backend: &Backend,
    list: List,
    entries: &[Entry<'_>],
) -> Result<Vec<bool>, Refusal> {
    let mut tally = Tally { shown: vec![false; entries.len()], would_hide: 0, would_show: 0 };
    let (mut undecided, mut yielder) = (Vec::new(), Yielder::default());
    let prefix = backend.prefix(list.kind());
    let mut prefixed = String::from(prefix);
    let may_trespass = prefix.is_empty() && list.kind() != Kind::Resource && context.route.is_merged();
    let facts = context.inbound.facts(list.kind().method());
    for (index, entry) in entries.iter().enumerate() {
        yielder.step().await;
        let own_name = &*entry.name.value;
        let name = if prefix.is_empty() {
            own_name
        } else {
            prefixed.replace_range(prefix.len().., own_name);
            &prefixed
        };
        // A backend with a prefix owns every name under it.
        if may_trespass && context.route.config.locate(name).is_some_and(|(_, own)| own.len() != name.len()) {
            warn_once(context, backend, name, "a name is hidden, because it starts with another backend's prefix");
            continue;
        }
        if list == List::Tools
            && backend.config.makes_too_long(own_name)
            && context.route.engine.exposes(Kind::Tool, backend.index, own_name)
        {
            warn_once(
                context,
                backend,
                name,
                "the prefix takes a tool's name past 64 characters, which model APIs refuse",
            );
        }
        let item = Item {
            kind: list.kind(),
            name,
            own_name,
            backend: backend.index,
            template: list == List::Templates,
            // Only tools are judged by annotations. A read has none to go by, and its list must agree with it.
            annotations: entry.annotations.filter(|_| list == List::Tools),
            arguments: Arguments::Unknown,
        };
        match context.route.engine.decide(&context.identity.caller, &facts, &item) {
            Verdict::Decided(decision) => tally.add(index, &decision)?,
            Verdict::Ask(pending) => undecided.push((index, pending)),
        }
    }

    let (mut asking, began) = (FuturesUnordered::new(), Instant::now());
    while !undecided.is_empty() || !asking.is_empty() {
        while let Some((index, pending)) = undecided.pop_if(|_| asking.len() < QUESTIONS_AT_ONCE) {
            asking.push(async move { (index, pdp::resolve(context, pending, began).await) });
        }
        if let Some((index, decision)) = asking.next().await {
            tally.add(index, &decision)?;
        }
    }

    if tally.would_hide + tally.would_show > 0 {
        audit::dry_run_list(context, list, backend.index, tally.would_hide, tally.would_show);
    }
    Ok(tally.shown)
}

fn warn_once(context: &RequestContext, backend: &Backend, name: &str, warning: &'static str) {
    if backend.is_new_warning(warning, name) {
        tracing::warn!(route = context.route.key, backend = backend.config.name, name = clip(name), "{warning}");
    }
}

struct Tally {
    shown: Vec<bool>,
    would_hide: usize,
    would_show: usize,
}

impl Tally {
    fn add(&mut self, index: usize, decision: &Decision) -> Result<(), Refusal> {
        if matches!(decision.outcome, Outcome::Failed) {
            return Err(Refusal::failed(
                StatusCode::SERVICE_UNAVAILABLE,
                "The list is withheld: the decision point failed",
            ));
        }
        let lists = |decision: &Decision| matches!(decision.outcome, Outcome::Allow | Outcome::StepUp(_));
        // If a DryRun policy's decision point failed, its effect on this item is unknown, and is not counted.
        let trial = decision.dry_run.as_deref().filter(|trial| trial.outcome != Outcome::Failed);
        match (lists(decision), trial.map(lists)) {
            (true, Some(false)) => self.would_hide += 1,
            (false, Some(true)) => self.would_show += 1,
            _ => {}
        }
        if let Some(shown) = self.shown.get_mut(index) {
            *shown = lists(decision);
        }
        Ok(())
    }
}
