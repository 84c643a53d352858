//! Finds the few rules that could match, so that a decision costs the same with ten rules or ten thousand.
//!
//! Each rule is filed under its subjects or under the literal ends of its patterns, whichever it shares with fewer
//! rules. The index may return rules that do not match, so each candidate is then checked in full.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashMapExt};

use super::Facts;
use crate::{Kind, caller::Facet, hash::ignoring_case as hash, pattern::Pattern};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum End {
    Whole,
    Front,
    Back,
}

fn seed(kind: Kind, end: End) -> u8 {
    16 + kind as u8 * 3 + end as u8
}

/// The subjects and patterns by which one rule could be indexed.
pub(super) struct IndexKeys<'a> {
    /// Absent if one of its subjects has no key.
    pub subjects: Option<Vec<u64>>,
    pub patterns: Vec<(Kind, &'a Pattern)>,
}

/// The key of a pattern, and which bytes of a name give it.
fn anchor(kind: Kind, pattern: &Pattern) -> (u64, (End, usize)) {
    let (prefix, suffix) = (pattern.prefix(), pattern.suffix());
    match pattern.literal() {
        Some(name) => (hash(seed(kind, End::Whole), name), (End::Whole, 0)),
        None if suffix.len() > prefix.len() => {
            (hash(seed(kind, End::Back), suffix.iter().rev()), (End::Back, suffix.len()))
        }
        None => (hash(seed(kind, End::Front), prefix), (End::Front, prefix.len())),
    }
}

#[derive(Debug)]
pub(super) struct Index {
    buckets: HashMap<u64, Vec<usize>>,
    /// The ends of a name that some pattern is filed under, sorted.
    probes: Vec<(End, usize)>,
    /// The rules that are filed by subject.
    by_subject: Vec<usize>,
    /// The keys that they are filed under.
    subject_keys: Vec<u64>,
}

impl Index {
    pub fn new(rules: &[IndexKeys<'_>]) -> Self {
        let anchors = |rule_keys: &IndexKeys<'_>| -> Vec<_> {
            rule_keys.patterns.iter().map(|(kind, pattern)| anchor(*kind, pattern)).collect()
        };
        let mut rules_per_key: HashMap<u64, usize> = HashMap::new();
        for rule_keys in rules {
            for key in anchors(rule_keys).iter().map(|(key, _)| key).chain(rule_keys.subjects.iter().flatten()) {
                *rules_per_key.entry(*key).or_default() += 1;
            }
        }
        let most_rules =
            |keys: &[u64]| keys.iter().filter_map(|key| rules_per_key.get(key)).max().copied().unwrap_or(0);

        let (mut buckets, mut probes, mut by_subject) =
            (HashMap::<u64, Vec<usize>>::new(), BTreeSet::new(), Vec::new());
        let mut subject_keys = BTreeSet::new();
        for (rule, rule_keys) in rules.iter().enumerate() {
            let (names, ends): (Vec<u64>, Vec<_>) = anchors(rule_keys).into_iter().unzip();
            // A caller may be in hundreds of groups, so looking up subjects has to be clearly better.
            let keys = match &rule_keys.subjects {
                Some(subjects) if most_rules(subjects) + 4 < most_rules(&names) => {
                    by_subject.push(rule);
                    subject_keys.extend(subjects.iter().copied());
                    subjects
                }
                _ => {
                    probes.extend(ends);
                    &names
                }
            };
            for key in keys.iter().collect::<BTreeSet<_>>() {
                buckets.entry(*key).or_default().push(rule);
            }
        }
        Self {
            buckets,
            probes: probes.into_iter().collect(),
            by_subject,
            subject_keys: subject_keys.into_iter().collect(),
        }
    }

    /// Calls `each` with every rule that could match, in no order and perhaps more than once.
    pub fn candidates(&self, facts: &Facts<'_>, mut each: impl FnMut(usize)) {
        let caller = facts.context.caller;
        let groups_known = caller.names(Facet::Group).is_some() && !caller.has_unread_groups;
        if !groups_known {
            self.by_subject.iter().copied().for_each(&mut each);
        }
        let mut visit = |key: u64| self.buckets.get(&key).into_iter().flatten().copied().for_each(&mut each);
        // The shorter list is walked, or many small policies would each walk all of a caller's groups.
        if groups_known && self.subject_keys.len() < caller.keys.len() {
            self.subject_keys.iter().copied().filter(|key| caller.keys.binary_search(key).is_ok()).for_each(&mut visit);
        } else if groups_known {
            caller.keys.iter().copied().for_each(&mut visit);
        }
        for name in facts.names.all().map(str::as_bytes) {
            for &(end, length) in self.probes.iter().filter(|(_, length)| *length <= name.len()) {
                let seed = seed(facts.kind, end);
                visit(match end {
                    End::Whole => hash(seed, name),
                    End::Front => hash(seed, name.iter().take(length)),
                    End::Back => hash(seed, name.iter().rev().take(length)),
                });
            }
        }
    }
}
