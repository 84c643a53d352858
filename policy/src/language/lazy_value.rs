//! The value of one argument, built on first use and within a limit on memory.
//!
//! A parsed value takes about a hundred times the memory of its shortest text. If an argument has too many values, only
//! the parts that a condition reads are built.

use std::{
    borrow::Cow,
    cell::{Cell, OnceCell},
};

use serde_json::{Map, Value, value::RawValue};

use super::{budget, folding::is_variant, formula::Fault, reads::Reads};
use crate::json;

/// The most values that are built from the arguments of one call.
pub(super) const MAX_VALUES: usize = 100_000;
const BYTES_PER_STEP: usize = 256;

pub(crate) enum Content<'a> {
    /// A string, which may be megabytes long and is therefore not kept.
    Text(Cow<'a, str>),
    Json(&'a Value),
}

pub(super) struct LazyValue<'a> {
    pub text: &'a RawValue,
    built: OnceCell<Box<Built>>,
}

/// The whole value, followed by the parts that were built because it is too large.
struct Built {
    reads: Reads,
    value: Result<Value, Fault>,
    count: usize,
    next: OnceCell<Box<Built>>,
}

impl<'a> LazyValue<'a> {
    pub fn new(text: &'a RawValue) -> Self {
        Self { text, built: OnceCell::new() }
    }

    /// At least the parts that `reads` looks at. `room` holds how many more values may be built for this call.
    pub fn read(&self, reads: &Reads, room: &Cell<usize>) -> Result<Content<'_>, Fault> {
        budget::charge(self.text.get().len() / BYTES_PER_STEP)?;
        if self.text.get().starts_with('"') {
            return json::string(self.text).map(Content::Text).ok_or(Fault::Failed);
        }
        let mut built = self.built.get_or_init(|| Built::new(&Reads::default(), room, |left| whole(self.text, left)));
        if matches!(built.value, Err(Fault::Costly)) && !reads.whole {
            while built.reads != *reads {
                built = built.next.get_or_init(|| Built::new(reads, room, |left| part(self.text, reads, left)));
            }
        }
        let value = built.value.as_ref().map_err(|fault| *fault)?;
        budget::charge(built.count.saturating_sub(1))?;
        Ok(Content::Json(value))
    }
}

impl Built {
    fn new(reads: &Reads, room: &Cell<usize>, build: impl FnOnce(&mut usize) -> Result<Value, Fault>) -> Box<Self> {
        let mut left = room.get();
        let value = build(&mut left);
        let count = if value.is_ok() { room.replace(left) - left } else { 0 };
        Box::new(Self { reads: reads.clone(), value, count, next: OnceCell::new() })
    }
}

fn whole(text: &RawValue, left: &mut usize) -> Result<Value, Fault> {
    // A lone scalar always fits, so that a large argument spoils no rule on a small one.
    if !text.get().starts_with(['[', '{']) {
        return json::parse(text.get()).ok_or(Fault::Failed);
    }
    let (value, count) = json::parse_within(text.get(), *left);
    *left = left.checked_sub(count).ok_or(Fault::Costly)?;
    value.ok_or(Fault::Failed)
}

/// The value without what `reads` does not look at. A key in another case stays, so that it can be refused.
fn part(text: &RawValue, reads: &Reads, left: &mut usize) -> Result<Value, Fault> {
    if reads.whole || !text.get().starts_with(['[', '{']) {
        let before = *left;
        return whole(text, left).or_else(|fault| budget::charge(before.min(text.get().len() / 2)).and(Err(fault)));
    }
    if text.get().starts_with('[') {
        return Ok(Value::Array(Vec::new()));
    }
    budget::charge(text.get().len() / BYTES_PER_STEP)?;
    let mut fields = Map::new();
    let visited = json::visit_fields(text.get(), |name, text| {
        let name = json::string(name).ok_or(Fault::Failed)?;
        let value = match reads.keys.get(&*name) {
            Some(under) => part(text, under, left)?,
            None if reads.keys.keys().any(|key| is_variant(&name, key)) => Value::Null,
            None => return Ok(()),
        };
        *left = left.checked_sub(1).ok_or(Fault::Costly)?;
        fields.insert(name.into_owned(), value);
        Ok(())
    });
    visited.unwrap_or(Err(Fault::Failed)).map(|()| fields.into())
}
