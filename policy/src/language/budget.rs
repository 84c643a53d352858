//! Bounds the work of evaluation. It counts steps, not time, so a request gets the same answer on every replica.
//!
//! A step is about one operation, or 64 bytes scanned. The meter is thread-local because CEL's functions are plain
//! function pointers.

use std::cell::Cell;

use super::formula::{Fault, Truth};

const PER_EXPRESSION: u64 = 100_000;
const PER_DECISION: u64 = 1_000_000;
/// The most that large arguments add to an expression's share.
const FOR_ARGUMENTS: u64 = 800_000;

#[derive(Clone, Copy)]
struct Meter {
    spent: u64,
    share: u64,
    /// What is left of the decision's budget.
    ceiling: u64,
}

impl Meter {
    fn holds(self) -> bool {
        self.spent <= self.share.min(self.ceiling)
    }
}

thread_local! {
    static METER: Cell<Meter> = const { Cell::new(Meter { spent: 0, share: 0, ceiling: 0 }) };
}

/// The steps left to one decision.
#[derive(Debug)]
pub(crate) struct Budget(Cell<u64>);

impl Budget {
    pub fn new() -> Self {
        Self(Cell::new(PER_DECISION))
    }

    /// Evaluates one expression. Each has a share of its own, so one that runs away spoils no other.
    pub fn meter(&self, evaluate: impl FnOnce() -> Truth) -> Truth {
        METER.set(Meter { spent: 0, share: PER_EXPRESSION, ceiling: self.0.get() });
        let truth = evaluate();
        let meter = METER.get();
        let spent = if meter.holds() { meter.spent } else { meter.spent.min(PER_EXPRESSION) };
        self.0.set(meter.ceiling.saturating_sub(spent));
        if meter.holds() { truth } else { Fault::Costly.into() }
    }
}

/// Pays for work before it is done. After one refusal, the expression is refused everything.
pub(crate) fn charge(steps: usize) -> Result<(), Fault> {
    let mut meter = METER.get();
    meter.spent = meter.spent.saturating_add(steps as u64);
    METER.set(meter);
    if meter.holds() { Ok(()) } else { Err(Fault::Costly) }
}

/// Lets the running expression make a few passes over arguments of this size.
pub(crate) fn allow_for_arguments(bytes: usize) {
    let meter = METER.get();
    if meter.holds() {
        METER.set(Meter { share: PER_EXPRESSION + (bytes as u64).saturating_mul(8).min(FOR_ARGUMENTS), ..meter });
    }
}
