//! Warnings about what is legal in an expression but probably wrong.

use std::cell::Cell;

use super::{Errors, Expression, Leaf, Truth, analysis::Analysis};
use crate::{Kind, diagnostic::Flaw, uri};

impl Expression {
    fn analyses(&self) -> impl Iterator<Item = &Analysis> {
        self.formula.leaves().into_iter().map(|leaf| &leaf.analysis)
    }

    /// The comparisons with a string that the other side can never be.
    pub fn impossible_comparisons(&self) -> Vec<Flaw> {
        let compared = self.analyses().flat_map(|analysis| &analysis.compared);
        let flaws = compared.filter_map(|(path, text, position)| {
            let keys: Vec<_> = path.iter().map(String::as_str).collect();
            let message = format!("`{}` {}", path.join("."), why_impossible(&keys, text)?);
            Some(Flaw { message, position: Some(*position) })
        });
        flaws.collect()
    }

    /// For a deny: the first thing that may be absent and is read without a test for it.
    ///
    /// `jwt.sub` is left to [`requires_sub`](Self::requires_sub), because most issuers' tokens must have it.
    pub fn unguarded(&self) -> Option<Flaw> {
        let is_guarded = |path: &[String]| self.analyses().any(|analysis| analysis.tested.iter().any(|it| it == path));
        // An expression that reads one kind applies to no other.
        let kinds = Kind::ALL.into_iter().filter(|kind| self.reads(&["mcp", kind.as_str()])).count();
        let may_lack_item = kinds > 1 && !self.reads(&["mcp", "method"]);
        let items = self.analyses().flat_map(|analysis| &analysis.items).filter(|_| may_lack_item);
        let optional = self.analyses().flat_map(|analysis| &analysis.optional);
        let (path, position) = items.chain(optional).find(|(path, _)| !is_guarded(path) && *path != ["jwt", "sub"])?;
        let message =
            format!("this rule also denies whenever `{}` is absent; test it with has() first", path.join("."));
        Some(Flaw { message, position: Some(*position) })
    }

    /// Whether it reads `jwt.sub` without a test for its presence.
    pub fn requires_sub(&self) -> bool {
        self.analyses().flat_map(|analysis| &analysis.optional).any(|(path, _)| *path == ["jwt", "sub"])
            && !self.analyses().flat_map(|analysis| &analysis.tested).any(|path| *path == ["jwt", "sub"])
    }

    /// For a rule that lists no items: a test that speaks of other kinds, to which the rule does not apply.
    pub fn unreached_kinds(&self) -> Option<Flaw> {
        let found = Cell::new(None);
        self.formula.evaluate(Errors::Yield, &|leaf: &Leaf, negated| {
            let is_tested = |kind: &Kind| leaf.analysis.tested.iter().any(|path| *path == ["mcp", kind.as_str()]);
            found.set(found.get().or(Kind::ALL.into_iter().filter(|_| negated).find(is_tested)));
            Truth::ANY
        });
        let (tested, missed) = (found.get()?, Kind::ALL.into_iter().find(|kind| !self.applies_to(*kind))?);
        let (tested, missed) = (tested.as_str(), missed.field());
        Some(
            format!("despite `!has(mcp.{tested})`, this rule does not apply to {missed}; add `{missed}: [\"*\"]`")
                .into(),
        )
    }
}

fn why_impossible(path: &[&str], text: &str) -> Option<String> {
    let among = |values: &[&str]| (!values.contains(&text)).then(|| format!("is only ever {}", values.join(" or ")));
    match path {
        ["mcp", "method"] => among(&Kind::ALL.map(Kind::method)),
        ["mcp", "tool" | "prompt" | "resource", "mode"] => among(&["read", "write"]),
        ["mcp", "resource", "name"] => uri::normalize(text)
            .filter(|normal| normal != text)
            .map(|normal| format!("is in normal form; write `{normal}`")),
        ["request", "host"] => text.contains(|c: char| c.is_ascii_uppercase()).then(|| "is in lower case".into()),
        _ => None,
    }
}
