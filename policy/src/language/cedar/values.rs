//! Claims and arguments as Cedar values.
//!
//! Values are built directly and never through Cedar's JSON format, so `__entity` and `__extn` are plain keys.

use std::cell::Cell;

use cedar_policy::RestrictedExpression;
use serde_json::{Number, Value};

use super::evaluator::uid;
use crate::language::{budget, formula::Fault, reads::Reads};

const MAX_DEPTH: usize = 32;
/// Whole numbers above this may have lost digits if they were written with a fraction or an exponent.
const EXACT: f64 = 9_007_199_254_740_992.0;
/// The largest whole part of a Cedar decimal.
const MAX_DECIMAL: f64 = 922_337_203_685_476.0;

/// A Cedar decimal has four places. A number with more lies between two of them, and a leaf must agree on both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rounding {
    TowardZero,
    AwayFromZero,
}

pub(super) struct Converter {
    rounding: Rounding,
    rounded: Cell<bool>,
}

impl Converter {
    pub fn new(rounding: Rounding) -> Self {
        Self { rounding, rounded: Cell::new(false) }
    }

    pub fn has_rounded(&self) -> bool {
        self.rounded.get()
    }

    /// Nothing for null, which Cedar does not have: the attribute or entry is then absent.
    pub fn convert(&self, value: &Value) -> Result<Option<RestrictedExpression>, Fault> {
        self.nested(value, 0)
    }

    fn nested(&self, value: &Value, depth: usize) -> Result<Option<RestrictedExpression>, Fault> {
        budget::charge(4 + value.as_str().map_or(0, str::len) / 256)?;
        Ok(Some(match value {
            Value::Null => return Ok(None),
            Value::Bool(flag) => RestrictedExpression::new_bool(*flag),
            Value::String(text) => RestrictedExpression::new_string(text.clone()),
            Value::Number(number) => self.number(number).map_or_else(|| opaque(value), Ok)?,
            _ if depth == MAX_DEPTH => opaque(value)?,
            Value::Array(items) => {
                let items = items.iter().filter_map(|item| self.nested(item, depth + 1).transpose());
                RestrictedExpression::new_set(items.collect::<Result<Vec<_>, _>>()?)
            }
            Value::Object(fields) => {
                let field =
                    |(name, item): (&String, _)| Ok(self.nested(item, depth + 1)?.map(|item| (name.clone(), item)));
                let fields =
                    fields.iter().map(field).filter_map(Result::transpose).collect::<Result<Vec<_>, Fault>>()?;
                RestrictedExpression::new_record(fields).map_err(|_| Fault::Failed)?
            }
        }))
    }

    fn number(&self, number: &Number) -> Option<RestrictedExpression> {
        if let Some(whole) = number.as_i64() {
            return Some(RestrictedExpression::new_long(whole));
        }
        let float = number.as_f64()?;
        if float.fract() == 0.0 {
            return (float.abs() < EXACT).then(|| RestrictedExpression::new_long(float as i64));
        }
        if float.abs() >= MAX_DECIMAL {
            return None;
        }
        let digits = float.abs().to_string();
        let (whole, fraction) = digits.split_once('.')?;
        let mut scaled: u64 = format!("{whole}{fraction:0<4.4}").parse().ok()?;
        if fraction.len() > 4 {
            self.rounded.set(true);
            scaled += u64::from(self.rounding == Rounding::AwayFromZero);
        }
        let sign = if float < 0.0 { "-" } else { "" };
        Some(RestrictedExpression::new_decimal(format!("{sign}{}.{:04}", scaled / 10_000, scaled % 10_000)))
    }
}

/// The same as converting a JSON string, with one copy less.
pub(super) fn string(text: String) -> Result<RestrictedExpression, Fault> {
    budget::charge(4 + text.len() / 256)?;
    Ok(RestrictedExpression::new_string(text))
}

/// Whether `reads` asks for a field of an [`opaque`] value. That is an entity to Cedar, so `has` would answer false.
pub(super) fn selects_from_opaque(value: &Value, reads: &Reads, depth: usize) -> bool {
    let is_opaque = || match value {
        Value::Number(number) => Converter::new(Rounding::TowardZero).number(number).is_none(),
        Value::Array(_) | Value::Object(_) => depth == MAX_DEPTH,
        _ => false,
    };
    let inner = |(key, under): (&String, _)| value.get(key).is_some_and(|it| selects_from_opaque(it, under, depth + 1));
    !reads.keys.is_empty() && (is_opaque() || reads.keys.iter().any(inner))
}

/// Stands for a value that Cedar cannot hold. It is present, equals only itself, and fails every other comparison.
fn opaque(value: &Value) -> Result<RestrictedExpression, Fault> {
    Ok(RestrictedExpression::new_entity_uid(uid("Mcpgate::Opaque", &value.to_string())?))
}
