//! A set of names, such as a caller's groups or a rule's subjects, that is searched with or without regard to case.

use std::cmp::Ordering;

/// Sorted without regard to ASCII case, so the names with one prefix are neighbours.
#[derive(Clone, Debug)]
pub(crate) struct NameSet<T = Box<str>>(Vec<T>);

impl<T> Default for NameSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: AsRef<str>> FromIterator<T> for NameSet<T> {
    fn from_iter<I: IntoIterator<Item = T>>(names: I) -> Self {
        let mut names: Vec<T> = names.into_iter().collect();
        names.sort_unstable_by(|one, other| order(one.as_ref(), other.as_ref()));
        Self(names)
    }
}

impl<T: AsRef<str>> NameSet<T> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(AsRef::as_ref)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.binary_search_by(|own| order(own.as_ref(), name)).is_ok()
    }

    pub fn contains_ignoring_case(&self, name: &str) -> bool {
        self.0.binary_search_by(|own| order_ignoring_case(own.as_ref().as_bytes(), name.as_bytes())).is_ok()
    }

    /// The names that start with the prefix in any case.
    pub fn starting_with(&self, prefix: &[u8]) -> impl Iterator<Item = &str> {
        let first = self.0.partition_point(|own| order_ignoring_case(own.as_ref().as_bytes(), prefix).is_lt());
        let starts =
            |name: &&str| name.as_bytes().get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix));
        self.0.iter().skip(first).map(AsRef::as_ref).take_while(starts)
    }

    /// Whether a name is in both sets. It looks up each name of the smaller one.
    pub fn intersects<U: AsRef<str>>(&self, other: &NameSet<U>, ignore_case: bool) -> bool {
        if self.len() > other.len() {
            return other.intersects(self, ignore_case);
        }
        self.iter().any(|name| if ignore_case { other.contains_ignoring_case(name) } else { other.contains(name) })
    }
}

fn order(one: &str, other: &str) -> Ordering {
    order_ignoring_case(one.as_bytes(), other.as_bytes()).then_with(|| one.cmp(other))
}

fn order_ignoring_case(one: &[u8], other: &[u8]) -> Ordering {
    #[cfg(test)]
    tests::COMPARISONS.set(tests::COMPARISONS.get() + 1);
    one.iter().map(u8::to_ascii_lowercase).cmp(other.iter().map(u8::to_ascii_lowercase))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local! {
        pub static COMPARISONS: Cell<usize> = const { Cell::new(0) };
    }

    #[test]
    fn the_work_grows_with_the_smaller_set() {
        let names = |prefix: &str, count| (0..count).map(|n| format!("{prefix}{n}")).collect::<NameSet<_>>();
        let (large, small) = (names("a", 10_000), names("b", 10));
        COMPARISONS.set(0);
        assert!(!large.intersects(&small, false) && !small.intersects(&large, true));
        assert_eq!(large.starting_with(b"A999").count(), 11);
        assert!(COMPARISONS.get() <= 21 * 16, "{}", COMPARISONS.get());
    }
}
