//! CEL: the language of `when` and of `http` rules.

mod analysis;
mod bindings;
mod claim_test;
mod lenient;
mod metering;
mod origins;
mod regexes;
mod time;
mod warnings;

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, LazyLock},
};

use cel::{
    Context, DeclarationError, Env, IdedExpr, Value,
    common::{
        ast::{CallExpr, Expr, operators},
        types::{self, CelBool},
    },
    extensions,
};

use super::{
    Facts, Needs, RequestContext, budget,
    formula::{Errors, Fault, Formula, Truth},
    readings,
    reads::Reads,
};
use crate::{Kind, Position, config::Effect, diagnostic::Flaw};
use analysis::{Analysis, Checker};
use claim_test::ClaimTest;
use metering::Metered;
use origins::Rewriter;
pub(crate) use regexes::RegexAllowance;

const MAX_BYTES: usize = 16 * 1024;
const MAX_NESTING: u16 = 32;
const MAX_DEPTH: usize = 64;
/// More stack than the library uses for one level of an expression.
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 128 << 10 } else { 16 << 10 };

/// The library's functions, and those that rewritten expressions call.
fn environment() -> Result<Arc<Env>, String> {
    static ENVIRONMENT: LazyLock<Result<Arc<Env>, DeclarationError>> = LazyLock::new(|| {
        let mut env = Env::stdlib();
        env.add_extension(extensions::strings)?;
        env.add_extension(extensions::lists)?;
        env.add_extension(extensions::math)?;
        env.add_overload("@duration_text", "duration_text", vec![types::DYN_TYPE], time::duration_text)?;
        metering::declare(&mut env)?;
        lenient::declare(&mut env)?;
        Ok(Arc::new(env))
    });
    ENVIRONMENT.as_ref().map(Arc::clone).map_err(ToString::to_string)
}

/// Where an expression stands, which decides the variables that it sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Rule,
    /// There is no `mcp`.
    Http,
}

pub(crate) struct Expression {
    formula: Formula<Leaf>,
    depth: usize,
}

struct Leaf {
    program: Metered,
    analysis: Analysis,
    /// The operands that read no argument. If one fails, the leaf fails for all arguments, so lists hide the item.
    known_operands: Vec<Leaf>,
    /// It tests the item's name without a negation, so a deny also tries it on the name's lenient readings.
    tests_name: bool,
    /// The paths of the claims that it compares.
    claims: Vec<Vec<String>>,
    shortcut: Option<ClaimTest>,
}

impl Expression {
    pub fn compile(source: &str, place: Place, regexes: &RegexAllowance) -> Result<Self, Flaw> {
        if source.trim().is_empty() {
            return Err("the expression is empty".into());
        }
        if source.len() > MAX_BYTES {
            return Err(format!("an expression is limited to {MAX_BYTES} bytes").into());
        }
        // The parser recurses once for each operator of a chain such as `1+1+1`, before any limit of ours applies.
        let stack = (1 << 20) + source.len() * (STACK_PER_LEVEL / 8);
        let parse = || {
            catch_unwind(AssertUnwindSafe(|| Self::parse(source, place, regexes)))
                .unwrap_or_else(|_| Err("this is not CEL".into()))
        };
        stacker::maybe_grow(stack, stack + (16 << 20), parse)
    }

    fn parse(source: &str, place: Place, regexes: &RegexAllowance) -> Result<Self, Flaw> {
        let parser = environment()?.parser().max_recursion_depth(MAX_NESTING);
        let (tree, offsets) = parser.parse_with_source_info(source).map_err(|failure| {
            let Some(error) = failure.errors.first() else { return "this is not CEL".into() };
            let number = |n: isize| usize::try_from(n).unwrap_or(1).max(1);
            let position = Position { line: number(error.pos.0), column: number(error.pos.1) };
            let message = error.source.as_ref().filter(|_| error.msg == "UNKNOWN").map(ToString::to_string);
            let message = message.as_deref().unwrap_or(&error.msg);
            // The list of tokens that the parser would have taken is long and names its internals.
            Flaw { message: message.split(" expecting {").next().unwrap_or(message).into(), position: Some(position) }
        })?;
        let depth = analysis::depth(&tree);
        if depth > MAX_DEPTH {
            return Err(format!("an expression is limited to {MAX_DEPTH} levels").into());
        }
        Ok(Self { formula: to_formula(&tree, &Checker { source, offsets: &offsets, place, regexes })?, depth })
    }

    /// Evaluates an allow, which must be true in every reading. `facts` is absent for an `http` rule.
    pub(super) fn evaluate(&self, context: &RequestContext<'_>, facts: Option<&Facts<'_>>) -> Truth {
        readings::judge(Effect::Allow, || (self.run_with_exceptions(context, facts), ())).0
    }

    /// An exception in an allow, such as `name != "secret"`, acts as a deny, so it also tries the name's lenient readings.
    fn run_with_exceptions(&self, context: &RequestContext<'_>, facts: Option<&Facts<'_>>) -> Truth {
        let truth = self.run(context, |leaf, _| leaf.truth(context, facts, None));
        let may_except = |facts: &Facts<'_>| facts.kind == Kind::Tool || self.formula.has_negation();
        let has_aliases = |facts: &&Facts<'_>| !facts.names.lenient().is_empty() && may_except(facts);
        let Some(item) = facts.filter(has_aliases).filter(|_| truth.yes) else { return truth };
        // A leaf with a negation inside may also grant, and ordinary URIs have lenient readings that lack what it needs.
        let is_exception =
            |leaf: &Leaf, negated| if negated { leaf.tests_name } else { item.kind == Kind::Tool && !leaf.tests_name };
        let under = |alias: &String| {
            self.run(context, |leaf, negated| {
                let alias = is_exception(leaf, negated).then_some(alias.as_str());
                match leaf.truth(context, facts, alias) {
                    // A test may rely on a part that this spelling lacks.
                    Err(Fault::Failed) if alias.is_some() => leaf.truth(context, facts, None),
                    other => other,
                }
            })
        };
        item.names.lenient().iter().map(under).find(|other| !other.yes).unwrap_or(truth)
    }

    /// Evaluates a deny, which holds if it does in any reading.
    pub(super) fn evaluate_generously(&self, facts: &Facts<'_>) -> Truth {
        readings::judge(Effect::Deny, || (self.run_with_aliases(facts), ())).0
    }

    /// A lenient reading of the item's name can make a test true. It cannot take away an exception made for the name
    /// itself, so a negated test sees only that name.
    fn run_with_aliases(&self, facts: &Facts<'_>) -> Truth {
        let (context, used_alias) = (&facts.context, Cell::new(false));
        let truth = self.run(context, |leaf, negated| {
            let normal = leaf.truth(context, Some(facts), None)?;
            for alias in facts.names.lenient().iter().filter(|_| leaf.tests_name && !negated && !normal.yes) {
                match leaf.truth(context, Some(facts), Some(alias)) {
                    // A test may rely on a part that this spelling lacks.
                    Ok(Truth { yes: false, .. }) | Err(Fault::Failed) => {}
                    holds => {
                        used_alias.set(true);
                        return holds;
                    }
                }
            }
            Ok(normal)
        });
        // In `test ? a : b`, an alias may have led away from the branch that denies.
        if used_alias.get() && truth.no {
            return self.run(context, |leaf, _| leaf.truth(context, Some(facts), None));
        }
        truth
    }

    fn run(&self, context: &RequestContext<'_>, leaf: impl Fn(&Leaf, bool) -> Result<Truth, Fault>) -> Truth {
        let leaf = |each: &Leaf, negated| leaf(each, negated).unwrap_or_else(Truth::from);
        let evaluate = || context.budget.meter(|| self.formula.evaluate(Errors::Yield, &leaf));
        let stack = (self.depth + 4) * STACK_PER_LEVEL;
        let guarded = || catch_unwind(AssertUnwindSafe(evaluate)).unwrap_or_else(|_| Fault::Failed.into());
        stacker::maybe_grow(stack, 2 * stack, guarded)
    }

    fn reads(&self, path: &[&str]) -> bool {
        let reads = |leaf: &&Leaf| path.iter().try_fold(&leaf.analysis.reads, |node, key| node.at(key)).is_some();
        self.formula.leaves().iter().any(reads)
    }

    /// Whether a rule with no tools, prompts or resources applies to a kind: to those that this expression mentions,
    /// or to all if it mentions none.
    pub fn applies_to(&self, kind: Kind) -> bool {
        let mentions = |kind: Kind| self.reads(&["mcp", kind.as_str()]);
        mentions(kind) || !Kind::ALL.into_iter().any(mentions)
    }

    pub(super) fn needs(&self) -> Needs {
        let tool = |field| self.reads(&["mcp", "tool", field]);
        let arguments = self.formula.leaves().iter().any(|leaf| leaf.analysis.reads_arguments());
        Needs { mode: tool("mode"), annotations: tool("annotations"), arguments, memo: true, ..Needs::default() }
    }
}

/// Whether an expression asks for a field of `request` by its name.
pub(crate) fn names_request_field(source: &str, place: Place, field: &str) -> bool {
    // The text is searched first because parsing is slow. An escape in a string can spell the name too.
    source.contains("request")
        && (source.contains(field) || source.contains('\\'))
        && Expression::compile(source, place, &RegexAllowance::default()).is_ok_and(|it| it.reads(&["request", field]))
}

fn to_formula(tree: &IdedExpr, checker: &Checker<'_>) -> Result<Formula<Leaf>, Flaw> {
    let part = |operand| to_formula(operand, checker).map(Box::new);
    if let Expr::Call(call) = &tree.expr {
        match (call.func_name.as_str(), call.args.as_slice()) {
            (operators::LOGICAL_NOT, [inner]) => return Ok(Formula::Not(part(inner)?)),
            (operators::LOGICAL_AND, [left, right]) => return Ok(Formula::And(part(left)?, part(right)?)),
            (operators::LOGICAL_OR, [left, right]) => return Ok(Formula::Or(part(left)?, part(right)?)),
            (operators::NOT_EQUALS, [_, _]) => {
                let equals = Expr::Call(CallExpr { func_name: operators::EQUALS.into(), ..call.clone() });
                return Ok(Formula::Not(Box::new(to_formula(&IdedExpr { id: tree.id, expr: equals }, checker)?)));
            }
            // In `a ? false : c` and `a ? b : true`, a true `a` makes an exception, so it counts as negated.
            (operators::CONDITIONAL, [a, b, c]) if analysis::is_literal(b, false) || analysis::is_literal(c, true) => {
                let (condition, then, otherwise) = (part(a)?, part(b)?, part(c)?);
                return Ok(Formula::If(Box::new(Formula::Not(condition)), otherwise, then));
            }
            (operators::CONDITIONAL, [a, b, c]) => return Ok(Formula::If(part(a)?, part(b)?, part(c)?)),
            _ => {}
        }
    }
    let leaf = Leaf::new(tree, checker)?;
    checker.could_be_boolean(tree)?;
    Ok(Formula::Leaf(leaf))
}

impl Leaf {
    fn new(tree: &IdedExpr, checker: &Checker<'_>) -> Result<Self, Flaw> {
        let analysis = checker.analyse(tree)?;
        let mut known_operands = Vec::new();
        let mut pending = if analysis.reads_arguments() { analysis::strict_operands(tree) } else { Vec::new() };
        while let Some(operand) = pending.pop() {
            let inner = checker.analyse(operand)?;
            if inner.reads_arguments() {
                pending.extend(analysis::strict_operands(operand));
            } else if !inner.optional.is_empty() {
                known_operands.push(Self::new(operand, checker)?);
            }
        }
        let name_of = |kind| ["mcp", kind, "name"].iter().try_fold(&analysis.reads, |node, key| node.at(key));
        let tests_name = name_of("tool").or(name_of("resource")).is_some() && !analysis::negates_name(tree);
        let mut program = Metered::new(tree, checker)?;
        let claims = Rewriter::rewrite(&mut program.tree, checker.source, analysis.reads_arguments());
        Ok(Self { program, analysis, known_operands, tests_name, claims, shortcut: ClaimTest::of(tree) })
    }

    fn truth(
        &self,
        context: &RequestContext<'_>,
        facts: Option<&Facts<'_>>,
        alias: Option<&str>,
    ) -> Result<Truth, Fault> {
        let reads = &self.analysis.reads;
        let read_claim = |claim: &String| reads.at("jwt").is_some_and(|jwt| jwt.at(claim).is_some());
        if context.caller.withheld().iter().any(read_claim) {
            return Err(Fault::Withheld);
        }
        if facts.is_some_and(|facts| facts.arguments_unknown() && arguments_of(reads, facts.kind).is_some()) {
            self.known_operands.iter().try_for_each(|operand| operand.run(context, facts, alias).map(drop))?;
            return Ok(Truth::ANY);
        }
        self.run(context, facts, alias)?
            .map(Truth::from)
            .ok_or_else(|| context.fail(|| "the value is not true or false".into()))
    }

    /// The value, if it is a boolean.
    fn run(
        &self,
        context: &RequestContext<'_>,
        facts: Option<&Facts<'_>>,
        alias: Option<&str>,
    ) -> Result<Option<bool>, Fault> {
        budget::charge(self.program.steps)?;
        if let Some(answer) = self.shortcut.as_ref().and_then(|test| test.answer(context.caller)) {
            return Ok(Some(answer));
        }
        let mut variables = Context::with_env(environment().map_err(|_| Fault::Failed)?);
        bindings::bind(&mut variables, &self.analysis, context, facts, alias)?;
        self.program.bind_regexes(&mut variables);
        lenient::mark_group_claims(&self.claims, context.caller);
        let value =
            Value::resolve_val(&self.program.tree, &variables).map_err(|error| context.fail(|| error.to_string()))?;
        match value.downcast_ref::<CelBool>() {
            Some(flag) => Ok(Some(*flag.inner())),
            // A converted test of the argument's type led here, as in `type(force) == bool && force`.
            None if readings::is_lenient() && self.analysis.reads_arguments() => {
                lenient::operand(value.as_ref()).to_bool()
            }
            None => Ok(None),
        }
    }
}

fn arguments_of(reads: &Reads, kind: Kind) -> Option<&Reads> {
    reads.at("mcp")?.at(kind.as_str())?.at("arguments").filter(|arguments| arguments.has_content())
}
