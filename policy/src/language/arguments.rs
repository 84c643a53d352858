//! A call's arguments, parsed one by one and only when a rule reads them, so that an odd one spoils no other rule.
//!
//! Go servers match keys without regard to case. Where they might read another value than a rule does, the rule has
//! no answer.

use std::{borrow::Cow, cell::Cell, collections::BTreeSet};

use serde_json::Value;

use super::{
    budget,
    coercion::Operand,
    folding::{fold, is_variant},
    formula::Fault,
    lazy_value::{Content, LazyValue, MAX_VALUES},
    reads::Reads,
};
use crate::json;

const MAX_ARGUMENTS: usize = 50_000;
/// For all the names together.
const MAX_NAME_BYTES: usize = 2 << 20;

pub(crate) struct GivenArguments<'a> {
    /// Sorted by folded name.
    arguments: Vec<Argument<'a>>,
    /// How many more values may be built.
    room: Cell<usize>,
}

pub(crate) struct Argument<'a> {
    pub name: Cow<'a, str>,
    folded: Cow<'a, str>,
    value: LazyValue<'a>,
}

/// Arguments, each with its value if more than its presence is read.
type Selection<'s, 'a> = Vec<(&'s Argument<'a>, Option<Content<'s>>)>;

impl<'a> GivenArguments<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Fault> {
        let (mut arguments, mut name_bytes) = (Vec::new(), 0);
        let visited = json::visit_fields(if text.trim() == "null" { "{}" } else { text }, |name, value| {
            name_bytes += name.get().len();
            if arguments.len() == MAX_ARGUMENTS || name_bytes > MAX_NAME_BYTES {
                return Err(Fault::Costly);
            }
            let name = json::string(name).ok_or(Fault::Failed)?;
            let folded = match &name {
                Cow::Borrowed(name) => fold(name),
                Cow::Owned(name) => fold(name).into_owned().into(),
            };
            arguments.push(Argument { name, folded, value: LazyValue::new(value) });
            Ok(())
        });
        visited.unwrap_or(Err(Fault::Failed))?;
        arguments.sort_unstable_by(|one, other| one.folded.cmp(&other.folded));
        Ok(Self { arguments, room: Cell::new(MAX_VALUES) })
    }

    /// The arguments that `reads` looks at.
    ///
    /// `possible_keys` holds the expression's other names and strings. Any may be a key in a value that is used whole.
    pub fn select(&self, reads: &Reads, possible_keys: &BTreeSet<String>) -> Result<Selection<'_, 'a>, Fault> {
        let mut chosen = Vec::new();
        for (key, under) in &reads.keys {
            let Some(argument) = self.get(key)? else { continue };
            let value = under.has_content().then(|| argument.value.read(under, &self.room)).transpose()?;
            if matches!(value, Some(Content::Json(value)) if is_ambiguous(value, under, possible_keys)) {
                return Err(Fault::Ambiguous);
            }
            chosen.push((argument, value));
        }
        if !reads.whole {
            return Ok(chosen);
        }
        drop(chosen);
        budget::charge(self.arguments.len())?;
        possible_keys.iter().try_for_each(|word| self.get(word).map(drop))?;
        let whole = self.spellings().map(|spellings| match spellings {
            [argument] => match argument.value.read(reads, &self.room)? {
                Content::Json(value) if has_ambiguous_key(value, possible_keys) => Err(Fault::Ambiguous),
                value => Ok((argument, Some(value))),
            },
            _ => Err(Fault::Ambiguous),
        });
        whole.collect()
    }

    /// Like [`select`](Self::select), but without its checks. An argument whose value cannot be read is still present.
    pub fn readable(&self, reads: &Reads) -> Selection<'_, 'a> {
        let arguments: Vec<_> = match reads.whole {
            true => self.arguments.iter().collect(),
            false => reads.keys.keys().filter_map(|key| self.get(key).ok()?).collect(),
        };
        let entries = arguments.into_iter().map(|argument| {
            let under = reads.at(&argument.name).filter(|under| under.has_content());
            (argument, under.and_then(|under| argument.value.read(under, &self.room).ok()))
        });
        entries.collect()
    }

    fn get(&self, key: &str) -> Result<Option<&Argument<'a>>, Fault> {
        let folded = fold(key);
        let (_, rest) = self.arguments.split_at(self.arguments.partition_point(|it| it.folded < folded));
        let mut spellings = rest.iter().take_while(|it| it.folded == folded);
        match (spellings.next(), spellings.next()) {
            (None, _) => Ok(None),
            (Some(only), None) if only.name == key => Ok(Some(only)),
            _ => Err(Fault::Ambiguous),
        }
    }

    /// The arguments in runs whose names differ only in case.
    fn spellings(&self) -> impl Iterator<Item = &[Argument<'a>]> {
        self.arguments.chunk_by(|one, other| one.folded == other.folded)
    }

    /// Whether the argument is a string that a server may parse into a list, a map or null.
    pub fn holds_json(&self, name: &str) -> Result<bool, Fault> {
        let Some(argument) = self.get(name)?.filter(|it| it.text().starts_with('"')) else { return Ok(false) };
        let Content::Text(text) = argument.value.read(&Reads::default(), &self.room)? else { return Ok(false) };
        Ok(Operand::Text(&text).embedded_json()?.is_some())
    }

    /// Whether two arguments differ only in case.
    pub fn has_case_variants(&self) -> bool {
        self.spellings().any(|spellings| spellings.len() > 1)
    }
}

impl Argument<'_> {
    fn text(&self) -> &str {
        self.value.text.get()
    }

    pub fn size(&self) -> usize {
        self.text().len()
    }

    pub fn is_null(&self) -> bool {
        self.text() == "null"
    }

    /// False for an array, an object or null.
    pub fn is_scalar(&self) -> bool {
        !self.text().starts_with(['[', '{', 'n'])
    }
}

fn is_ambiguous(value: &Value, reads: &Reads, possible_keys: &BTreeSet<String>) -> bool {
    let named = |(key, under): (&String, &Reads)| {
        value.as_object().is_some_and(|fields| fields.keys().any(|name| is_variant(name, key)))
            || value.get(key).is_some_and(|inner| is_ambiguous(inner, under, possible_keys))
    };
    reads.keys.iter().any(named) || (reads.whole && has_ambiguous_key(value, possible_keys))
}

fn has_ambiguous_key(value: &Value, possible_keys: &BTreeSet<String>) -> bool {
    match value {
        Value::Array(items) => items.iter().any(|item| has_ambiguous_key(item, possible_keys)),
        Value::Object(fields) => {
            let mut seen = BTreeSet::new();
            // Once the budget is spent the expression fails anyway, so the answer does not matter.
            budget::charge(fields.len().saturating_mul(possible_keys.len()) / 4).is_err()
                || fields.iter().any(|(name, inner)| {
                    !seen.insert(fold(name))
                        || possible_keys.iter().any(|word| is_variant(name, word))
                        || has_ambiguous_key(inner, possible_keys)
                })
        }
        _ => false,
    }
}
