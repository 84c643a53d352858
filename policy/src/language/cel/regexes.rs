//! Regular expressions, compiled within limits on memory and work.

use std::{any::Any, cell::Cell, sync::Arc};

use cel::{
    ExecutionError,
    common::{
        types::{self, CelString, Type},
        value::{StaticVal, Val},
    },
};
use regex::{Regex, RegexBuilder};

use super::budget;

/// The most memory that a regular expression compiles to, and its rate, in three classes.
const REGEX_CLASSES: [(usize, usize); 3] = [(8 << 10, 16), (128 << 10, 64), (2 << 20, 1024)];
const REGEX_BYTES_PER_PART: usize = 16 << 20;
/// For a pattern that is only known at run time.
const REGEX_BYTES_PER_CALL: usize = 512 << 10;
const BYTES_PER_FOLDED_CLASS: usize = 32 << 10;
const BYTES_COMPILED_PER_STEP: usize = 6;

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

#[derive(Clone, Debug)]
pub(super) struct CompiledRegex {
    pub regex: Arc<Regex>,
    pub rate: usize,
}

impl CompiledRegex {
    pub fn literal(source: &str, left: &RegexAllowance) -> Result<Self, String> {
        Self::new(source, &REGEX_CLASSES, |bytes| left.take(bytes))
    }

    /// Compiles at the expense of the running expression.
    pub fn at_run_time(source: &str) -> Result<Self, String> {
        let left = RegexAllowance(REGEX_BYTES_PER_CALL.into());
        Self::new(source, REGEX_CLASSES.split_at(2).0, |bytes| {
            let steps = (bytes / BYTES_COMPILED_PER_STEP).saturating_add(source.len().saturating_mul(64));
            budget::charge(steps).map_err(|_| "past its limit").and_then(|()| left.take(bytes))
        })
    }

    fn new(
        source: &str,
        classes: &[(usize, usize)],
        pay: impl Fn(usize) -> Result<(), &'static str>,
    ) -> Result<Self, String> {
        // Folding the case of a large class is slow, however small the result.
        let mut flags = source.split("(?").skip(1).flat_map(|rest| rest.chars().take_while(char::is_ascii_alphabetic));
        let folds = flags.any(|flag| flag == 'i');
        let folding = if folds { source.matches(['[', '\\']).count() * BYTES_PER_FOLDED_CLASS } else { 0 };
        for &(bytes, rate) in classes {
            pay(bytes + folding)?;
            match RegexBuilder::new(&with_ascii_classes(source)).size_limit(bytes).dfa_size_limit(4 * bytes).build() {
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

/// CEL's `matches`, at the expense of the running expression. The pattern is a string, or is compiled already.
pub(super) fn is_match(subject: &dyn Val, pattern: &dyn Val) -> Result<bool, ExecutionError> {
    let failed = |message: &str| ExecutionError::function_error("matches", message);
    let subject = subject.downcast_ref::<CelString>().ok_or_else(|| failed("it takes strings"))?.inner();
    let regex = match (pattern.downcast_ref::<CompiledRegex>(), pattern.downcast_ref::<CelString>()) {
        (Some(regex), _) => regex.clone(),
        (None, Some(source)) => CompiledRegex::at_run_time(source.inner()).map_err(|error| failed(&error))?,
        (None, None) => return Err(failed("it takes strings")),
    };
    budget::charge(subject.len().saturating_mul(regex.rate) / 64).map_err(|_| failed("past its limit"))?;
    Ok(regex.regex.is_match(subject))
}

/// CEL's syntax is RE2's, where `\w`, `\d`, `\s` and `\b` know only ASCII. A class may stand inside another.
fn with_ascii_classes(source: &str) -> String {
    let (mut ascii, mut rest) = (String::new(), source.chars());
    while let Some(next) = rest.next() {
        match (next == '\\').then(|| rest.next()).flatten() {
            Some('w') => ascii += "[0-9A-Za-z_]",
            Some('W') => ascii += "[^0-9A-Za-z_]",
            Some('d') => ascii += "[0-9]",
            Some('D') => ascii += "[^0-9]",
            Some('s') => ascii += r"[\t\n\f\r\x20]",
            Some('S') => ascii += r"[^\t\n\f\r\x20]",
            Some('b') if !rest.as_str().starts_with('{') => ascii += r"(?-u:\b)",
            Some('B') => ascii += r"(?-u:\B)",
            escaped => ascii.extend([next].into_iter().chain(escaped)),
        }
    }
    ascii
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
