"""Imports run downward only, and Numba's internals stay in one place.

A module's floor is its folder, whose `__init__` says what it may import. A public module is a
manifold if it exports `manifold`, and otherwise stands with the solvers.
"""

import ast
import graphlib
import importlib
import re

import pytest
from support.processes import ROOT

import rgeo
from rgeo._native import sources

PACKAGE = ROOT / "rgeo"
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in sorted(PACKAGE.rglob("*.py"))
}
FOLDERS = [path.parent.name for path in sorted(PACKAGE.glob("*/__init__.py"))]
MODULES = [module for module in TREES if not module.endswith("__init__")]


def imported_names(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_modules(module):
    names = (name for name in imported_names(module) if name.split(".")[0] == "rgeo")
    return {name if name in TREES or name == "rgeo" else name.rpartition(".")[0] for name in names}


def floor(module):
    name = module.partition(".")[2].partition(".")[0]
    if name in FOLDERS:
        return name
    if name not in rgeo.__all__:
        return "top"  # the package's own front, and what is run with python -m
    return "manifolds" if "manifold" in getattr(rgeo, name).__all__ else "solvers"


def declared(folder):
    job, *rule = ast.get_docstring(TREES[f"rgeo.{folder}.__init__"]).splitlines()
    listed = re.fullmatch(r"May import: (.*)\.", " ".join(rule))
    assert job and listed, folder
    return set(listed[1].split(", ")) - {"nothing"}


def may_import():
    """Solvers stand on `_solver` and manifolds on `_geometry`, and on all below or between."""
    rules = {folder: declared(folder) for folder in FOLDERS}
    for public, base in ("solvers", "_solver"), ("manifolds", "_geometry"):
        between = {f for f in FOLDERS if base in rules[f] and public not in rules[f]}
        rules[public] = {base} | rules[base] | between
    return rules | {"top": set(rules)}


def test_floors_are_ordered_and_keep_solvers_and_manifolds_apart():
    rules = may_import()
    graphlib.TopologicalSorter(rules).prepare()  # raises on a cycle
    assert sum(floor(module) == "manifolds" for module in MODULES) > 20
    for public, forbidden in ("solvers", "_geometry"), ("manifolds", "_solver"):
        reachable = set().union(rules[public], *(rules[lower] for lower in rules[public]))
        assert not reachable & {forbidden, "solvers", "manifolds", "_api"}
    assert rules["_native"] == set()


@pytest.mark.parametrize("module", MODULES)
def test_imports_run_downward(module):
    allowed = may_import()[floor(module)] | {floor(module)}
    assert {other for other in imported_modules(module) if floor(other) not in allowed} == set()


def test_imports_have_no_cycle():
    graph = {module: imported_modules(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_the_cache_sees_every_import():
    for module in MODULES:
        assert set(sources.imports(module)) == imported_modules(module) - {"rgeo"}, module
    # It does not read a package's own file, so no code may be there.
    assert all(len(TREES[f"rgeo.{folder}.__init__"].body) == 1 for folder in FOLDERS)


def test_private_modules_live_in_folders_under_names_of_their_own():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 4
    names = [module.rpartition(".")[2].replace("_", "") for module in MODULES]
    assert {name for name in names if names.count(name) > 1} == set()


def test_only_native_code_touches_internals():
    for module in (module for module in MODULES if floor(module) != "_native"):
        internal = ("numba.core", "numba.np", "llvmlite")
        inside = {name for name in imported_names(module) if name.startswith(internal)}
        assert inside <= {"numba.core.errors.TypingError"}, module


@pytest.mark.parametrize("module", [m for m in MODULES if floor(m) == "manifolds"])
def test_each_manifold_meets_the_conformance_suite(module):
    tests = importlib.import_module(module.replace("rgeo.", "manifolds.test_"))
    assert {case.module.__name__ for case in tests.CASES} == {module}
    assert hasattr(tests.TestConformance, "test_metric_is_an_inner_product")
