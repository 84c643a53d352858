//! `cedar`: statements that permit and forbid, over entities made from the caller and the item.

mod comparisons;
mod entities;
mod evaluator;
mod nesting;
mod statement;
mod values;

use std::sync::Arc;

pub(crate) use entities::StaticEntities;
pub(crate) use statement::Statement;

use super::{
    Entry, Facts, Language, Needs, Stance, Vote, finding,
    formula::{Errors, Truth},
    readings,
};
use crate::{
    config::{self, Effect},
    diagnostic::Flaw,
};
use evaluator::Evaluator;

/// The [`readings`] site that stands for reading the caller's groups with and without a leading slash.
const GROUPS_SITE: u64 = 0;

pub(super) struct Cedar {
    statements: Vec<Statement>,
    entities: StaticEntities,
}

impl Cedar {
    pub fn new(cedar: &config::Cedar) -> Result<Self, Flaw> {
        let mut statements = Vec::new();
        for (index, source) in cedar.policies.iter().enumerate() {
            statements.extend(Statement::parse_all(source, index)?);
        }
        Ok(Self { statements, entities: StaticEntities::parse(cedar.entities.as_deref().unwrap_or_default())? })
    }

    /// Whether the statement holds, and the part of it that settles that.
    fn holds(&self, statement: &Statement, facts: &Facts<'_>) -> (Truth, &'static str) {
        if let Some(field) = statement.scope_mismatch(facts, &self.entities) {
            return (false.into(), field);
        }
        readings::judge(statement.effect, || self.holds_under_any_name(statement, facts))
    }

    /// Another name for the item or for a group can make a forbid hold. It cannot take away an exception, so a negated
    /// test still sees the first name. In a permit, only negated tests see the other names.
    fn holds_under_any_name(&self, statement: &Statement, facts: &Facts<'_>) -> (Truth, &'static str) {
        let forbids = statement.effect == Effect::Deny;
        let respells =
            statement.depends_on_slashes(facts.context.caller, &self.entities) && readings::is_lenient_at(GROUPS_SITE);
        let evaluator = |name, other_name, negated: bool| {
            Evaluator::new(statement, &self.entities, facts, name, other_name, respells && negated != forbids)
        };
        let name = facts.names.seen();
        let (plain, negated) = (evaluator(name, None, false), respells.then(|| evaluator(name, None, true)));
        let (truth, field) = evaluate(statement, facts, &plain, negated.as_ref().unwrap_or(&plain));
        if !forbids {
            let has_exception = || statement.clauses.iter().any(|(_, formula)| formula.has_negation());
            let aliases = facts.names.all_lenient().filter(|_| truth.yes && has_exception());
            return aliases
                .map(|alias| evaluate(statement, facts, &plain, &evaluator(alias, Some(name), true)))
                .find(|(other, _)| !other.yes)
                .unwrap_or((truth, field));
        }
        let aliases = facts.names.aliases().filter(|_| truth.no);
        aliases
            .map(|alias| {
                evaluate(statement, facts, &evaluator(alias, Some(name), false), &evaluator(name, Some(alias), true))
            })
            .find(|(other, _)| !other.no)
            .unwrap_or((truth, field))
    }
}

/// Runs the library's evaluator. It fails when the stack runs low, and the answer must not depend on who calls.
fn with_stack<T>(evaluate: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(1 << 20, 16 << 20, evaluate)
}

fn evaluate<'f>(
    statement: &Statement,
    facts: &Facts<'f>,
    plain: &Evaluator<'_, 'f>,
    negated: &Evaluator<'_, 'f>,
) -> (Truth, &'static str) {
    let mut settled_by = "when";
    let truth = facts.context.budget.meter(|| {
        statement.clauses.iter().fold(true.into(), |so_far: Truth, (field, formula)| {
            so_far.and(Errors::Stop, || {
                let truth = formula
                    .evaluate(Errors::Stop, &|leaf, under_not| if under_not { negated } else { plain }.truth(leaf));
                if !truth.yes {
                    settled_by = field;
                }
                truth
            })
        })
    });
    (truth, settled_by)
}

impl Language for Cedar {
    fn vote(&self, facts: &Facts<'_>) -> Option<Vote<'_>> {
        let mut best: Option<Vote<'_>> = None;
        for statement in &self.statements {
            let most = if statement.effect == Effect::Deny { Stance::Deny } else { Stance::Allow };
            if best.is_none_or(|best| best.stance < most) {
                let vote = Vote::of(statement.effect, self.holds(statement, facts).0, &statement.name);
                best = best.into_iter().chain(vote).reduce(Vote::stronger);
            }
        }
        best
    }

    fn explain(&self, facts: &Facts<'_>) -> Vec<Entry> {
        let entry = |statement: &Statement| {
            let (truth, field) = self.holds(statement, facts);
            let finding = finding(statement.effect, truth, field, &facts.context);
            Entry {
                field: statement.field.clone(),
                rule: Arc::clone(&statement.name),
                effect: statement.effect,
                finding,
            }
        };
        self.statements.iter().map(entry).collect()
    }

    fn needs(&self) -> Needs {
        let reads = |name: &str| self.statements.iter().any(|statement| statement.uses.attributes.contains(name));
        let arguments = self.statements.iter().any(|statement| statement.uses.arguments.has_content());
        Needs {
            mode: reads("mode"),
            annotations: evaluator::HINTS.into_iter().any(reads),
            arguments,
            memo: true,
            ..Needs::default()
        }
    }
}
