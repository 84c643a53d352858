//! Rewrites an expression so that it pays for its work as it runs. The library has no cost limit of its own.
//!
//! Operands pass through `@charge`, `@times` or `@pairs`, and the range of a macro through `@loop`. All pay first and
//! then hand the value on. No one can write these names.

use std::mem;

use cel::{
    Context, DeclarationError, Env, ExecutionError, IdedExpr,
    common::{
        ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators},
        types::{self, CelBool, CelBytes, CelInt, CelList, CelMap, CelOptional, CelString},
        value::{CowVal, Val},
    },
};

use super::{
    analysis::{Checker, children, is_trusted, namespace, text},
    budget,
    regexes::{self, CompiledRegex},
    time,
};
use crate::diagnostic::Flaw;

/// The rate of an operand whose cost grows with the square of its size.
const SQUARED: usize = 0;
/// The most nodes of an operand that is evaluated a second time to learn its size.
const SMALL_OPERAND: usize = 12;

pub(super) fn declare(env: &mut Env) -> Result<(), DeclarationError> {
    env.add_overload("@charge", "charge", vec![types::DYN_TYPE, types::INT_TYPE], charge)?;
    env.add_overload("@loop", "loop", vec![types::DYN_TYPE, types::INT_TYPE], charge_loop)?;
    env.add_overload("@times", "times", vec![types::DYN_TYPE, types::DYN_TYPE], charge_product)?;
    env.add_overload("@pairs", "pairs", vec![types::DYN_TYPE, types::INT_TYPE], charge_pairs)?;
    env.add_overload("@matches", "matches", vec![types::STRING_TYPE, types::DYN_TYPE], matches)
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
            Expr::Call(call) => {
                self.rewrite_call(call, checker)?;
                time::correct(call);
            }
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
        if call.func_name == "contains" && call.target.as_deref().is_some_and(is_trusted) {
            call.func_name = "@contains".into();
            call.args.splice(..0, call.target.take().map(|target| *target));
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
            "indexOf" | "join" | "lastIndexOf" | "replace" => match literal_bytes() {
                Some(bytes) => (8 + bytes, 1),
                None if call.args.iter().all(is_small) => return self.rewrite_product(call, checker),
                None => (SQUARED, SQUARED),
            },
            "distinct" => {
                call.target
                    .iter_mut()
                    .try_for_each(|list| self.rewrite(list, checker).map(|()| wrap(list, "@pairs", 1)))?;
                return call.args.iter_mut().try_for_each(|arg| self.operand(arg, 1, checker));
            }
            "split" => (64, 1),
            "sort" | "@sortByAssociatedKeys" => (16, 16),
            _ => (1, 1),
        };
        if namespace(call).is_none() {
            call.target.iter_mut().try_for_each(|target| self.operand(target, target_rate, checker))?;
        }
        call.args.iter_mut().try_for_each(|arg| self.operand(arg, rate, checker))
    }

    /// A method whose cost is the size of its target times that of its arguments.
    fn rewrite_product(&mut self, call: &mut CallExpr, checker: &Checker<'_>) -> Result<(), Flaw> {
        call.args.iter_mut().try_for_each(|arg| self.operand(arg, 8, checker))?;
        let Some(target) = call.target.as_deref_mut() else { return Ok(()) };
        self.operand(target, 8, checker)?;
        for arg in &call.args {
            let args = vec![mem::take(target), arg.clone()];
            target.expr = Expr::Call(CallExpr { func_name: "@times".into(), target: None, args });
        }
        Ok(())
    }

    /// The library's `matches` compiles its pattern on every call, to any size.
    fn rewrite_matches(&mut self, call: &mut CallExpr, checker: &Checker<'_>) -> Result<(), Flaw> {
        call.func_name = "@matches".into();
        call.args.splice(..0, call.target.take().map(|target| *target));
        call.args.iter_mut().try_for_each(|arg| self.rewrite(arg, checker))?;
        if let [_, pattern] = call.args.as_mut_slice()
            && let Some(source) = text(pattern)
        {
            let regex =
                CompiledRegex::literal(source, checker.regexes).map_err(|error| checker.flaw(pattern, error))?;
            let name = format!("@regex{}", self.regexes.len());
            pattern.expr = Expr::Ident(name.clone());
            self.regexes.push((name, regex));
        }
        Ok(())
    }

    fn operand(&mut self, node: &mut IdedExpr, rate: usize, checker: &Checker<'_>) -> Result<(), Flaw> {
        self.rewrite(node, checker)?;
        // These nodes are paid for already. Wrapping them would also hide a macro's shape from the library.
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

fn is_small(node: &IdedExpr) -> bool {
    steps(node) <= SMALL_OPERAND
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

/// Pays for copying a value.
pub(super) fn pay_for(value: &dyn Val) -> Result<(), ExecutionError> {
    pay(size(value) / 64)
}

/// Takes `[value, number]`, pays `cost` of them, and returns the value.
fn pass<'b, 'v>(
    args: Vec<CowVal<'b, 'v>>,
    cost: impl FnOnce(&dyn Val, usize) -> usize,
) -> Result<CowVal<'b, 'v>, ExecutionError> {
    // Check the budget before measuring the value, because a macro keeps looping after an error.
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

/// Takes two values, and returns the first.
fn charge_product<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    pay(0)?;
    let [value, other] = <[_; 2]>::try_from(args).map_err(|_| ExecutionError::MissingArgumentOrTarget)?;
    pay(size(value.as_ref()).saturating_mul(size(other.as_ref())) / 64)?;
    Ok(value)
}

/// For comparing each entry of a list with every other.
fn charge_pairs<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    pass(args, |list, _| entries(list).saturating_mul(size(list)) / 64)
}

fn entries(value: &dyn Val) -> usize {
    value.as_sizer().and_then(|sizer| usize::try_from(*sizer.size().inner()).ok()).unwrap_or(0)
}

fn charge_loop<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    pass(args, |range, body| entries(range).saturating_mul(body).saturating_add(size(range) / 64))
}

fn matches<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let [subject, pattern] = args.as_slice() else { return Err(ExecutionError::MissingArgumentOrTarget) };
    Ok(CowVal::owned(CelBool::from(regexes::is_match(subject.as_ref(), pattern.as_ref())?)))
}
