//! The `!`, `&&`, `||` and conditionals of a condition, evaluated even when some of its inputs are not known.
//!
//! CEL and Cedar evaluate the leaves. They are combined here because a leaf may have no single value: in a list its
//! arguments are unknown, and a token may only point to its groups.

use crate::Reason;

/// Why a condition has no value. Of several, the later one is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    Failed,
    /// It reads groups, roles or a claim that cannot be determined.
    Withheld,
    Costly,
    Ambiguous,
}

impl Fault {
    pub fn reason(self) -> Reason {
        match self {
            Self::Failed => Reason::EvaluationError,
            Self::Withheld => Reason::GroupsUndetermined,
            Self::Costly => Reason::TooCostly,
            Self::Ambiguous => Reason::AmbiguousArguments,
        }
    }
}

/// The values that a condition could have over all possible arguments. With given arguments it has exactly one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Truth {
    pub yes: bool,
    pub no: bool,
    pub fault: Option<Fault>,
}

impl Truth {
    /// The value of a leaf that reads unknown arguments.
    pub const ANY: Self = Self { yes: true, no: true, fault: Some(Fault::Failed) };

    fn not(self) -> Self {
        Self { yes: self.no, no: self.yes, ..self }
    }

    fn either(self, other: Self) -> Self {
        Self { yes: self.yes | other.yes, no: self.no | other.no, fault: self.fault.max(other.fault) }
    }

    pub fn and(self, errors: Errors, right: impl FnOnce() -> Self) -> Self {
        let stops = errors == Errors::Stop && self.fault == Some(Fault::Failed);
        if !self.yes && (stops || self.fault.is_none()) {
            return self;
        }
        let right = right();
        let own = self.fault.filter(|_| stops || right.yes || right.fault.is_some());
        Self { yes: self.yes && right.yes, no: self.no || right.no, fault: own.max(right.fault) }
    }
}

impl From<bool> for Truth {
    fn from(value: bool) -> Self {
        Self { yes: value, no: !value, fault: None }
    }
}

impl From<Fault> for Truth {
    fn from(fault: Fault) -> Self {
        Self { yes: false, no: false, fault: Some(fault) }
    }
}

/// What `&&` and `||` do with an error on their left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Errors {
    /// CEL: the right side may still decide.
    Yield,
    /// Cedar: it is the result.
    Stop,
}

#[derive(Debug)]
pub(crate) enum Formula<L> {
    Leaf(L),
    Not(Box<Self>),
    And(Box<Self>, Box<Self>),
    Or(Box<Self>, Box<Self>),
    If(Box<Self>, Box<Self>, Box<Self>),
}

impl<L> Formula<L> {
    /// `leaf` is also told whether the leaf stands under an odd number of negations.
    pub fn evaluate(&self, errors: Errors, leaf: &impl Fn(&L, bool) -> Truth) -> Truth {
        self.walk(errors, false, leaf)
    }

    fn walk(&self, errors: Errors, negated: bool, leaf: &impl Fn(&L, bool) -> Truth) -> Truth {
        let walk = |formula: &Self| formula.walk(errors, negated, leaf);
        match self {
            Self::Leaf(value) => leaf(value, negated),
            Self::Not(inner) => inner.walk(errors, !negated, leaf).not(),
            Self::And(left, right) => walk(left).and(errors, || walk(right)),
            Self::Or(left, right) => walk(left).not().and(errors, || walk(right).not()).not(),
            Self::If(condition, then, otherwise) => {
                let Truth { yes, no, fault } = walk(condition);
                let taken = [(yes, then), (no, otherwise)].into_iter().filter(|(taken, _)| *taken);
                taken.map(|(_, branch)| walk(branch)).fold(Truth { yes: false, no: false, fault }, Truth::either)
            }
        }
    }

    pub fn has_negation(&self) -> bool {
        match self {
            Self::Leaf(_) => false,
            Self::Not(_) => true,
            Self::And(left, right) | Self::Or(left, right) => left.has_negation() || right.has_negation(),
            Self::If(condition, then, otherwise) => [condition, then, otherwise].iter().any(|it| it.has_negation()),
        }
    }

    pub fn leaves(&self) -> Vec<&L> {
        let (mut leaves, mut pending) = (Vec::new(), vec![self]);
        while let Some(formula) = pending.pop() {
            match formula {
                Self::Leaf(leaf) => leaves.push(leaf),
                Self::Not(inner) => pending.push(inner),
                Self::And(left, right) | Self::Or(left, right) => pending.extend([&**right, left]),
                Self::If(condition, then, otherwise) => pending.extend([&**otherwise, then, condition]),
            }
        }
        leaves
    }
}
