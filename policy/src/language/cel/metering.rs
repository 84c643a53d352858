//! Rewrites an expression so that it pays for its work as it runs. The library has no cost limit of its own.
//!
//! Operands pass through `@charge`, and the range of a macro through `@loop`. Both pay first and then hand the value
//! on. No one can write these names.

use std::{
    any::Any,
    cell::Cell,
    mem,
    sync::{Arc, LazyLock},
};

use cel::{
    Context, DeclarationError, Env, ExecutionError, IdedExpr,
    common::{
        ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators},
        types::{self, CelBool, CelBytes, CelInt, CelList, CelMap, CelOptional, CelString, Type},
        value::{CowVal, StaticVal, Val},
    },
    extensions,
};
use regex::{Regex, RegexBuilder};

use super::{
    analysis::{Checker, children, namespace, text},
    budget,
};
use crate::diagnostic::Flaw;

/// The rate of an operand whose cost grows with the square of its size.
const SQUARED: usize = 0;
/// The most memory that a regular expression compiles to, and its rate, in three classes.
const REGEX_CLASSES: [(usize, usize); 3] = [(8 << 10, 16), (128 << 10, 64), (2 << 20, 1024)];
const REGEX_BYTES_PER_PART: usize = 16 << 20;
/// For a pattern that is only known at run time.
const REGEX_BYTES_PER_CALL: usize = 512 << 10;
const BYTES_PER_FOLDED_CLASS: usize = 32 << 10;
const STEPS_TO_COMPILE_A_REGEX: usize = 20_000;

pub(super) fn environment() -> Result<Arc<Env>, String> {
    static ENVIRONMENT: LazyLock<Result<Arc<Env>, DeclarationError>> = LazyLock::new(|| {
        let mut env = Env::stdlib();
        env.add_extension(extensions::strings)?;
        env.add_extension(extensions::lists)?;
        env.add_extension(extensions::math)?;
        env.add_overload("@charge", "charge", vec![types::DYN_TYPE, types::INT_TYPE], charge)?;
        env.add_overload("@loop", "loop", vec![types::DYN_TYPE, types::INT_TYPE], charge_loop)?;
        env.add_overload("@matches", "matches", vec![types::STRING_TYPE, types::DYN_TYPE], matches)?;
        Ok(Arc::new(env))
    });
    ENVIRONMENT.as_ref().map(Arc::clone).map_err(ToString::to_string)
}

/// The memory left to the regular expressions of one part of a policy. A short one can compile to megabytes.
pub(crate) struct RegexAllowance(Cell<usize>);

impl RegexAllowance {
    fn take(&self, bytes: usize) -> Result<(), &'static str> {
        self.0.set(self.0.get().checked_sub(bytes).ok_or("this policy's regular expressions are too large together")?);
        Ok(())
    }
}

impl Default for RegexAllowance {
    fn default() -> Self {
        Self(Cell::new(REGEX_BYTES_PER_PART))
    }
}

pub(super) struct Metered {
    pub tree: IdedExpr,
    /// The cost of visiting each node once.
    pub steps: usize,
    /// Literal regular expressions, compiled once, by the name of the variable that stands for each.
    regexes: Vec<(String, CompiledRegex)>,
}

impl Metered {
    pub fn new(tree: &IdedExpr, checker: &Checker<'_>) -> Result<Self, Flaw> {
        let mut metered = Self { tree: IdedExpr::default(), steps: steps(tree), regexes: Vec::new() };
        let mut tree = tree.clone();
        metered.rewrite(&mut tree, checker)?;
        Ok(Self { tree, ..metered })
    }

    pub fn bind_regexes(&self, context: &mut Context<'_, '_>) {
        self.regexes.iter().for_each(|(name, regex)| context.add_variable_as_val(name, Box::new(regex.clone())));
    }

    fn rewrite(&mut self, node: &mut IdedExpr, checker: &Checker<'_>) -> Result<(), Flaw> {
        match &mut node.expr {
            Expr::Call(call) => self.rewrite_call(call, checker)?,
            Expr::Comprehension(fold) => {
                let body = steps(&fold.loop_cond) + steps(&fold.loop_step);
                for part in [&mut fold.iter_range, &mut fold.loop_cond, &mut fold.loop_step] {
                    self.rewrite(part, checker)?;
                }
                wrap(&mut fold.iter_range, "@loop", body);
                self.operand(&mut fold.accu_init, 1, checker)?;
                self.operand(&mut fold.result, 1, checker)?;
            }
            Expr::List(list) => list.elements.iter_mut().try_for_each(|item| self.operand(item, 1, checker))?,
            Expr::Map(map) => {
                for entry in &mut map.entries {
                    if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                        self.operand(&mut entry.key, 1, checker)?;
                        self.operand(&mut entry.value, 1, checker)?;
                    }
                }
            }
            Expr::Select(select) => match select.operand.expr {
                Expr::Ident(_) | Expr::Select(_) => self.rewrite(&mut select.operand, checker)?,
                _ => self.operand(&mut select.operand, 1, checker)?,
            },
            Expr::Ident(_) | Expr::Literal(_) | Expr::Struct(_) | Expr::Unspecified => {}
        }
        Ok(())
    }

    fn rewrite_call(&mut self, call: &mut CallExpr, checker: &Checker<'_>) -> Result<(), Flaw> {
        use operators::{CONDITIONAL, INDEX, LOGICAL_AND, LOGICAL_NOT, LOGICAL_OR, NOT_STRICTLY_FALSE};
        if call.func_name == "matches" {
            return self.rewrite_matches(call, checker);
        }
        let literal_bytes = || {
            let sizes =
                call.args.iter().map(|arg| matches!(arg.expr, Expr::Literal(_)).then(|| text(arg).map_or(0, str::len)));
            sizes.sum::<Option<usize>>()
        };
        let (target_rate, rate) = match call.func_name.as_str() {
            CONDITIONAL | LOGICAL_AND | LOGICAL_NOT | LOGICAL_OR | NOT_STRICTLY_FALSE => {
                return call.args.iter_mut().try_for_each(|arg| self.rewrite(arg, checker));
            }
            INDEX => {
                let [container, key] = call.args.as_mut_slice() else { return Ok(()) };
                return self.rewrite(container, checker).and_then(|()| self.operand(key, 1, checker));
            }
            "indexOf" | "join" | "lastIndexOf" | "replace" => {
                literal_bytes().map_or((SQUARED, SQUARED), |n| (8 + n, 1))
            }
            "distinct" => (SQUARED, 1),
            "split" => (64, 1),
            "sort" | "@sortByAssociatedKeys" => (16, 16),
            _ => (1, 1),
        };
        if namespace(call).is_none() {
            call.target.iter_mut().try_for_each(|target| self.operand(target, target_rate, checker))?;
        }
        call.args.iter_mut().try_for_each(|arg| self.operand(arg, rate, checker))
    }

    /// The library's `matches` compiles its pattern on every call, to any size.
    fn rewrite_matches(&mut self, call: &mut CallExpr, checker: &Checker<'_>) -> Result<(), Flaw> {
        call.func_name = "@matches".into();
        call.args.splice(..0, call.target.take().map(|target| *target));
        call.args.iter_mut().try_for_each(|arg| self.rewrite(arg, checker))?;
        if let [_, pattern] = call.args.as_mut_slice()
            && let Some(source) = text(pattern)
        {
            let regex = CompiledRegex::new(source, &REGEX_CLASSES, checker.regexes)
                .map_err(|error| checker.flaw(pattern, error))?;
            let name = format!("@regex{}", self.regexes.len());
            pattern.expr = Expr::Ident(name.clone());
            self.regexes.push((name, regex));
        }
        Ok(())
    }

    fn operand(&mut self, node: &mut IdedExpr, rate: usize, checker: &Checker<'_>) -> Result<(), Flaw> {
        self.rewrite(node, checker)?;
        // These are paid for as nodes or by their entries. The library also recognises its macros by them.
        let prepaid = match &node.expr {
            Expr::Literal(_) | Expr::List(_) | Expr::Map(_) => true,
            Expr::Ident(name) => name == "@result",
            _ => false,
        };
        if !prepaid || rate != 1 {
            wrap(node, "@charge", rate);
        }
        Ok(())
    }
}

fn steps(node: &IdedExpr) -> usize {
    let bytes = match &node.expr {
        Expr::Literal(literal) => size(literal.to_val().as_ref()),
        _ => 0,
    };
    1 + bytes / 64 + children(node).into_iter().map(steps).sum::<usize>()
}

fn wrap(node: &mut IdedExpr, function: &str, number: usize) {
    let number = IdedExpr { id: node.id, expr: Expr::Literal(LiteralValue::Int((number as i64).into())) };
    let args = vec![mem::take(node), number];
    node.expr = Expr::Call(CallExpr { func_name: function.into(), target: None, args });
}

/// In bytes, where an entry of a list or a map counts for 32.
fn size(value: &dyn Val) -> usize {
    if let Some(text) = value.downcast_ref::<CelString>() {
        text.inner().len()
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        list.inner().iter().map(|item| 32 + size(item.as_ref())).sum()
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        map.inner().iter().map(|(key, item)| 32 + size(key.inner()) + size(item.as_ref())).sum()
    } else if let Some(optional) = value.downcast_ref::<CelOptional>() {
        optional.inner().map_or(0, size)
    } else {
        value.downcast_ref::<CelBytes>().map_or(0, |bytes| bytes.inner().len())
    }
}

fn pay(steps: usize) -> Result<(), ExecutionError> {
    budget::charge(steps).map_err(|_| ExecutionError::function_error("evaluation", "past its limit"))
}

/// Takes `[value, number]`, pays `cost` of them, and returns the value.
fn pass<'b, 'v>(
    args: Vec<CowVal<'b, 'v>>,
    cost: impl FnOnce(&dyn Val, usize) -> usize,
) -> Result<CowVal<'b, 'v>, ExecutionError> {
    // Measuring is work too, and a macro goes on after an error.
    pay(0)?;
    let [value, number] = <[_; 2]>::try_from(args).map_err(|_| ExecutionError::MissingArgumentOrTarget)?;
    let number = number.downcast_ref::<CelInt>().and_then(|number| usize::try_from(*number.inner()).ok());
    pay(cost(value.as_ref(), number.ok_or(ExecutionError::MissingArgumentOrTarget)?))?;
    Ok(value)
}

fn charge<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    pass(args, |value, rate| {
        let size = size(value);
        size.saturating_mul(if rate == SQUARED { size } else { rate }) / 64
    })
}

fn charge_loop<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    pass(args, |range, body| {
        let turns = range.as_sizer().and_then(|sizer| usize::try_from(*sizer.size().inner()).ok());
        turns.unwrap_or(0).saturating_mul(body).saturating_add(size(range) / 64)
    })
}

fn matches<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let failed = |message: &str| ExecutionError::function_error("matches", message);
    let [subject, pattern] = args.as_slice() else { return Err(ExecutionError::MissingArgumentOrTarget) };
    let subject = subject.downcast_ref::<CelString>().ok_or_else(|| failed("it takes strings"))?.inner();
    let regex = match (pattern.downcast_ref::<CompiledRegex>(), pattern.downcast_ref::<CelString>()) {
        (Some(regex), _) => regex.clone(),
        (None, Some(source)) => {
            pay(STEPS_TO_COMPILE_A_REGEX.saturating_add(source.inner().len().saturating_mul(64)))?;
            CompiledRegex::new(
                source.inner(),
                REGEX_CLASSES.split_at(2).0,
                &RegexAllowance(REGEX_BYTES_PER_CALL.into()),
            )
            .map_err(|error| failed(&error))?
        }
        (None, None) => return Err(failed("it takes strings")),
    };
    pay(subject.len().saturating_mul(regex.rate) / 64)?;
    Ok(CowVal::owned(CelBool::from(regex.regex.is_match(subject))))
}

#[derive(Clone, Debug)]
struct CompiledRegex {
    regex: Arc<Regex>,
    rate: usize,
}

impl CompiledRegex {
    fn new(source: &str, classes: &[(usize, usize)], left: &RegexAllowance) -> Result<Self, String> {
        // Folding the case of a large class is slow, however small the result.
        let mut flags = source.split("(?").skip(1).flat_map(|rest| rest.chars().take_while(char::is_ascii_alphabetic));
        let folds = flags.any(|flag| flag == 'i');
        let folding = if folds { source.matches(['[', '\\']).count() * BYTES_PER_FOLDED_CLASS } else { 0 };
        for &(bytes, rate) in classes {
            left.take(bytes + folding)?;
            match RegexBuilder::new(source).size_limit(bytes).dfa_size_limit(4 * bytes).build() {
                Ok(regex) => return Ok(Self { regex: Arc::new(regex), rate }),
                Err(regex::Error::CompiledTooBig(_)) => {}
                Err(error) => {
                    let error = error.to_string();
                    let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                    return Err(format!("this is not a regular expression: {cause}"));
                }
            }
        }
        Err("this regular expression is too large".into())
    }
}

impl Val for CompiledRegex {
    fn get_type(&self) -> &Type {
        Self::cel_type()
    }

    fn cel_type() -> &'static Type {
        &types::DYN_TYPE
    }

    fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v> {
        Box::new(self.clone())
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}

impl StaticVal for CompiledRegex {}
