//! CEL: the language of `when` and of `http` rules.

mod analysis;
mod bindings;
mod doubts;
mod metering;
mod regexes;

use std::panic::{AssertUnwindSafe, catch_unwind};

use cel::{
    Context, IdedExpr, Value,
    common::{
        ast::{CallExpr, Expr, operators},
        types::CelBool,
    },
};

use super::{
    Facts, Needs, Scene, budget,
    formula::{Errors, Fault, Formula, Truth},
    reads::Reads,
};
use crate::{Kind, Position, diagnostic::Flaw};
use analysis::{Analysis, Checker};
use metering::Metered;
pub(crate) use regexes::RegexAllowance;

const MAX_BYTES: usize = 16 * 1024;
const MAX_NESTING: u16 = 32;
const MAX_DEPTH: usize = 64;
/// More stack than the library uses for one level of an expression.
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 128 << 10 } else { 16 << 10 };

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
    /// For a leaf that reads arguments: its operands that do not. If one of them fails, no arguments can help.
    known_operands: Vec<Leaf>,
    /// It looks for something in a URI, and so in a deny is tried on the lenient spellings too.
    seeks_in_uri: bool,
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
        let parser = metering::environment()?.parser().max_recursion_depth(MAX_NESTING);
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
        Ok(Self { formula: skeleton(&tree, &Checker { source, offsets: &offsets, place, regexes })?, depth })
    }

    /// `facts` is absent for an `http` rule.
    pub(super) fn evaluate(&self, scene: &Scene<'_>, facts: Option<&Facts<'_>>) -> Truth {
        self.run(scene, |leaf, _| leaf.truth(scene, facts, None))
    }

    /// For a deny. A lenient spelling of a URI can make a test hold. It cannot take away an exception made for the
    /// normal form, so what stands under a negation is judged by that alone.
    pub(super) fn evaluate_generously(&self, facts: &Facts<'_>) -> Truth {
        self.run(&facts.scene, |leaf, negated| {
            let normal = leaf.truth(&facts.scene, Some(facts), None)?;
            for alias in facts.names.lenient().iter().filter(|_| leaf.seeks_in_uri && !negated && !normal.yes) {
                match leaf.truth(&facts.scene, Some(facts), Some(alias)) {
                    // A test may rely on a part that this spelling lacks.
                    Ok(Truth { yes: false, .. }) | Err(Fault::Failed) => {}
                    holds => return holds,
                }
            }
            Ok(normal)
        })
    }

    fn run(&self, scene: &Scene<'_>, leaf: impl Fn(&Leaf, bool) -> Result<Truth, Fault>) -> Truth {
        let leaf = |each: &Leaf, negated| leaf(each, negated).unwrap_or_else(Truth::from);
        let evaluate = || scene.budget.meter(|| self.formula.evaluate(Errors::Yield, &leaf));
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

fn skeleton(tree: &IdedExpr, checker: &Checker<'_>) -> Result<Formula<Leaf>, Flaw> {
    let part = |operand| skeleton(operand, checker).map(Box::new);
    if let Expr::Call(call) = &tree.expr {
        match (call.func_name.as_str(), call.args.as_slice()) {
            (operators::LOGICAL_NOT, [inner]) => return Ok(Formula::Not(part(inner)?)),
            (operators::LOGICAL_AND, [left, right]) => return Ok(Formula::And(part(left)?, part(right)?)),
            (operators::LOGICAL_OR, [left, right]) => return Ok(Formula::Or(part(left)?, part(right)?)),
            (operators::NOT_EQUALS, [_, _]) => {
                let equals = Expr::Call(CallExpr { func_name: operators::EQUALS.into(), ..call.clone() });
                return Ok(Formula::Not(Box::new(skeleton(&IdedExpr { id: tree.id, expr: equals }, checker)?)));
            }
            // The condition is an exception, so it counts as negated.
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
        let uri = ["mcp", "resource", "name"].iter().try_fold(&analysis.reads, |node, key| node.at(key));
        let seeks_in_uri = uri.is_some() && !analysis::negates_uri(tree);
        Ok(Self { program: Metered::new(tree, checker)?, analysis, known_operands, seeks_in_uri })
    }

    fn truth(&self, scene: &Scene<'_>, facts: Option<&Facts<'_>>, alias: Option<&str>) -> Result<Truth, Fault> {
        let reads = &self.analysis.reads;
        let read_claim = |claim: &String| reads.at("jwt").is_some_and(|jwt| jwt.at(claim).is_some());
        if scene.caller.withheld().iter().any(read_claim) {
            return Err(Fault::Withheld);
        }
        if facts.is_some_and(|facts| facts.arguments_unknown() && arguments_of(reads, facts.kind).is_some()) {
            self.known_operands.iter().try_for_each(|operand| operand.run(scene, facts, alias).map(drop))?;
            return Ok(Truth::ANY);
        }
        self.run(scene, facts, alias)?
            .map(Truth::from)
            .ok_or_else(|| scene.fail(|| "the value is not true or false".into()))
    }

    /// The value, if it is a boolean.
    fn run(&self, scene: &Scene<'_>, facts: Option<&Facts<'_>>, alias: Option<&str>) -> Result<Option<bool>, Fault> {
        budget::charge(self.program.steps)?;
        let mut context = Context::with_env(metering::environment().map_err(|_| Fault::Failed)?);
        bindings::bind(&mut context, &self.analysis, scene, facts, alias)?;
        self.program.bind_regexes(&mut context);
        let value =
            Value::resolve_val(&self.program.tree, &context).map_err(|error| scene.fail(|| error.to_string()))?;
        Ok(value.downcast_ref::<CelBool>().map(|flag| *flag.inner()))
    }
}

fn arguments_of(reads: &Reads, kind: Kind) -> Option<&Reads> {
    reads.at("mcp")?.at(kind.as_str())?.at("arguments").filter(|arguments| arguments.has_content())
}
