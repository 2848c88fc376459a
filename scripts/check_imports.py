"""Fails if the files or the folders of src/ import each other in a circle.

An import counts against the file that defines the name, through any re-exports. Tests are left out.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

Module = tuple[str, ...]

SOURCE = Path(__file__).resolve().parent.parent / "src"
NOT_CODE = re.compile(r"""//[^\n]*|'(?:\\.|[^\\'])'|r#".*?"#|"(?:\\.|[^\\"])*\"""", re.DOTALL)
USE = re.compile(r"\b(pub(?:\([^)]*\))? )?use ([^;]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def leaves(tree: str) -> Iterator[Module]:
    """The paths in a `use` tree: `a::{b, c::d}` has a::b and a::c::d."""
    prefixes: list[Module] = [()]
    for text, mark in re.findall(r"([^{},]*)([{},]|$)", tree):
        path = prefixes[-1] + tuple(re.findall(r"[\w*]+", text.split(" as ")[0]))
        if mark == "{":
            prefixes.append(path)
            continue
        if text.strip():
            yield path[:-1] if path[-1] == "self" else path
        if mark == "}":
            prefixes.pop()


def read_modules() -> dict[Module, str]:
    modules = {}
    for file in sorted(SOURCE.rglob("*.rs")):
        parts = file.relative_to(SOURCE).with_suffix("").parts
        if not {"tests", "testing", "main"} & set(parts):
            code = file.read_text().split("#[cfg(test)]\nmod tests {")[0]
            modules[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = NOT_CODE.sub("", code)
    return modules


class Crate:
    def __init__(self) -> None:
        self.code = read_modules()
        self.imported = {
            module: {path[-1]: path for _, tree in USE.findall(code) for path in leaves(tree)}
            for module, code in self.code.items()
        }

    def definer(self, module: Module, path: Module) -> Module | None:
        """The file that defines what `path` names in `module`, or None for another crate's."""
        for index, name in enumerate(path):
            if name == "crate":
                module = ()
            elif name == "super":
                module = module[:-1]
            elif (*module, name) in self.code:
                module = (*module, name)
            elif (source := self.imported[module].get(name)) and source[0] != name:
                return self.definer(module, source + path[index + 1 :])
            elif name != "self":
                return module if index else None
        return module

    def imports(self) -> Iterator[tuple[Module, Module]]:
        for module, code in self.code.items():
            paths = [tuple(path.split("::")) for path in PATH.findall(USE.sub("", code))]
            words = set(re.findall(r"(?<!mod )\b\w+", USE.sub("", code)))
            for is_public, tree in USE.findall(code):
                # A name that is only passed on is no import, except in a prelude, which is used whole.
                is_import = not is_public or module[-1:] == ("prelude",)
                paths += [path for path in leaves(tree) if is_import or path[-1] in words]
            for path in paths:
                if (other := self.definer(module, path)) not in (None, module):
                    yield module, other or ()


def neighbours(user: Module, used: Module) -> tuple[Module, Module]:
    """The two entries, of the folder where their paths part, that hold them."""
    user, used = (*user, "mod"), (*used, "mod")
    depth = next(at for at in range(1, len(user) + 1) if user[:at] != used[:at])
    return user[:depth], used[:depth]


def main() -> None:
    needs: dict[Module, set[Module]] = {}
    examples = {}
    for user, used in Crate().imports():
        arrow = neighbours(user, used)
        needs.setdefault(arrow[0], set()).add(arrow[1])
        examples[arrow] = f"{'::'.join(user)} uses {'::'.join(used)}"
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = error.args[1][::-1]
        steps = [examples[pair] for pair in pairwise(circle)]
        sys.exit(f"an import circle: {'; '.join(steps)}. Move what they share to a file below both")


if __name__ == "__main__":
    main()
