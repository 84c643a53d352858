//! `http`: CEL conditions on the request itself, of which one must be true.

use std::sync::Arc;

use super::{
    Entry, RequestContext,
    cel::{Expression, Place, RegexAllowance},
    finding,
    formula::Fault,
};
use crate::{Reason, config::Effect};

/// Empty when the part is broken.
pub(crate) struct HttpRules(Vec<(Arc<str>, Expression)>);

impl HttpRules {
    pub fn new(sources: &[String]) -> Self {
        let regexes = RegexAllowance::default();
        let rules = sources.iter().enumerate().map(|(index, source)| {
            Some((format!("http.rules[{index}]").into(), Expression::compile(source, Place::Http, &regexes).ok()?))
        });
        Self(rules.collect::<Option<_>>().unwrap_or_default())
    }

    /// The first rule that is true, or why none is.
    pub fn admit(&self, context: &RequestContext<'_>) -> Result<&Arc<str>, Reason> {
        let mut refusal = if self.0.is_empty() { Reason::BrokenPolicy } else { Reason::NoHttpRule };
        for (name, expression) in &self.0 {
            let truth = expression.evaluate(context, None);
            if truth.yes {
                return Ok(name);
            }
            refusal = truth.fault.filter(|fault| *fault != Fault::Failed).map_or(refusal, Fault::reason);
        }
        Err(refusal)
    }

    pub fn explain(&self, context: &RequestContext<'_>) -> Vec<Entry> {
        let entry = |(name, expression): &(Arc<str>, Expression)| {
            let finding = finding(Effect::Allow, expression.evaluate(context, None), "expression", context);
            Entry { field: name.to_string(), rule: Arc::clone(name), effect: Effect::Allow, finding }
        };
        self.0.iter().map(entry).collect()
    }
}
