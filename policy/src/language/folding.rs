//! Case folding of keys. Go servers match the keys of a JSON object without regard to case.

use std::borrow::Cow;

/// Whether two keys differ, but only in case.
pub(super) fn is_variant(one: &str, other: &str) -> bool {
    one != other && one.chars().map(fold_char).eq(other.chars().map(fold_char))
}

pub(super) fn fold(text: &str) -> Cow<'_, str> {
    if text.chars().all(|c| fold_char(c) == c) { text.into() } else { text.chars().map(fold_char).collect() }
}

/// Unicode simple case folding, under which `ſ` is `s` and the Kelvin sign is `k`.
fn fold_char(c: char) -> char {
    if c.is_ascii() {
        return c.to_ascii_lowercase();
    }
    let mut upper = c.to_uppercase();
    let upper = if upper.len() == 1 { upper.next().unwrap_or(c) } else { c };
    upper.to_lowercase().next().unwrap_or(upper)
}
