//! Changes to parts of a JSON text.

use std::{borrow::Cow, ops::Range};

use super::Object;

/// Replacements in a JSON text, to be applied together. Each part must be a slice of that text, and parts must not
/// overlap.
pub struct Edits<'a> {
    text: &'a str,
    changes: Vec<(Range<usize>, Cow<'a, str>)>,
}

impl<'a> Edits<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, changes: Vec::new() }
    }

    pub fn replace(&mut self, part: &str, with: impl Into<Cow<'a, str>>) {
        let with = with.into();
        if part != with {
            let start = self.offset(part);
            self.changes.push((start..start.saturating_add(part.len()), with));
        }
    }

    /// Gives keys these values, adding those that the object lacks.
    pub fn set(&mut self, object: &Object<'_>, members: &[(&str, &'a str)]) {
        let mut added = Vec::new();
        for &(name, value) in members {
            for (_, old) in object.members.iter().filter(|(key, _)| key == name) {
                self.replace(old, value);
            }
            if !object.has(name) {
                added.push(format!("\"{name}\":{value}"));
            }
        }
        if !added.is_empty() && !object.text.is_empty() {
            let end = self.offset(object.text).saturating_add(object.text.len() - 1);
            let separator = if object.members.is_empty() { "" } else { "," };
            self.changes.push((end..end, format!("{separator}{}", added.join(",")).into()));
        }
    }

    /// Writes an object again without a key.
    pub fn remove(&mut self, object: &Object<'_>, name: &str) {
        if object.has(name) {
            let kept = object.members.iter().filter(|(key, _)| key != name);
            let kept: Vec<_> = kept.map(|(key, value)| format!("{}:{value}", super::quote(key))).collect();
            self.replace(object.text, format!("{{{}}}", kept.join(",")));
        }
    }

    /// The edited text, unless nothing changed.
    pub fn apply(mut self) -> Option<String> {
        if self.changes.is_empty() {
            return None;
        }
        self.changes.sort_by_key(|(range, _)| range.start);
        let added: usize = self.changes.iter().map(|(_, with)| with.len()).sum();
        let removed: usize = self.changes.iter().map(|(range, _)| range.len()).sum();
        let mut edited = String::with_capacity((self.text.len() + added).saturating_sub(removed));
        let mut at = 0;
        for (range, with) in &self.changes {
            debug_assert!(at <= range.start && range.end <= self.text.len(), "an edit is out of place");
            edited.push_str(self.text.get(at..range.start).unwrap_or_default());
            edited.push_str(with);
            at = range.end;
        }
        edited.push_str(self.text.get(at..).unwrap_or_default());
        Some(edited)
    }

    fn offset(&self, part: &str) -> usize {
        part.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr())
    }
}
