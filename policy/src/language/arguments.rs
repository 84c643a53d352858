//! A call's arguments, parsed one by one and only when a rule reads them, so that an odd one spoils no other rule.
//!
//! Go servers match keys without regard to case. Where they might read another value than a rule does, the rule has
//! no answer.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, BTreeSet},
};

use serde_json::{Value, value::RawValue};

use super::{budget, coercion::Operand, formula::Fault, reads::Reads};
use crate::json;

/// Keyed by [`fold`]ed name.
#[derive(Debug)]
pub(crate) struct GivenArguments<'a>(BTreeMap<String, Vec<Argument<'a>>>);

#[derive(Debug)]
pub(crate) struct Argument<'a> {
    pub name: String,
    text: &'a RawValue,
    value: OnceCell<Option<Value>>,
}

impl<'a> GivenArguments<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut folded: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (name, text) in serde_json::from_str::<Option<BTreeMap<String, &RawValue>>>(text).ok()?.unwrap_or_default()
        {
            folded.entry(fold(&name)).or_default().push(Argument { name, text, value: OnceCell::new() });
        }
        Some(Self(folded))
    }

    /// The arguments that `reads` looks at, each with its value if more than its presence is read.
    ///
    /// `possible_keys` holds the expression's other names and strings. Any may be a key in a value that is used whole.
    pub fn select(
        &self,
        reads: &Reads,
        possible_keys: &BTreeSet<String>,
    ) -> Result<Vec<(&Argument<'a>, Option<&Value>)>, Fault> {
        let mut chosen = Vec::new();
        for (key, under) in &reads.keys {
            let Some(argument) = self.get(key)? else { continue };
            let value = under.has_content().then(|| argument.value()).transpose()?;
            if value.is_some_and(|value| is_ambiguous(value, under, possible_keys)) {
                return Err(Fault::Ambiguous);
            }
            chosen.push((argument, value));
        }
        if !reads.whole {
            return Ok(chosen);
        }
        budget::charge(self.0.len())?;
        possible_keys.iter().try_for_each(|word| self.get(word).map(drop))?;
        let whole = self.0.values().map(|spellings| match spellings.as_slice() {
            [argument] => match argument.value()? {
                value if has_ambiguous_key(value, possible_keys) => Err(Fault::Ambiguous),
                value => Ok((argument, Some(value))),
            },
            _ => Err(Fault::Ambiguous),
        });
        whole.collect()
    }

    /// Like [`select`](Self::select), but without its checks. An argument whose value cannot be read is still present.
    pub fn readable(&self, reads: &Reads) -> Vec<(&Argument<'a>, Option<&Value>)> {
        let arguments: Vec<_> = match reads.whole {
            true => self.0.values().flatten().collect(),
            false => reads.keys.keys().filter_map(|key| self.get(key).ok()?).collect(),
        };
        let entries = arguments.into_iter().map(|argument| {
            let is_read = reads.at(&argument.name).is_some_and(Reads::has_content);
            (argument, is_read.then(|| argument.value().ok()).flatten())
        });
        entries.collect()
    }

    fn get(&self, key: &str) -> Result<Option<&Argument<'a>>, Fault> {
        match self.0.get(&fold(key)).map(Vec::as_slice) {
            None => Ok(None),
            Some([only]) if only.name == key => Ok(Some(only)),
            Some(_) => Err(Fault::Ambiguous),
        }
    }

    /// Whether the argument is a string that a server may parse into a list, a map or null.
    pub fn holds_json(&self, name: &str) -> Result<bool, Fault> {
        let Some(argument) = self.get(name)?.filter(|it| it.text.get().starts_with('"')) else { return Ok(false) };
        Ok(Operand::Text(argument.value()?.as_str().unwrap_or_default()).embedded_json()?.is_some())
    }

    /// Whether two arguments differ only in case.
    pub fn has_case_variants(&self) -> bool {
        self.0.values().any(|spellings| spellings.len() > 1)
    }
}

impl Argument<'_> {
    pub fn size(&self) -> usize {
        self.text.get().len()
    }

    pub fn is_null(&self) -> bool {
        self.text.get() == "null"
    }

    /// False for an array, an object or null.
    pub fn is_scalar(&self) -> bool {
        !self.text.get().starts_with(['[', '{', 'n'])
    }

    fn value(&self) -> Result<&Value, Fault> {
        let text = self.text.get();
        budget::charge(text.len() / if self.is_scalar() { 256 } else { 2 })?;
        self.value.get_or_init(|| json::parse(text)).as_ref().ok_or(Fault::Failed)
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

fn is_variant(one: &str, other: &str) -> bool {
    one != other && one.chars().map(fold_char).eq(other.chars().map(fold_char))
}

fn fold(text: &str) -> String {
    text.chars().map(fold_char).collect()
}

/// Unicode simple case folding, under which `ſ` is `s` and the Kelvin sign is `k`.
fn fold_char(c: char) -> char {
    let mut upper = c.to_uppercase();
    let upper = if upper.len() == 1 { upper.next().unwrap_or(c) } else { c };
    upper.to_lowercase().next().unwrap_or(upper)
}
