//! Corrects the library's `duration` and `timestamp` where they depart from the CEL specification.

use std::mem;

use cel::{
    ExecutionError, IdedExpr,
    common::{
        ast::{CallExpr, Expr},
        types::CelString,
        value::CowVal,
    },
};

const HOUR: u128 = 3_600_000_000_000;
const UNITS: [(&str, u128); 8] = [
    ("h", HOUR),
    ("m", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1_000),
    ("\u{b5}s", 1_000),
    ("\u{3bc}s", 1_000),
    ("ns", 1),
];

pub(super) fn correct(call: &mut CallExpr) {
    let functions: &[&str] = match call.func_name.as_str() {
        "duration" => &["@duration_text"],
        // The library keeps the offset that was written, and `getHours()` would use it. Its `string` gives UTC.
        "timestamp" => &["timestamp", "string"],
        _ => return,
    };
    let [operand] = call.args.as_mut_slice() else { return };
    for function in functions {
        let args = vec![mem::take(operand)];
        let expr = Expr::Call(CallExpr { func_name: (*function).into(), target: None, args });
        *operand = IdedExpr { id: 0, expr };
    }
}

/// Checks the text of a duration, and writes it in whole numbers. The library ignores whatever follows the last unit
/// that it knows, so `6months` would be six minutes, and it rounds fractions.
pub(super) fn duration_text<'b, 'v>(mut args: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let value = args.pop().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    let Some(text) = value.downcast_ref::<CelString>().map(CelString::inner) else { return Ok(value) };
    let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let invalid = || ExecutionError::function_error("duration", "it takes numbers with units h, m, s, ms, us or ns");
    let total = nanoseconds(unsigned).ok_or_else(invalid)?;
    let exact = format!("{}{}h{}ns", sign.trim_start_matches('+'), total / HOUR, total % HOUR);
    Ok(CowVal::owned(CelString::from(exact)))
}

/// The syntax is that of Go's `time.ParseDuration`, which CEL uses.
fn nanoseconds(mut text: &str) -> Option<u128> {
    if text == "0" {
        return Some(0);
    }
    let in_number = |c: char| c.is_ascii_digit() || c == '.';
    let mut total = 0_u128;
    loop {
        let (number, rest) = text.split_at(text.find(|c| !in_number(c))?);
        let (unit, rest) = rest.split_at(rest.find(in_number).unwrap_or(rest.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit)?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let fraction = Some(fraction.get(..18).unwrap_or(fraction)).filter(|_| !fraction.contains('.'))?;
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        total = total.checked_add(digits.checked_mul(*scale)? / 10_u128.pow(fraction.len() as u32))?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}
