//! Reads a caller's JSON as it was written.
//!
//! `serde_json::Value` gives an object whose first key is a certain private name another meaning, so a caller could
//! show a rule one value and the backend another. This reader knows no such key.

use std::{borrow::Cow, cell::Cell, fmt};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, value::RawValue};

/// How many values an array or an object counts for, because it takes that much more memory.
const CONTAINER_WEIGHT: usize = 4;

pub(crate) fn parse(text: &str) -> Option<Value> {
    parse_within(text, usize::MAX).0
}

/// The value, and how many values it holds. Reading stops as soon as that number is above `limit`.
pub(crate) fn parse_within(text: &str, limit: usize) -> (Option<Value>, usize) {
    let (mut reader, count) = (serde_json::Deserializer::from_str(text), Cell::new(0));
    let value = Plain { count: &count, limit }.deserialize(&mut reader).ok().filter(|_| reader.end().is_ok());
    (value, count.get())
}

/// The text of a JSON string. It is copied only if it has escapes.
pub(crate) fn string(raw: &RawValue) -> Option<Cow<'_, str>> {
    match raw.get().strip_prefix('"')?.strip_suffix('"')? {
        plain if !plain.contains('\\') => Some(plain.into()),
        _ => serde_json::from_str(raw.get()).ok().map(Cow::Owned),
    }
}

/// Gives each name and value of an object to `each`, without building either. Nothing if the text is no object.
pub(crate) fn visit_fields<'a, E>(
    text: &'a str,
    mut each: impl FnMut(&'a RawValue, &'a RawValue) -> Result<(), E>,
) -> Option<Result<(), E>> {
    let (mut reader, mut refusal) = (serde_json::Deserializer::from_str(text), None);
    let goes_on = |name, value| each(name, value).map_err(|error| refusal = Some(error)).is_ok();
    let read = reader.deserialize_map(Fields(goes_on)).and_then(|()| reader.end());
    refusal.map(Err).or(read.ok().map(Ok))
}

struct Fields<F>(F);

impl<'de, F: FnMut(&'de RawValue, &'de RawValue) -> bool> Visitor<'de> for Fields<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut access: A) -> Result<(), A::Error> {
        while let Some((name, value)) = access.next_entry()? {
            if !self.0(name, value) {
                return Err(Error::custom("stopped"));
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Plain<'a> {
    count: &'a Cell<usize>,
    limit: usize,
}

impl Plain<'_> {
    fn add<E: Error>(self, values: usize) -> Result<(), E> {
        self.count.set(self.count.get() + values);
        if self.count.get() <= self.limit { Ok(()) } else { Err(E::custom("too many values")) }
    }
}

impl<'de> DeserializeSeed<'de> for Plain<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.add(1)?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Plain<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        self.add(CONTAINER_WEIGHT - 1)?;
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self)? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        self.add(CONTAINER_WEIGHT - 1)?;
        let mut fields = Map::new();
        while let Some(key) = access.next_key()? {
            fields.insert(key, access.next_value_seed(self)?);
        }
        Ok(fields.into())
    }
}
