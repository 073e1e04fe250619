"""MkDocs hook: makes the reference's pages, and their place in the nav, from `rgeo.__all__`."""

import inspect
from typing import Any

from mkdocs.structure.files import File, Files

import rgeo


def names_of(is_wanted: Any) -> list[str]:
    return [name for name in rgeo.__all__ if is_wanted(getattr(rgeo, name))]


MODULES = names_of(inspect.ismodule)
MANIFOLDS = [name for name in MODULES if "manifold" in getattr(rgeo, name).__all__]
SOLVERS = [name for name in MODULES if name not in (*MANIFOLDS, "linalg")]
TYPES = names_of(inspect.isclass)
FUNCTIONS = [name for name in rgeo.__all__ if name not in (*MODULES, *TYPES)]


def on_config(config: Any) -> None:
    def links(modules: list[str]) -> list[dict[str, str]]:
        return [{name: f"api/{name}.md"} for name in modules]

    (reference,) = (
        entry["Reference"]
        for entry in config.nav
        if isinstance(entry, dict) and "Reference" in entry
    )
    reference += [
        "api/functions.md",
        "api/types.md",
        {"Manifolds": links(MANIFOLDS)},
        {"Solvers": links(SOLVERS)},
        *links(["linalg"]),
    ]


def on_files(files: Files, config: Any) -> None:
    pages = {name: f"::: rgeo.{name}\n    options:\n      heading_level: 1\n" for name in MODULES}
    for title, names in ("Functions", FUNCTIONS), ("Types", TYPES):
        pages[title.lower()] = "\n\n".join([f"# {title}", *(f"::: rgeo.{name}" for name in names)])
    for name, content in pages.items():
        files.append(File.generated(config, f"api/{name}.md", content=content))
