//! Bounds the work of evaluation. It counts steps, not time, so a request gets the same answer on every replica.
//!
//! A step is about one operation, or 64 bytes scanned. The meter is thread-local because CEL's functions are plain
//! function pointers.

use std::cell::Cell;

use super::formula::{Fault, Truth};

const PER_EXPRESSION: u64 = 100_000;
/// For the expressions that read arguments, and as much again for those that do not.
const PER_DECISION: u64 = 1_000_000;
/// The most that large arguments add to an expression's share.
const FOR_ARGUMENTS: u64 = 800_000;
/// An expression's first steps come out of a reserve, so a cheap one runs whatever costly ones have spent.
const FIRST_STEPS: u64 = 1_000;
const RESERVE: u64 = 1_000_000;

/// The steps left to a decision.
#[derive(Clone, Copy, Debug)]
struct Pools {
    reserve: u64,
    plain: u64,
    arguments: u64,
}

#[derive(Clone, Copy)]
struct Meter {
    spent: u64,
    share: u64,
    reads_arguments: bool,
    left: Pools,
}

impl Meter {
    fn holds(self) -> bool {
        let pool = if self.reads_arguments { self.left.arguments } else { self.left.plain };
        self.spent <= self.share.min(self.left.reserve.min(FIRST_STEPS) + pool)
    }

    /// What is left once the expression is paid for.
    fn settle(self) -> Pools {
        let spent = if self.holds() { self.spent } else { self.spent.min(PER_EXPRESSION) };
        let (first, mut left) = (spent.min(FIRST_STEPS).min(self.left.reserve), self.left);
        left.reserve -= first;
        let pool = if self.reads_arguments { &mut left.arguments } else { &mut left.plain };
        *pool = pool.saturating_sub(spent - first);
        left
    }
}

thread_local! {
    static METER: Cell<Meter> = const {
        Cell::new(Meter { spent: 0, share: 0, reads_arguments: false, left: Pools { reserve: 0, plain: 0, arguments: 0 } })
    };
}

/// The steps left to one decision.
#[derive(Debug)]
pub(crate) struct Budget(Cell<Pools>);

impl Budget {
    pub fn new() -> Self {
        Self(Cell::new(Pools { reserve: RESERVE, plain: PER_DECISION, arguments: PER_DECISION }))
    }

    /// Evaluates one expression. Each has a share of its own, so one that runs away spoils no other.
    pub fn meter(&self, evaluate: impl FnOnce() -> Truth) -> Truth {
        METER.set(Meter { spent: 0, share: PER_EXPRESSION, reads_arguments: false, left: self.0.get() });
        let truth = evaluate();
        let meter = METER.get();
        self.0.set(meter.settle());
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

/// Fails the running expression as too costly, whatever becomes of the returned fault.
pub(crate) fn exhaust() -> Fault {
    METER.set(Meter { spent: u64::MAX, ..METER.get() });
    Fault::Costly
}

/// Lets the running expression make a few passes over arguments of this size.
pub(crate) fn allow_for_arguments(bytes: usize) {
    let meter = METER.get();
    if meter.holds() {
        let share = PER_EXPRESSION + (bytes as u64).saturating_mul(8).min(FOR_ARGUMENTS);
        METER.set(Meter { share, reads_arguments: true, ..meter });
    }
}
