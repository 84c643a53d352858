"""Reads a Rust crate far enough to tell which paths each of its modules names. It compiles nothing."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

Segments = tuple[str, ...]

TOKEN = re.compile(
    r"""//[^\n]* | /\*
      | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])'
      | '?(?:r\#)?\w+ | :: | \S""",
    re.VERBOSE | re.DOTALL,
)
COMMENT_EDGE = re.compile(r"/\*|\*/")
DEFINERS = {"const", "enum", "fn", "mod", "static", "struct", "trait", "type", "union"}
ITEM_STARTS = DEFINERS | {"async", "impl", "use"}


class SourceError(Exception):
    """Source that cannot be read as a crate."""


@dataclass(frozen=True)
class Token:
    text: str
    line: int


@dataclass(frozen=True)
class Mention:
    """A path as it is written. In a `use`, `binds` is the name that it brings into scope, or `*`."""

    segments: Segments
    binds: str | None
    place: str


@dataclass
class Module:
    mentions: list[Mention] = field(default_factory=list)
    defines: set[str] = field(default_factory=set)


def tokenize(source: str) -> Iterator[Token]:
    """The tokens of a file, without its comments. A string is one token, so nothing in it is taken for a path."""
    position, counted, line = 0, 0, 1
    while found := TOKEN.search(source, position):
        position = found.end()
        if found[0] == "/*":
            depth = 1
            while depth and (edge := COMMENT_EDGE.search(source, position)):
                depth += 1 if edge[0] == "/*" else -1
                position = edge.end()
        elif not found[0].startswith("//"):
            line += source.count("\n", counted, found.start())
            counted = found.start()
            yield Token(found[0].removeprefix("r#") if found[0][-1] not in '"#' else found[0], line)


def read_crate(root: Path) -> dict[Segments, Module]:
    """Every module of the crate whose root file is `root`, by path. Items under `#[cfg(test)]` are left out."""
    modules: dict[Segments, Module] = {}
    FileReader(root, modules).read_module((), root.parent, root.parent)
    return modules


class FileReader:
    """Reads one file's modules into `modules`, and follows its `mod` declarations to other files."""

    def __init__(self, file: Path, modules: dict[Segments, Module]) -> None:
        self.file = file
        self.modules = modules
        self.tokens = list(tokenize(file.read_text(encoding="utf-8")))
        self.position = 0

    def peek(self, ahead: int = 0) -> str:
        index = self.position + ahead
        return self.tokens[index].text if index < len(self.tokens) else ""

    def take(self) -> str:
        if not (text := self.peek()):
            raise SourceError(f"{self.file} ends in the middle of an item")
        self.position += 1
        return text

    def take_group(self) -> list[str]:
        """Takes one token, or a bracket with all that it encloses."""
        taken = [self.take()]
        if closer := {"(": ")", "[": "]", "{": "}"}.get(taken[0]):
            while self.peek() != closer:
                taken += self.take_group()
            taken.append(self.take())
        return taken

    def place(self) -> str:
        return f"{self.file}:{self.tokens[self.position - 1].line}"

    def read_module(self, path: Segments, children: Path, beside: Path) -> None:
        """Reads to the module's end. Its child modules are in `children`, and `#[path]` is relative to `beside`."""
        module = self.modules.setdefault(path, Module())
        depth, attributes = 0, list[str]()
        while (text := self.peek()) and (text != "}" or depth):
            if text == "#" and self.peek(1) == "[":
                self.take()
                attributes.append("".join(self.take_group()))
                continue
            if text == "pub":
                self.take()
                if self.peek() == "(" and self.peek(1) in {"crate", "in", "self", "super"}:
                    self.take_group()
                continue
            if text in ITEM_STARTS and "[cfg(test)]" in attributes:
                while self.take_group()[0] not in {";", "{"}:
                    pass
            elif text == "mod" and self.peek(2) in {";", "{"}:
                module.defines.add(self.peek(1))
                self.read_child(path, children, beside, attributes)
            elif text == "use" and self.peek(1) != "<":
                self.take()
                module.mentions += self.read_use_tree(())
            elif text.isidentifier():
                if text in DEFINERS and not depth:
                    module.defines.add(self.peek(1))
                module.mentions.append(Mention(self.read_path(), None, self.place()))
            else:
                depth += {"{": 1, "}": -1}.get(self.take(), 0)
            attributes = []

    def read_child(self, parent: Segments, children: Path, beside: Path, attributes: list[str]) -> None:
        _, name, opener = self.take(), self.take(), self.take()
        if opener == "{":
            self.read_module((*parent, name), children / name, children / name)
            self.take()
            return
        given = [beside / found[1] for text in attributes if (found := re.fullmatch(r'\[path="(.*)"]', text))]
        candidates = given or [children / f"{name}.rs", children / name / "mod.rs"]
        file = next((candidate for candidate in candidates if candidate.is_file()), None)
        if file is None:
            raise SourceError(f"{self.place()}: the module `{name}` has no file")
        FileReader(file, self.modules).read_module((*parent, name), file.parent if given else children / name, file.parent)

    def read_path(self) -> Segments:
        segments = [self.take()]
        while self.peek() == "::" and self.peek(1).isidentifier():
            self.take()
            segments.append(self.take())
        return tuple(segments)

    def read_use_tree(self, prefix: Segments) -> list[Mention]:
        """Flattens `a::{b, c::{self, d as e}}` into one mention for each name."""
        if self.peek() == "::":
            self.take()
            prefix = prefix or ("::",)
        if self.peek() == "*":
            return [Mention(prefix, self.take(), self.place())]
        if self.peek() == "{":
            mentions = []
            while self.take() != "}":
                if self.peek() != "}":
                    mentions += self.read_use_tree(prefix)
            return mentions
        name = self.take()
        segments = prefix if name == "self" and prefix else (*prefix, name)
        if self.peek() == "::":
            return self.read_use_tree(segments)
        if self.peek() == "as":
            self.take()
            return [Mention(segments, self.take(), self.place())]
        return [Mention(segments, segments[-1], self.place())]
