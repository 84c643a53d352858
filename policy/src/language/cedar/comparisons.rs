//! The comparisons of a Cedar condition that could come out differently on a server that converts arguments.

use cedar_policy::{
    Entities, EvalResult, EvaluationError, Expression, Request, eval_expression,
    pst::{BinaryOp, Expr},
};

use super::with_stack;
use crate::{
    diagnostic::Flaw,
    language::{
        coercion::{Equality, Number, Operand, any},
        formula::Fault,
    },
};

/// One `==`, `!=`, `contains`, `containsAll` or `containsAny` that has an argument in an operand.
pub(super) struct Comparison {
    operator: BinaryOp,
    operands: [Expression; 2],
    equality: Equality,
    /// It is its whole leaf, so its value as written is known.
    pub is_whole_leaf: bool,
}

impl Comparison {
    pub fn is_operator(operator: BinaryOp) -> bool {
        use BinaryOp::{Contains, ContainsAll, ContainsAny, Eq, NotEq};
        matches!(operator, Eq | NotEq | Contains | ContainsAll | ContainsAny)
    }

    /// Each operand comes with whether it reads an argument.
    pub fn new(operator: BinaryOp, operands: [(&Expr, bool); 2], is_whole_leaf: bool) -> Result<Self, Flaw> {
        // The library evaluates only expressions that it parsed from text.
        let parse = |operand: &Expr| {
            let parse = || operand.to_string().parse::<Expression>().map_err(|error| error.to_string());
            stacker::maybe_grow(16 << 20, 32 << 20, parse)
        };
        let [(left, converts_left), (right, converts_right)] = operands;
        let equality = Equality { converts_left, converts_right, drops_nulls: true };
        Ok(Self { operator, operands: [parse(left)?, parse(right)?], equality, is_whole_leaf })
    }

    /// Whether the operands match only once arguments are converted. For a whole leaf, ask only if it is false.
    pub fn depends_on_conversion(&self, request: &Request, entities: &Entities) -> Result<bool, Fault> {
        let evaluate = |operand| match eval_expression(request, entities, operand) {
            Ok(value) => Ok(Some(value)),
            Err(EvaluationError::RecursionLimit(_)) => Err(Fault::Failed),
            // The leaf has a value, so an operand with any other error is in a branch that was not taken.
            Err(_) => Ok(None),
        };
        let [left, right] = with_stack(|| self.operands.each_ref().map(evaluate));
        let (Some(left), Some(right)) = (left?, right?) else { return Ok(false) };
        let (left, right) = (operand(&left), operand(&right));
        let mut values = entries(&left).iter().chain(entries(&right));
        let is_uniform = values.next().is_none_or(|first| values.all(|other| is_same_type(first, other)));
        // Values of one type are not converted, unless a string is compared with a whole set.
        let is_set = |value: &Operand<'_>| matches!(value, Operand::Set(_));
        if is_uniform && (is_set(&left) == is_set(&right) || self.operator == BinaryOp::Contains) {
            return Ok(false);
        }
        Ok(self.matches(self.equality, &left, &right)?
            && (self.is_whole_leaf || !self.matches(Equality::default(), &left, &right)?))
    }

    fn matches(&self, equality: Equality, left: &Operand<'_>, right: &Operand<'_>) -> Result<bool, Fault> {
        match self.operator {
            BinaryOp::Contains => equality.contains(entries(left), right),
            BinaryOp::ContainsAll => equality.contains_all(entries(left), entries(right)),
            BinaryOp::ContainsAny => any(entries(right), |wanted| equality.contains(entries(left), wanted)),
            _ => equality.holds(left, right),
        }
    }
}

/// An integer and a decimal count as different, because Cedar never takes them for equal.
fn is_same_type(one: &Operand<'_>, other: &Operand<'_>) -> bool {
    let is_decimal = |value: &Operand<'_>| matches!(value, Operand::Number(Number::Real(_)));
    one.is_same_scalar_type(other) && is_decimal(one) == is_decimal(other)
}

/// The entries of a set, or else the value alone.
fn entries<'a, 'b>(value: &'a Operand<'b>) -> &'a [Operand<'b>] {
    match value {
        Operand::Set(entries) => entries,
        _ => std::slice::from_ref(value),
    }
}

fn operand(value: &EvalResult) -> Operand<'_> {
    match value {
        EvalResult::Bool(flag) => Operand::Bool(*flag),
        EvalResult::Long(number) => Operand::Number(Number::Whole((*number).into())),
        EvalResult::String(text) => Operand::Text(text),
        EvalResult::Set(items) => Operand::Set(items.iter().map(operand).collect()),
        EvalResult::Record(fields) => {
            Operand::Map(fields.iter().map(|(key, it)| (key.as_str(), operand(it))).collect())
        }
        EvalResult::ExtensionValue(call) => {
            let decimal = call.strip_prefix("decimal(\"").and_then(|rest| rest.strip_suffix("\")")?.parse().ok());
            decimal.map_or(Operand::Other, |number| Operand::Number(Number::Real(number)))
        }
        EvalResult::EntityUid(_) => Operand::Other,
    }
}
