"""Imports run downward only, and Numba's internals stay in one place."""

import ast
import functools
import graphlib

from support.processes import ROOT

import rgeo

SOLVERS = {
    "rtr",
    "cg",
    "bfgs",
    "descent",
    "newton",
    "gauss_newton",
    "tcg",
    "linear_cg",
    "linesearch",
}
MANIFOLDS = {name for name in rgeo.__all__ if hasattr(getattr(rgeo, name), "riemannian_hessian")}
MANIFOLDS -= {"Manifold"}
DOOR = {"_door", "_minimize", "_least_squares", "_eigenspace", "_many"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {path.stem: set(imports(path)) for path in (ROOT / "rgeo").glob("*.py")}
GRAPH = {
    module: {name.split(".")[1] for name in names if name.startswith("rgeo.")}
    for module, names in IMPORTS.items()
}


@functools.cache
def below(module):
    return set().union(*({name} | below(name) for name in GRAPH.get(module, ())))


def test_imports_run_downward():
    graphlib.TopologicalSorter(GRAPH).prepare()  # raises on a cycle
    assert len(MANIFOLDS) > 20
    for solver in SOLVERS:
        assert not below(solver) & (MANIFOLDS | DOOR), solver
    for manifold in MANIFOLDS:
        assert not below(manifold) & (SOLVERS | DOOR), manifold


def test_native_code_knows_nothing_above_it():
    for path in (ROOT / "rgeo/_native").glob("*.py"):
        assert all(name.startswith("rgeo._native") for name in imports(path) if "rgeo" in name)


def test_only_native_code_touches_internals():
    for module, names in IMPORTS.items():
        inside = {name for name in names if name.startswith(("numba.core", "numba.np", "llvmlite"))}
        assert inside <= {"numba.core.errors.TypingError"}, module
