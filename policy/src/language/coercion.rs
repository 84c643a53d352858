//! How lenient servers convert an argument to the type that a tool declares.
//!
//! The rules are those of Pydantic's lax mode and of the Python SDK, which parses JSON inside a string. Numbers and
//! booleans also become text, as they do for Ajv. A tool's schema is not known here, so the type to convert to is
//! that of the value with which a policy compares the argument.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    mem::discriminant,
};

use serde::de::IgnoredAny;
use serde_json::Value;

use super::{budget, formula::Fault, lazy_value::MAX_VALUES};
use crate::json;

const TRUE_WORDS: [&str; 6] = ["1", "on", "t", "true", "y", "yes"];
const FALSE_WORDS: [&str; 6] = ["0", "off", "f", "false", "n", "no"];
const PAIRS_PER_STEP: usize = 16;

/// A value of CEL or Cedar, as far as it could equal a JSON value.
pub(super) enum Operand<'a> {
    Null,
    Bool(bool),
    Number(Number),
    Text(&'a str),
    List(Vec<Self>),
    Set(Vec<Self>),
    Map(BTreeMap<&'a str, Self>),
    /// Equals nothing.
    Other,
}

#[derive(Clone, Copy)]
pub(super) enum Number {
    Whole(i128),
    Real(f64),
}

impl Number {
    pub fn as_f64(self) -> f64 {
        match self {
            Self::Whole(whole) => whole as f64,
            Self::Real(real) => real,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse().map(Self::Whole).or_else(|_| text.parse().map(Self::Real)).ok()
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Whole(one), Self::Whole(other)) => one == other,
            _ => self.as_f64() == other.as_f64(),
        }
    }
}

impl<'a> Operand<'a> {
    fn of_json(value: &'a Value, keep_nulls: bool) -> Self {
        let kept = |value: &&Value| keep_nulls || !value.is_null();
        let inner = |value| Self::of_json(value, keep_nulls);
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(*flag),
            Value::Number(number) => Number::parse(&number.to_string()).map_or(Self::Other, Self::Number),
            Value::String(text) => Self::Text(text),
            Value::Array(items) => Self::List(items.iter().filter(kept).map(inner).collect()),
            Value::Object(fields) => {
                let fields = fields.iter().filter(|(_, value)| kept(value));
                Self::Map(fields.map(|(key, value)| (key.as_str(), inner(value))).collect())
            }
        }
    }

    /// Whether both are booleans, numbers or text, so that neither would be converted.
    pub fn is_same_scalar_type(&self, other: &Self) -> bool {
        matches!(self, Self::Bool(_) | Self::Number(_) | Self::Text(_)) && discriminant(self) == discriminant(other)
    }

    pub fn to_bool(&self) -> Result<Option<bool>, Fault> {
        Ok(match self {
            Self::Bool(flag) => Some(*flag),
            Self::Number(number) => [false, true].into_iter().find(|flag| *number == Number::Whole((*flag).into())),
            Self::Text(text) => {
                let text = unquoted(text)?;
                let text = trim(&text)?;
                let is_among = |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
                match is_among(TRUE_WORDS).then_some(true).or(is_among(FALSE_WORDS).then_some(false)) {
                    None => number_in(text)?.map_or(Self::Other, Self::Number).to_bool()?,
                    word => word,
                }
            }
            _ => None,
        })
    }

    pub fn to_number(&self) -> Result<Option<Number>, Fault> {
        match self {
            Self::Bool(flag) => Ok(Some(Number::Whole((*flag).into()))),
            Self::Number(number) => Ok(Some(*number)),
            Self::Text(text) => match trim(&unquoted(text)?)? {
                "true" => Ok(Some(Number::Whole(1))),
                "false" => Ok(Some(Number::Whole(0))),
                text => number_in(text),
            },
            _ => Ok(None),
        }
    }

    /// The list, map or null that a string holds as JSON.
    pub fn embedded_json(&self) -> Result<Option<Value>, Fault> {
        let Some(text) = self.possible_json()? else { return Ok(None) };
        budget::charge(text.len() / 2)?;
        match json::parse_within(text, MAX_VALUES) {
            (_, count) if count > MAX_VALUES => Err(budget::exhaust()),
            (None, _) if python_reads(text) => Err(Fault::Failed),
            (parsed, _) => Ok(parsed),
        }
    }

    /// The number of entries in the list or map that a string holds as JSON. Null has none.
    pub fn embedded_size(&self) -> Result<Option<usize>, Fault> {
        let Some(text) = self.possible_json()? else { return Ok(None) };
        budget::charge(text.len() / 256)?;
        let mut names = BTreeSet::new();
        let add_name = |name, _| {
            names.insert(json::string(name).ok_or(Fault::Failed)?);
            if names.len() > MAX_VALUES { Err(budget::exhaust()) } else { Ok(()) }
        };
        let size = match text.starts_with('{') {
            true => json::visit_fields(text, add_name).transpose()?.map(|()| names.len()),
            false => serde_json::from_str::<Option<Vec<IgnoredAny>>>(text).ok().map(|it| it.map_or(0, |it| it.len())),
        };
        if size.is_none() && (text.contains("NaN") || text.contains("Infinity")) {
            budget::charge(text.len() / 32)?;
            return if python_reads(text) { Err(Fault::Failed) } else { Ok(None) };
        }
        Ok(size)
    }

    /// The trimmed text of a string that starts and ends as a list, a map or null does.
    fn possible_json(&self) -> Result<Option<&'a str>, Fault> {
        let Self::Text(text) = self else { return Ok(None) };
        let text = trim(text)?;
        Ok((text == "null" || (text.starts_with(['[', '{']) && text.ends_with([']', '}']))).then_some(text))
    }
}

/// Python reads more than our parser does: NaN, huge numbers, lone surrogates and any depth.
fn python_reads(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(&text.replace("NaN", "0").replace("Infinity", "0")).is_ok()
}

fn trim(text: &str) -> Result<&str, Fault> {
    let trimmed = text.trim_matches(|c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}');
    budget::charge((text.len() - trimmed.len()) / 64)?;
    Ok(trimmed)
}

/// The text inside a JSON string literal, or else the text itself. FastMCP parses a prompt's argument as JSON before it
/// converts it.
fn unquoted(text: &str) -> Result<Cow<'_, str>, Fault> {
    let text = trim(text)?;
    if !text.starts_with('"') {
        return Ok(text.into());
    }
    budget::charge(text.len() / 64)?;
    Ok(serde_json::from_str(text).map_or(text.into(), Cow::Owned))
}

fn number_in(text: &str) -> Result<Option<Number>, Fault> {
    let could_belong = |c: char| c.is_ascii_alphanumeric() || c.is_numeric() || "+-._".contains(c);
    let scanned = text.find(|c| !could_belong(c));
    budget::charge(scanned.unwrap_or(text.len()) / 64)?;
    if scanned.is_some() {
        return Ok(None);
    }
    let mut digits = text.replace('_', "");
    digits.make_ascii_lowercase();
    // Python's `int` and `Decimal` take the digits of every script, whose values are not worked out here.
    if !digits.is_ascii() && Number::parse(&digits.replace(|c: char| !c.is_ascii(), "0")).is_some() {
        return Err(Fault::Failed);
    }
    let (sign, unsigned) = digits.strip_prefix('-').map_or((1, digits.trim_start_matches('+')), |rest| (-1, rest));
    let in_radix = [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find_map(|(prefix, radix)| {
        Some(Number::Whole(i128::from_str_radix(unsigned.strip_prefix(prefix)?, radix).ok()?.checked_mul(sign)?))
    });
    // Pydantic drops leading zeros first, and so reads "0-5" as -5.
    let without_zeros = || Number::parse(unsigned.trim_start_matches('0'));
    Ok(in_radix.or_else(|| Number::parse(&digits)).or_else(without_zeros))
}

/// An equality test in which the operands that come from arguments may be converted.
#[derive(Clone, Copy, Default)]
pub(super) struct Equality {
    pub converts_left: bool,
    pub converts_right: bool,
    /// Cedar has no null, so the nulls in a string's JSON are left out.
    pub drops_nulls: bool,
}

impl Equality {
    pub fn holds(self, left: &Operand<'_>, right: &Operand<'_>) -> Result<bool, Fault> {
        use Operand::{Bool, List, Map, Null, Number, Set, Text};
        Ok(match (left, right) {
            (Null, Null) => true,
            (Bool(left), Bool(right)) => left == right,
            (Number(left), Number(right)) => left == right,
            (Text(left), Text(right)) => left == right,
            (List(left), List(right)) => {
                left.len() == right.len() && all(left.iter().zip(right), |(left, right)| self.holds(left, right))?
            }
            (List(left) | Set(left), List(right) | Set(right)) => {
                self.contains_all(left, right)? && self.swapped().contains_all(right, left)?
            }
            (Map(left), Map(right)) => {
                left.keys().eq(right.keys())
                    && all(left.values().zip(right.values()), |(left, right)| self.holds(left, right))?
            }
            _ => {
                (self.converts_left && self.converted_equals(left, right)?)
                    || (self.converts_right && self.swapped().converted_equals(right, left)?)
            }
        })
    }

    pub fn contains(self, left: &[Operand<'_>], right: &Operand<'_>) -> Result<bool, Fault> {
        budget::charge(left.len().div_ceil(PAIRS_PER_STEP))?;
        any(left, |entry| self.holds(entry, right))
    }

    pub fn contains_all(self, left: &[Operand<'_>], right: &[Operand<'_>]) -> Result<bool, Fault> {
        all(right, |wanted| self.contains(left, wanted))
    }

    fn swapped(self) -> Self {
        Self { converts_left: self.converts_right, converts_right: self.converts_left, ..self }
    }

    /// Whether the argument, converted to the type of the other operand, equals it.
    fn converted_equals(self, argument: &Operand<'_>, other: &Operand<'_>) -> Result<bool, Fault> {
        use Operand::{Bool, List, Map, Null, Set, Text};
        Ok(match (argument, other) {
            (_, Bool(flag)) => argument.to_bool()? == Some(*flag),
            (_, Operand::Number(number)) => argument.to_number()? == Some(*number),
            (Bool(flag), Text(text)) => text.eq_ignore_ascii_case(if *flag { "true" } else { "false" }),
            // A number is written without padding, so 7 does not become "007".
            (Operand::Number(number), Text(text)) => {
                text.len() <= 64 && text.parse::<serde_json::Number>().is_ok() && Number::parse(text) == Some(*number)
            }
            (Text(text), Null) => trim(text)? == "null",
            (Text(_), List(_) | Set(_) | Map(_)) => match argument.embedded_json()? {
                Some(value) => self.holds(&Operand::of_json(&value, !self.drops_nulls), other)?,
                None => false,
            },
            _ => false,
        })
    }
}

/// [`Iterator::any`] for a test that can fail.
pub(super) fn any<T, E>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> Result<bool, E>) -> Result<bool, E> {
    items.into_iter().map(test).find(|result| !matches!(result, Ok(false))).unwrap_or(Ok(false))
}

fn all<T>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> Result<bool, Fault>) -> Result<bool, Fault> {
    Ok(!any(items, |item| test(item).map(|holds| !holds))?)
}
