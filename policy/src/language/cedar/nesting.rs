//! Refuses the one construct whose cost doubles with each level.
//!
//! The library reads `x is T in y` and `x has a.b` by repeating `x`. Nested thirty deep, a kilobyte of text would keep
//! its parser busy for hours, so this runs on the text first.

use std::sync::LazyLock;

use regex::Regex;

use crate::{Position, diagnostic::Flaw};

/// What has been seen between one pair of brackets.
#[derive(Default)]
struct Level {
    has_a_test: bool,
    /// The operand that is being read holds a test, in brackets.
    operand_has_a_test: bool,
}

pub(super) fn check(source: &str) -> Result<(), Flaw> {
    static TOKENS: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
        Regex::new(r#""(?s:[^"\\]|\\.)*"|//[^\r\n]*|[0-9]+|[A-Za-z_][A-Za-z_0-9]*|&&|\|\||[(){}\[\],;]"#)
    });
    let (mut level, mut outer) = (Level::default(), Vec::new());
    for token in TOKENS.as_ref().map_err(ToString::to_string)?.find_iter(source) {
        match token.as_str() {
            "(" | "[" | "{" => outer.push(std::mem::take(&mut level)),
            ")" | "]" | "}" => {
                let inner = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                level.has_a_test |= inner.has_a_test;
                level.operand_has_a_test |= inner.has_a_test;
            }
            "is" | "has" if level.operand_has_a_test => {
                let message = "the left side of `is` or `has` cannot hold another `is` or `has`".into();
                return Err(Flaw { message, position: Some(Position::in_text(source, token.start())) });
            }
            "is" | "has" => level.has_a_test = true,
            "&&" | "||" | "," | ";" | "then" | "else" => level.operand_has_a_test = false,
            _ => {}
        }
    }
    Ok(())
}
