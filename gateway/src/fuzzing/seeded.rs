//! The fuzz checks on a fixed series of mutations of the fuzz targets' seeds.

use std::{fs, path::Path};

const WORDS: [&str; 20] = [
    "\"",
    "\\",
    "\\u0061",
    "\\ud800",
    "{",
    "}",
    "[",
    "]",
    ",",
    ":",
    "null",
    "-0.5e1",
    "\u{17f}",
    "\n",
    "\r",
    "\r\n",
    "data:",
    " ",
    r#""name":"xy","#,
    r#""Name":"z","#,
];

fn run(target: &str, check: fn(&[u8]) -> bool) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds").join(target);
    let mut seeds: Vec<_> = fs::read_dir(folder).unwrap().map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    seeds.sort();
    let mut random = fastrand::Rng::with_seed(1);
    let mut compared = 0;
    for _ in 0..20_000 {
        let mut input = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=input.len());
            let span = at..input.len().min(at + random.usize(..12));
            let with = match random.u8(..4) {
                0 => WORDS[random.usize(..WORDS.len())].bytes().chain(input[span.clone()].iter().copied()).collect(),
                1 => input[span.clone()].to_ascii_uppercase(),
                2 => input[span.clone()].repeat(2),
                _ => Vec::new(),
            };
            input.splice(span, with);
        }
        let held = std::panic::catch_unwind(|| check(&input));
        compared += usize::from(held.unwrap_or_else(|_| panic!("on {:?}", String::from_utf8_lossy(&input))));
    }
    assert!(compared > 1000, "only {compared} inputs were compared");
}

#[test]
fn envelopes_are_read_as_other_parsers_read_them() {
    run("envelope", super::envelope);
}

#[test]
fn filtering_a_list_changes_nothing_else() {
    run("list", super::list);
}

#[test]
fn events_are_found_as_the_standard_finds_them() {
    run("sse", super::sse);
}

#[test]
fn only_what_was_sealed_opens() {
    run("session", super::session);
}
