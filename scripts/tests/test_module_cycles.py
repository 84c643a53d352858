"""Runs module_cycles.py on small workspaces."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "module_cycles.py"


def check(files: dict[str, str]) -> tuple[int, str]:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            (Path(folder) / name).parent.mkdir(parents=True, exist_ok=True)
            (Path(folder) / name).write_text(text)
        result = subprocess.run([sys.executable, "-B", SCRIPT], cwd=folder, capture_output=True, text=True, check=False)
    return result.returncode, result.stdout + result.stderr


def workspace(low: str, root: str = "", inner: str = "") -> dict[str, str]:
    """A crate in which `high` uses `low`, so that any use of `high` in `low` or in `low::inner` closes a circle."""
    return {
        "Cargo.toml": '[workspace]\nmembers = ["crates/*"]',
        "crates/one/Cargo.toml": "",
        "crates/one/src/lib.rs": f"mod high; pub(crate) mod low; mod other {{}} {root}",
        "crates/one/src/high/mod.rs": "use crate::low; pub struct Thing; mod deep; pub use deep::*;",
        "crates/one/src/high/deep.rs": "pub fn far() {}",
        "crates/one/src/low.rs": f"mod inner;\n{low}",
        "crates/one/src/low/inner.rs": inner,
    }


class ModuleCycles(unittest.TestCase):
    def test_every_spelling_of_a_use_closes_the_circle(self) -> None:
        for files in [
            workspace("use crate::high::Thing;"),
            workspace("pub use crate::{other::{self, x as y}, high,};"),
            workspace("use {crate::high::*, std::fmt};"),
            workspace("use super::high;"),
            workspace("use crate::r#high;"),
            workspace("", inner="use super::super::{high::Thing as T};"),
            workspace("mod inline { fn f() { self::super::super::high::far() } }"),
            workspace("fn f<'a>(x: &'a u8) -> crate::high::Thing { g('a') }"),
            workspace("""fn f() { g('"', "//", r"\\"); crate::high::far(); g('"') }"""),
            workspace("macro_rules! m { () => { $crate::high::far() } }"),
            workspace("#[cfg(test)] use std::{a, b}; #[cfg(any(test, fuzzing))] use crate::high;"),
            workspace("struct S { #[cfg(test)] a: u8, b: crate::high::Thing }"),
            workspace("use crate::Thing;", root="pub use high::Thing;"),
            workspace("use crate::Renamed;", root="use crate::{high::Thing as First}; pub use First as Renamed;"),
            workspace("fn f() { crate::far() }", root="pub use self::high::*;"),
            workspace("use super::*; fn f(_: Thing) {}", root="pub use high::Thing;"),
            workspace("use crate::*;", inner="use super::*; fn f() { high::far() }"),
            workspace('#[path = "moved.rs"] mod x;') | {"crates/one/src/moved.rs": "use crate::high;"},
        ]:
            with self.subTest(files=files):
                status, output = check(files)
                self.assertIn("circle: high -> low -> high\n", output)
                self.assertEqual(status, 1)

    def test_these_are_not_uses(self) -> None:
        for files in [
            workspace("/// [`crate::high`]\n/* /* nested */ crate::high */ // crate::high"),
            workspace('const A: [&str; 2] = ["\\" crate::high", r#"" crate::high"#];'),
            workspace("#[cfg(test)] mod tests { use crate::high; } #[cfg(test)] pub(crate) mod not_read;"),
            workspace("#[cfg(test)] #[inline] pub fn f<A, B>(_: [u8; 1]) { crate::high::far() }"),
            workspace("use other_crate::high; use ::high::Thing;", inner="use super::high;"),
            workspace("use crate::Own;", root="pub use high::*; pub struct Own(high::Thing);"),
            workspace("use super::*; struct Thing; fn f(high: Thing) {}", root="pub use high::Thing;"),
            workspace("use crate::Thing;", root="use other_crate::Thing;"),
        ]:
            with self.subTest(files=files):
                self.assertEqual(check(files), (0, ""))

    def test_a_long_circle_in_a_binary_is_named_with_its_lines(self) -> None:
        source = "mod a { use crate::b; }\nmod b { use crate::c; }\nmod c { use crate::a; }\nmod d { use crate::a; }"
        status, output = check(workspace("") | {"crates/two/Cargo.toml": "", "crates/two/src/main.rs": source})
        self.assertEqual(status, 1)
        self.assertEqual(
            output.splitlines(),
            [
                "crates/two/src/main.rs: modules import each other in a circle: a -> b -> c -> a",
                "  crates/two/src/main.rs:1: a uses b",
                "  crates/two/src/main.rs:2: b uses c",
                "  crates/two/src/main.rs:3: c uses a",
            ],
        )

    def test_what_cannot_be_read_is_an_error(self) -> None:
        for files, message in [
            ({}, "Cargo.toml"),
            ({"Cargo.toml": "[workspace]"}, "names no crate"),
            ({"Cargo.toml": '[workspace]\nmembers = ["gone"]'}, "`gone` has no Cargo.toml"),
            (workspace("mod gone;"), "low.rs:2: the module `gone` has no file"),
            (workspace("use crate::{a,"), "ends in the middle"),
        ]:
            with self.subTest(message):
                status, output = check(files)
                self.assertIn(message, output)
                self.assertEqual(status, 2)
