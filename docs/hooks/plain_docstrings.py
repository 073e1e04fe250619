"""Griffe extension: turns rgeo's plain-text docstrings into Markdown that shows all of them.

Only `code` and entries of the form "name : description" are markup. Every other character stands
for itself, as in <x, u>, x[0] and step * contraction.
"""

import re
from typing import Any

import griffe

ENTRY = re.compile(r"^(\w+(?:, \w+)*) : ", re.M)
HEADING = re.compile(r"^(\w.*)\n-{3,}$", re.M)
CODE_OR_MARKUP = re.compile(r"`([^`]+)`|[\\*_<>&\[\]#]|^[-+]|(?<=\d)\.(?= )")


def is_public(path: str, package: griffe.Module) -> bool:
    for name in path.split(".")[1:]:
        if not (package.is_module and name in package.exports):
            return False
        package = package[name]
    return True


def inline(text: str, scope: griffe.Module) -> str:
    """One line, with markup escaped and public names linked."""

    def shown(match: re.Match[str]) -> str:
        if match[1] is None:
            return f"&#{ord(match[0])};"
        paths = f"{scope.path}.{match[1]}", f"rgeo.{match[1].removeprefix('rgeo.')}"
        links = (f"[{match[0]}][{path}]" for path in paths if is_public(path, scope.package))
        return next(links, match[0])

    return CODE_OR_MARKUP.sub(shown, " ".join(text.split()))


def markdown(docstring: str, scope: griffe.Module) -> str:
    blocks = []
    for paragraph in docstring.split("\n\n"):
        if heading := HEADING.match(paragraph):
            blocks.append(f"**{heading[1]}**")
            paragraph = paragraph[heading.end() :]
        prose, *entries = ENTRY.split(paragraph)
        blocks.append(inline(prose, scope))
        for names, description in zip(entries[::2], entries[1::2]):
            blocks.append(f"`{names}`\n:   {inline(description, scope)}")
    return "\n\n".join(filter(None, blocks))


def convert(item: Any, scope: griffe.Module, done: set[str]) -> None:
    if item.canonical_path in done:  # a class may have two public names
        return
    done.add(item.canonical_path)
    scope = item if item.is_module else scope
    if item.docstring:
        item.docstring.value = markdown(item.docstring.value, scope)
    for name in item.exports if item.is_module else item.members:
        convert(item[name], scope, done)


class PlainDocstrings(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        convert(pkg, pkg, set())
