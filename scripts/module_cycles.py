#!/usr/bin/env python3
"""Fails if the top-level modules of a workspace crate import each other in a circle.

    scripts/module_cycles.py [WORKSPACE_FOLDER]

A name that the crate's root imports or re-exports counts as the module that it comes from. The root's own items
belong to no module, and code under `#[cfg(test)]` may use anything.
"""

import sys
import tomllib
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from rust_source import Mention, Module, Segments, SourceError, read_crate

# For each top-level module, the modules that it uses, with the first place where it does.
Graph = dict[str, dict[str, str]]


def crate_roots(workspace: Path) -> list[Path]:
    """The root file of every library and binary in the workspace."""
    manifest = tomllib.loads((workspace / "Cargo.toml").read_text(encoding="utf-8"))
    settings = manifest.get("workspace", {})
    folders = {workspace} if "package" in manifest else set()
    for member in settings.get("members", []):
        if not (matches := [folder for folder in workspace.glob(member) if (folder / "Cargo.toml").is_file()]):
            raise SourceError(f"the workspace member `{member}` has no Cargo.toml")
        folders.update(matches)
    roots: set[Path] = set()
    for folder in folders - {workspace / name for name in settings.get("exclude", [])}:
        package = tomllib.loads((folder / "Cargo.toml").read_text(encoding="utf-8"))
        targets = [package.get("lib", {}), *package.get("bin", [])]
        roots.update(folder / target["path"] for target in targets if "path" in target)
        for usual in ("src/lib.rs", "src/main.rs", "src/bin/*.rs", "src/bin/*/main.rs"):
            roots.update(folder.glob(usual))
    if not roots:
        raise SourceError(f"{workspace / 'Cargo.toml'} names no crate")
    return sorted(roots)


class Crate:
    """Resolves the paths in a crate to its top-level modules."""

    def __init__(self, modules: dict[Segments, Module]) -> None:
        self.modules = modules
        self.imports = {
            path: [mention for mention in module.mentions if mention.binds] for path, module in modules.items()
        }

    def absolute(self, module: Segments, segments: Segments) -> Segments | None:
        """A path in `module` as a path from the root, unless it starts with an imported or foreign name."""
        match segments:
            case ("crate", *rest):
                return tuple(rest)
            case ("self" | "super" as step, *rest):
                start = module[:-1] if step == "super" else module
                return self.absolute(start, tuple(rest)) if rest[:1] == ["super"] else (*start, *rest)
            case (first, *_) if (*module, first) in self.modules:
                return (*module, *segments)
        return None

    def globs(self, module: Segments) -> Iterator[Segments]:
        """The modules of this crate from which `module` imports `*`."""
        for mention in self.imports[module]:
            source = self.absolute(module, mention.segments) if mention.binds == "*" else None
            if source is not None and source in self.modules:
                yield source

    def declares(self, module: Segments, name: str) -> bool:
        return name in self.modules[module].defines or any(mention.binds == name for mention in self.imports[module])

    def provider(self, module: Segments, name: str, seen: frozenset[Segments] = frozenset()) -> Segments | None:
        """The module that declares what `name` means in `module`: itself, or one that it reaches by globs."""
        if self.declares(module, name):
            return module
        found = (self.provider(source, name, seen | {module}) for source in self.globs(module) if source not in seen)
        return next((source for source in found if source is not None), None)

    def owner(self, name: str, seen: frozenset[str] = frozenset()) -> str | None:
        """The top-level module that `crate::name` is, or comes from."""
        if (name,) in self.modules:
            return name
        for mention in self.imports[()]:
            if mention.binds == name and name not in seen:
                source = self.absolute((), mention.segments) or mention.segments
                return self.owner(source[0], seen | {name})
        provider = self.provider((), name)
        return provider[0] if provider else None

    def target(self, module: Segments, mention: Mention) -> str | None:
        """The top-level module that a mention leads to, if it goes by way of the root."""
        path = self.absolute(module, mention.segments)
        if path is None and mention.segments:
            first = mention.segments[0]
            # A lone word that is also a module's name is a variable or a field.
            lone = len(mention.segments) == 1 and mention.binds is None and (first,) in self.modules
            if not lone and not self.declares(module, first) and self.sees_root(module):
                path = mention.segments
        return self.owner(path[0]) if path else None

    def sees_root(self, module: Segments, seen: frozenset[Segments] = frozenset()) -> bool:
        """Whether globs bring the root's names into `module`."""
        return not module or any(self.sees_root(source, seen | {module}) for source in set(self.globs(module)) - seen)

    def graph(self) -> Graph:
        graph: Graph = {path[0]: {} for path in self.modules if path}
        for path, module in self.modules.items():
            for mention in module.mentions if path else []:
                if (target := self.target(path, mention)) and target != path[0]:
                    graph[path[0]].setdefault(target, mention.place)
        return graph


def shortest_circle(graph: Graph, start: str) -> list[str] | None:
    paths, seen = deque([[start]]), {start}
    while paths:
        path = paths.popleft()
        if start in graph[path[-1]]:
            return [*path, start]
        for following in sorted(graph[path[-1]].keys() - seen):
            seen.add(following)
            paths.append([*path, following])
    return None


def circles(graph: Graph) -> Iterator[list[str]]:
    """Short circles, enough of them to name every module that is in one."""
    named: set[str] = set()
    for circle in sorted(filter(None, (shortest_circle(graph, start) for start in sorted(graph))), key=len):
        if not named.issuperset(circle):
            named.update(circle)
            yield circle


def main(workspace: Path) -> int:
    try:
        graphs = {root: Crate(read_crate(root)).graph() for root in crate_roots(workspace)}
    except (OSError, SourceError, tomllib.TOMLDecodeError) as error:
        print(f"module_cycles: {error}", file=sys.stderr)
        return 2
    status = 0
    for root, graph in graphs.items():
        for circle in circles(graph):
            status = 1
            print(f"{root}: modules import each other in a circle: {' -> '.join(circle)}")
            for user, used in pairwise(circle):
                print(f"  {graph[user][used]}: {user} uses {used}")
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
