//! What must hold of patterns and URIs on any input. The fuzz target calls this check, and so does a seeded test.
#![allow(clippy::indexing_slicing)]

use std::collections::BTreeSet;

use crate::{Kind, pattern::Pattern, uri};

/// The input is a pattern, a line feed and a name. Panics if the matcher disagrees with the definition.
pub fn pattern(data: &[u8]) {
    let Some((written, name)) = str::from_utf8(data).ok().and_then(|text| text.split_once('\n')) else { return };
    if let Ok(pattern) = Pattern::new(Kind::Tool, written) {
        assert_eq!(pattern.matches(name), written == "*" || by_definition(written, name, b'.'));
        let [lower_pattern, lower_name] = [written, name].map(str::to_ascii_lowercase);
        assert_eq!(
            pattern.matches_ignoring_case(name),
            written == "*" || by_definition(&lower_pattern, &lower_name, b'.')
        );
    }
    let Some(normal) = uri::normalize(name) else { return };
    if name.to_ascii_lowercase().starts_with("file:") {
        assert_eq!(uri::normalize(&normal).as_deref(), Some(&*normal));
    }
    if let (Ok(pattern), Some(glob)) = (Pattern::new(Kind::Resource, written), uri::normalize(written)) {
        let stays =
            uri::authority_pattern(&glob).is_none_or(|hosts| by_definition(hosts, uri::authority(&normal), b'@'));
        assert_eq!(pattern.matches(&normal), written == "*" || stays && by_definition(&glob, &normal, b'/'));
    }
}

/// Keeps the set of places in the name that the pattern so far can reach.
fn by_definition(pattern: &str, name: &str, separator: u8) -> bool {
    let (mut rest, name) = (pattern.as_bytes(), name.as_bytes());
    let mut places = BTreeSet::from([0]);
    while let [first, after @ ..] = rest {
        let double = rest.starts_with(b"**");
        let reach = |&at: &usize| match first {
            b'*' => at..at + 1 + name[at..].iter().take_while(|&&byte| double || byte != separator).count(),
            _ => at + 1..at + 1 + usize::from(name.get(at) == Some(first)),
        };
        places = places.iter().flat_map(reach).collect();
        rest = &after[usize::from(double)..];
    }
    places.contains(&name.len())
}

#[test]
fn matching_agrees_with_the_definition() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text =
        |parts: &[&str]| -> String { (0..random.usize(..8)).map(|_| parts[random.usize(..parts.len())]).collect() };
    for _ in 0..50_000 {
        let (written, name) =
            (text(&["a", "B", ".", "/", "*", "*"]), text(&["a", "a", "b", "B", ".", "/", "%61", "%", ":", "#", "@"]));
        pattern(format!("{written}\n{name}").as_bytes());
        pattern(format!("file:{written}\nFile:{name}").as_bytes());
        pattern(format!("db://{written}\ndb://{name}").as_bytes());
    }
}
