"""Imports run downward only, and Numba's internals stay in one place.

A module's floor is its folder, whose `__init__` says what it may import. A public module is a
manifold if it exports `manifold`, and otherwise stands with the solvers.
"""

import ast
import functools
import graphlib
import importlib
import importlib.util
import inspect
import re

import pytest
from support.processes import ROOT

import rgeo
from rgeo._native import sources
from rgeo._run import budget, state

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
    rules["solvers"] = rules["solvers"] - {"_problem"} | {"_eigen"}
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
    assert list(PACKAGE.glob("_[a-z]*.py")) == []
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


PARTS = {
    name.lower(): cls
    for name, cls in (vars(state) | vars(budget)).items()
    if "Written by" in (getattr(cls, "__doc__", None) or "")
}


def struct_of(node, known):
    """The part of a run that an expression stands for, by annotations and earlier assignments."""
    if isinstance(node, ast.Name):
        return known.get(node.id)
    if isinstance(node, ast.Attribute) and (owner := struct_of(node.value, known)):
        return PARTS.get(getattr(owner.__annotations__.get(node.attr), "__name__", "").lower())
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id in ("start", "start_at", "new_run", "differentiated_at"):
            return state.Run
        if node.func.id in ("new", "at"):
            return PARTS.get(ast.unparse(node.args[node.func.id == "new"]).lower())
    return None


def writes(tree):
    """Each field of a part that is assigned to, or an entry of it, with the function that does."""
    for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        given = (a for a in function.args.args if isinstance(a.annotation, ast.Name))
        known = {a.arg: PARTS.get(a.annotation.id.lower()) for a in given}
        assignments = [node for node in ast.walk(function) if isinstance(node, ast.Assign)]
        for node in sorted(assignments, key=lambda node: node.lineno):
            target, value = node.targets[0], node.value
            is_parallel = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
            for name, part in zip(target.elts, value.elts) if is_parallel else [(target, value)]:
                if isinstance(name, ast.Name):
                    known[name.id] = struct_of(part, known) or known.get(name.id)
        for node in ast.walk(function):
            if isinstance(getattr(node, "ctx", None), ast.Store):
                is_entry = isinstance(node, ast.Subscript)
                field = node.value if is_entry else node
                if is_entry and ast.unparse(field) == "run.ambient":  # room for anyone's work
                    continue
                if isinstance(field, ast.Attribute) and (cls := struct_of(field.value, known)):
                    yield cls, field.attr, function.name


def test_writes_are_seen_through_aliases():
    text = """def f(run: Run, other: Objective):
        rule, k = run.stopping, 0
        rule.idle += 1
        run.bounds.low[k], other.counts.nfev, run.here.fun = 0, 0, 0
        new(run.arena, Scaling).noise = run.nit"""
    assert {name for _, name, _ in writes(ast.parse(text))} == {"idle", "low", "nfev", "noise"}


def test_each_part_of_a_run_is_small_and_written_by_the_package_that_it_names():
    writers = {cls: set() for cls in PARTS.values()}
    for module in MODULES:
        for cls, _, _ in writes(TREES[module]):
            writers[cls].add(floor(module))
    assert len(PARTS) == 12
    for cls, found in writers.items():
        assert found == {re.search(r"Written by `(\w+)`", cls.__doc__)[1]}, cls.__name__
        assert len(cls.__annotations__) <= (18 if cls is state.Run else 13), cls.__name__


def test_one_function_sets_the_status():
    found = (write for module in MODULES for write in writes(TREES[module]))
    assert [name for _, field, name in found if field == "status"] == ["set_status"]


@functools.cache
def below(module):
    return {module}.union(*map(below, imported_modules(module) - {"rgeo"}))


def test_plain_solvers_know_nothing_of_constraints_and_linear_ones_nothing_of_runs():
    for name in "descent", "rtr":
        assert not {floor(m) for m in below(f"rgeo.{name}")} & {"_constrained", "_l1", "_tracing"}
    for name in "tcg", "linear_cg", "_eigen.convergence":
        assert "rgeo._run.state" not in below(f"rgeo.{name}")


def compiled_functions(module):
    """Those that one of rgeo's decorators compiles, or that write LLVM's IR."""
    marks = {"helper", "linked", "public", "generic", "kernel", "solver", "on_points", "spliced"}
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.FunctionDef):
            decorators = {ast.unparse(getattr(d, "func", d)) for d in node.decorator_list}
            if decorators & {*marks, "intrinsic"} or "builder" in [a.arg for a in node.args.args]:
                yield node


def test_modules_that_no_cache_key_covers_reach_no_compiled_code():
    exempt = set(filter(sources.is_python_only, MODULES))
    assert {"rgeo._native.mistakes", "rgeo._bundle.hints"} <= exempt
    for module in MODULES:
        functions = list(compiled_functions(module))
        assert not (functions and module in exempt), module
        paths = [name.rpartition(".") for name in imported_names(module)]
        taken = {name for home, _, name in paths if home in exempt or f"{home}.{name}" in exempt}
        for function in functions:
            nodes = [node for part in function.body for node in ast.walk(part)]
            names = [node for node in nodes if isinstance(node, ast.Name)]
            local = {n.id for n in names if isinstance(n.ctx, ast.Store)}
            local |= {a.arg for a in ast.walk(function) if isinstance(a, ast.arg)}
            assert not ({n.id for n in names} - local) & taken, (module, function.name)


@pytest.mark.parametrize("module", [m for m in MODULES if floor(m) in ("_stopping", "_scaling")])
def test_the_stopping_rule_has_no_bare_threshold(module):
    functions = (node for node in TREES[module].body if isinstance(node, ast.FunctionDef))
    nodes = (node for function in functions for node in ast.walk(function))
    numbers = {n.value for n in nodes if isinstance(n, ast.Constant) and type(n.value) is float}
    assert numbers <= {0.0, 0.25, 0.5, 1.0, 2.0}  # those of the formulas for a parabola


def test_a_missing_module_is_missing():
    assert importlib.util.find_spec("rgeo._version") is None
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("rgeo._no_such_module")


def test_a_kernel_shows_its_own_source():
    source = inspect.getsource(rgeo.stiefel.transport)
    assert "def transport(" in source and rgeo.stiefel.transport.__doc__.splitlines()[0] in source
    assert inspect.signature(rgeo.stiefel.transport).parameters["out"].default is None
