//! Evaluates a condition once for each way in which its values can be read.
//!
//! `"true" == true` is false as written, and true for a server that converts the string. A comparison that has two
//! answers asks [`is_lenient_at`] which one to give, and [`judge`] repeats the evaluation until every combination of
//! answers has been tried. A call without such a comparison is evaluated once.
//!
//! The state is thread-local because CEL's functions are plain function pointers.

use std::cell::RefCell;

use super::formula::{Fault, Truth};
use crate::config::Effect;

const MAX_READINGS: usize = 64;

thread_local! {
    /// The comparisons with two answers, in the order in which they were met, and whether each is lenient now.
    static CHOICES: RefCell<Vec<(u64, bool)>> = const { RefCell::new(Vec::new()) };
}

/// The first result that makes a deny hold or an allow fail, or else the result as written.
pub(super) fn judge<T>(effect: Effect, mut evaluate: impl FnMut() -> (Truth, T)) -> (Truth, T) {
    let refuses = |truth: Truth| if effect == Effect::Deny { !truth.no } else { !truth.yes };
    CHOICES.with_borrow_mut(Vec::clear);
    let as_written = evaluate();
    if refuses(as_written.0) {
        return as_written;
    }
    for _ in 0..MAX_READINGS {
        if !CHOICES.with_borrow_mut(advance) {
            return as_written;
        }
        let other = evaluate();
        if refuses(other.0) {
            return other;
        }
    }
    (Fault::Costly.into(), as_written.1)
}

/// Moves to the next combination, depth first. False if there is none.
fn advance(choices: &mut Vec<(u64, bool)>) -> bool {
    while let Some((site, lenient)) = choices.pop() {
        if !lenient {
            choices.push((site, true));
            return true;
        }
    }
    false
}

/// Whether a comparison that has two answers gives the lenient one. `site` identifies it within its condition.
pub(super) fn is_lenient_at(site: u64) -> bool {
    CHOICES.with_borrow_mut(|choices| {
        let known = choices.iter().find(|(known, _)| *known == site).map(|(_, lenient)| *lenient);
        known.unwrap_or_else(|| {
            choices.push((site, false));
            false
        })
    })
}

/// False while the condition is evaluated as written.
pub(super) fn is_lenient() -> bool {
    CHOICES.with_borrow(|choices| choices.iter().any(|(_, lenient)| *lenient))
}
