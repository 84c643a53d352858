//! The parts of a tree of values that an expression may look at, as far as its text tells.

use std::collections::BTreeMap;

/// A node with no keys that is not `whole` is only tested for presence.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Reads {
    /// The value itself is used, so anything under it may be read.
    pub whole: bool,
    pub keys: BTreeMap<String, Reads>,
}

static EVERYTHING: Reads = Reads { whole: true, keys: BTreeMap::new() };

impl Reads {
    pub fn add(&mut self, path: &[impl AsRef<str>], whole: bool) {
        let node = path.iter().fold(self, |node, key| node.keys.entry(key.as_ref().to_owned()).or_default());
        node.whole |= whole;
    }

    /// What is read under a key, if the key is looked at.
    pub fn at(&self, key: &str) -> Option<&Self> {
        if self.whole { Some(&EVERYTHING) } else { self.keys.get(key) }
    }

    /// Whether more than presence is looked at.
    pub fn has_content(&self) -> bool {
        self.whole || !self.keys.is_empty()
    }
}
