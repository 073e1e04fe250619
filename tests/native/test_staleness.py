"""After an edit, stale code never runs: neither rgeo's own, nor that of a user's cached callers."""

import shutil
import zipfile

import numpy as np
import pytest
from numba import types
from support.processes import copy_package, python

from rgeo._bundle.result import Status
from rgeo._native import cache
from rgeo._run.state import Run

PROBES = """
import sys
import numpy as np
from numba import njit
from rgeo import poincare, sphere

@njit(cache=True)
def norm(x):
    return sphere.norm(x, x) + sphere.manifold(len(x)).dim

@njit(cache=True)
def dim(manifold):
    return manifold.dim

@njit(cache=True)
def rim(x):
    return poincare.exp(0.0 * x, 1e3 * x)[1]

@njit(cache=True)
def outer(x):
    return norm(x)

x = np.array([3.0, 4.0])
probes = {"outer": (outer, x)}
probes |= {"norm": (norm, x), "dim": (dim, sphere.manifold(5)), "rim": (rim, x)}
for name in sys.argv[1:]:
    caller, argument = probes[name]
    print(round(caller(argument), 9), len(caller.stats.cache_hits))
"""

EDITS = {
    "callee": ("_numerics/vectors.py", "return total(fma(1.0, even, odd))", "return 49.0", "norm"),
    "helper": ("_numerics/vectors.py", "return math.sqrt(squares)", "return squares", "norm"),
    "layout": ("_bundle/space.py", "    dim: int\n", "    unused: int\n    dim: int\n", "dim"),
    "constant": ("_numerics/annotations.py", "float(np.finfo(np.float64).eps)", "0.125", "rim"),
}
AFTER = {"callee": "8.0", "helper": "26.0", "layout": "4", "constant": "0.4"}


def probe(folder, *names):
    settings = {"PYTHONPATH": folder / "site", "NUMBA_CACHE_DIR": None}
    return python("probes.py", *names, cwd=folder, **settings).stdout.splitlines()


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), encoding="utf-8")


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    """A copy of the package and a user's module, each with its cache filled."""
    folder = tmp_path_factory.mktemp("before")
    copy_package(folder)
    (folder / "probes.py").write_text(PROBES)
    assert probe(folder, "norm", "dim", "rim") == ["6.0 0", "4 0", "0.8 0"]
    return folder


@pytest.fixture
def folder(before, tmp_path):
    return shutil.copytree(before, tmp_path / "copy")


def test_a_caller_outlasts_an_edit_that_it_cannot_depend_on(folder):
    edit(folder / "site/rgeo/poincare.py", "_RIM = 1.0 - 4.0 * EPS", "_RIM = 0.25")
    assert probe(folder, "norm", "dim", "rim") == ["6.0 1", "4 1", "0.2 0"]


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_leaves_no_stale_code(kind, folder):
    name, old, new, caller = EDITS[kind]
    edit(folder / "site/rgeo" / name, old, new)
    assert probe(folder, caller) == [f"{AFTER[kind]} 0"]
    (entries,) = (folder / "site/rgeo/__pycache__").glob("rgeo-*")
    modules = [path.name.partition("-")[0] for path in entries.iterdir()]
    assert len(modules) == len(set(modules))  # what the edit outdated is gone


def test_nor_does_a_caller_that_was_compiled_against_a_cached_one(folder):
    assert probe(folder, "outer") + probe(folder, "outer") == ["6.0 0", "6.0 1"]
    name, old, new, _ = EDITS["helper"]
    edit(folder / "site/rgeo" / name, old, new)
    assert probe(folder, "outer") == ["26.0 0"]


def test_other_settings_leave_the_cache_whole(folder):
    entries = set((folder / "site").rglob("*.nbc"))
    for settings in {"NUMBA_BOUNDSCHECK": 1}, {"NUMBA_CPU_NAME": "generic", "NUMBA_OPT": 1}:
        code = "import numpy as np, rgeo; rgeo.sphere.norm(np.ones(2), np.ones(2))"
        python("-c", code, cwd=folder, PYTHONPATH=folder / "site", NUMBA_CACHE_DIR=None, **settings)
    assert set((folder / "site").rglob("*.nbc")) > entries


def test_an_edit_under_a_running_process_does_not_poison_the_cache(tmp_path):
    package, settings = copy_package(tmp_path)
    start = "import numpy as np, pathlib; from rgeo import sphere; x = np.array([3.0, 4.0]); "
    change = f"p = pathlib.Path({str(package / '_numerics/vectors.py')!r}); "
    change += f"p.write_text(p.read_text().replace{EDITS['helper'][1:3]!r}); "
    for code, expected in (start + change, "5.0"), (start, "25.0"):
        output = python("-c", code + "print(sphere.norm(x, x))", cwd=tmp_path, **settings).stdout
        assert output.strip() == expected


def test_sources_in_an_archive_are_read_too(before, tmp_path):
    name, old, new, _ = EDITS["helper"]
    with zipfile.ZipFile(tmp_path / "rgeo.zip", "w") as archive:
        for path in (before / "site").rglob("*.py"):
            text = path.read_text(encoding="utf-8")
            text = text.replace(old, new) if path.match(name) else text
            archive.writestr(path.relative_to(before / "site").as_posix(), text)
    filled = shutil.copytree(before / "site/rgeo/__pycache__", tmp_path / "cache")
    code = "import numpy as np, rgeo; x = np.array([3.0, 4.0]); print(rgeo.sphere.norm(x, x))"
    settings = {"cwd": tmp_path, "PYTHONPATH": tmp_path / "rgeo.zip", "NUMBA_CACHE_DIR": filled}
    assert python("-c", code, **settings).stdout.strip() == "25.0"


def test_an_entry_depends_on_where_the_types_of_its_arguments_are_defined():
    """A function may be handed a struct or a class from a floor that it does not import."""
    kinds = Run.numba_type, types.Tuple([types.IntEnumMember(Status, types.int64)])
    modules = {build.module for build in cache._builds_behind(kinds)}
    assert modules >= {"rgeo._run.state", "rgeo._bundle.result"}


def test_closures_compiled_by_different_processes_are_told_apart(tmp_path):
    start = (
        "import numpy as np; from rgeo import orthogonal, stiefel; q, x = np.eye(3), np.eye(5, 2)\n"
    )
    first, second = "orthogonal.norm(q, q)\n", "print(stiefel.norm(x, x))\n"
    for code in first, second, first + second:
        output = python("-c", start + code, NUMBA_CACHE_DIR=tmp_path).stdout
    assert float(output) == pytest.approx(np.sqrt(2))
