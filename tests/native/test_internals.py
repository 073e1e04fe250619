"""The manual lists every private name of Numba's that rgeo uses, and each does what rgeo needs."""

import ast
import re
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite.binding import Linkage
from numba import njit, types
from numba.core.errors import NumbaError
from numba.np import linalg
from support.problems import rayleigh
from support.processes import ROOT

from rgeo import rtr
from rgeo._native import blas, jit, libraries
from rgeo._numerics import products

SOURCES = [path.read_text("utf-8") for path in (ROOT / "rgeo/_native").glob("*.py")]
SECTION = (ROOT / "docs/architecture.md").read_text("utf-8").partition("### Private names")[2]
ROWS = re.findall(r"^\| (`.*) \| .* \| `(\w+)` \|$", SECTION, re.M)
LISTED = {name for names, _ in ROWS for name in re.findall(r"\w+", names)}
DOCUMENTED = {"errors", "event"}


def private_names():
    nodes = [node for source in SOURCES for node in ast.walk(ast.parse(source))]
    imported = {
        alias.name
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "numba"
        for alias in node.names
        if node.module not in ("numba", "numba.extending") or alias.name.startswith("_")
    }

    def members(nodes):
        nodes = list(nodes)
        bodies = [part for node in nodes if isinstance(node, ast.ClassDef) for part in node.body]
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        return attributes | {part.name for part in bodies if isinstance(part, ast.FunctionDef)}

    plain = (node for node in nodes if isinstance(node, ast.ClassDef) and not node.bases)
    own = members(node for cls in plain for node in ast.walk(cls)) - {"_numba_type_"}
    texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
    core = Path(numba.__file__).parent / "core"
    theirs = set(re.findall(r"\w+", "".join(p.read_text("utf-8") for p in core.rglob("*.py"))))
    found = (members(nodes) | texts) & theirs - own - {"_make", "_replace", "_getframe", "_module"}
    hidden = {name for name in found if re.fullmatch(r"_[a-z]\w+", name)}
    symbols = {text for text in texts if re.fullmatch(r"numba_\w+", str(text))}
    return (imported | hidden | symbols) - DOCUMENTED


def test_the_list_is_whole_and_current():
    assert len(private_names()) > 30 and private_names() - LISTED == set()
    assert LISTED - set(re.findall(r"\w+", "".join(SOURCES))) == set()
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert [test for _, test in ROWS if f"def {test}(" not in tests] == []


def test_numba_is_capped_where_the_readme_says():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest, cap = re.fullmatch(r"numba>=0\.(\d+),<0\.(\d+)", needs[0]).groups()
    assert f"Numba 0.{oldest} to 0.{int(cap) - 1}" in (ROOT / "README.md").read_text("utf-8")


def test_keywords_compile_nothing_more():
    problem, x0 = rayleigh(np.eye(2)), np.array([1.0, 0.0])
    rtr.solve(problem, x0)
    before = list(rtr.solve.signatures)
    rtr.solve(problem, x0, max_iter=3, kappa=0.5)
    njit(lambda problem, x0: rtr.solve(problem, x0, max_iter=5, history=True))(problem, x0)
    assert rtr.solve.signatures == before
    assert not any(isinstance(kind, types.Omitted) for kinds in before for kind in kinds)


def defined(function):
    """The functions in the machine code of a function of a vector, compiled as rgeo's are."""
    compiled = jit.compile_for(jit.public(function), [types.float64[::1]])
    return {f.name: f for f in compiled.library.get_defined_functions()}


def test_copies_of_callees_are_private():
    @njit
    def count_down(n):  # recursive, and so not inlined
        return 0.5 if n < 1 else np.sqrt(count_down(n - 1) + count_down(n - 2))

    functions = defined(lambda x: count_down(len(x)))
    assert {f.linkage for name, f in functions.items() if "count_down" in name} == {Linkage.private}


def test_helpers_are_left_to_their_callers(monkeypatch):
    seen = []
    monkeypatch.setattr(libraries.ForInlining, "_optimize_final_module", lambda s: seen.append(s))
    double = jit.helper(lambda x: 2 * x)
    assert njit(lambda x: double(x))(4) == 8
    (library,) = seen
    assert [library.get_pointer_to_function(f.name) for f in library.get_defined_functions()] == [0]


def test_shortcuts_keep_the_meaning():
    def plain(a, b, n):
        return min(a, b), max(a, b, n), min(n, 3), a**2, a**n, n // 2 - a * b, float(a < n or b)

    for given in (1.5, -2.0, 4), (np.nan, 1.0, -1), (2.0, np.nan, 0), (-0.5, np.inf, 3):
        np.testing.assert_array_equal(jit.public(plain)(*given), plain(*given))

    @jit.helper
    def positive(x):
        if x < 0:
            raise ValueError("negative")
        return x

    def catching(x):
        try:
            return positive(x)
        except Exception:
            return 7

    assert jit.public(catching)(-1) == 7
    with pytest.raises(ValueError, match="negative"):
        jit.public(lambda x: positive(x) + positive(-x))(1)


def test_lean_functions_count_no_references():
    def allocate(x):
        return len([x[0]])

    assert jit.public(allocate)(np.zeros(2)) == 1
    with pytest.raises(NumbaError, match="NRT required but not enabled"):
        jit.public(allocate, lean=True)(np.zeros(2, np.float32))


def test_a_blas_of_another_width_is_refused(monkeypatch):
    assert njit(lambda: blas.check_blas())() in (2**31 - 1, 2**63 - 1)
    a, out = np.arange(6.0).reshape(2, 3) * 1j, np.empty((2, 2), complex)
    njit(lambda a, out: products.product_adjoint(a, a, out))(a, out)
    np.testing.assert_allclose(out, a @ a.conj().T)
    other = np.int64 if linalg.F_INT_nptype is np.int32 else np.int32
    monkeypatch.setattr(linalg, "F_INT_nptype", other)
    with pytest.raises(RuntimeError, match=r"BLAS takes \d+-bit integers but Numba was built"):
        njit(lambda: blas.check_blas())()
