"""Compiled code is reused when it can be, and never when it is stale."""

import os
import shutil
import subprocess
import sys

import pytest
from support.processes import ROOT, environment, python, script

SOLVE = """
    import numpy as np
    from numba import njit
    from numba.core import event
    import rgeo
    from rgeo import rtr, sphere
    {preamble}

    @njit
    def cost(x, data):
        return x @ ({matrix} @ x)

    @njit
    def egrad(x, data):
        return 2 * ({matrix} @ x)

    a = np.diag([1.0, 2, 3, 4])
    with event.install_recorder("numba:compile") as recorder:
        problem = rgeo.Problem(sphere.manifold(4), cost, egrad, args=({data},))
        result = rtr.solve(problem, np.full(4, 0.5), gtol=1e-9)
    compiled = {{e.data["dispatcher"].py_func for _, e in recorder.buffer}}
    print(round(result.fun, 9), *sorted(f.__name__ for f in compiled if "rgeo" in f.__module__))
"""
PLAIN = SOLVE.format(preamble="", matrix="data", data="a")
NAMED = SOLVE.format(preamble="from records import Data", matrix="data.a", data="Data(a)")

CALLER = """
    import numpy as np
    from numba import njit
    from rgeo import sphere

    @njit(cache=True)
    def caller(x):
        return sphere.norm(x, x) + sphere.manifold(len(x)).dim

    print(caller(np.array([3.0, 4.0])), len(caller.stats.cache_hits))
"""


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A cache that one solve has filled, while two more processes raced to do the same."""
    folder = tmp_path_factory.mktemp("warm")
    (folder / "script.py").write_text("if True:" + PLAIN)
    settings = environment(NUMBA_CACHE_DIR=folder / "cache")
    racers = [
        subprocess.Popen(
            [sys.executable, "script.py"], cwd=folder, env=settings, stdout=subprocess.PIPE
        )
        for _ in range(3)
    ]
    outputs = [racer.communicate(timeout=600)[0].split() for racer in racers]
    return folder / "cache", outputs


@pytest.fixture
def cache(warm, tmp_path):
    return shutil.copytree(warm[0], tmp_path / "cache")


@pytest.fixture
def installed(tmp_path):
    """A copy of the package, and the variables with which it keeps its cache beside itself."""
    site = tmp_path / "site"
    shutil.copytree(ROOT / "rgeo", site / "rgeo", ignore=shutil.ignore_patterns("__pycache__"))
    return site / "rgeo", {"PYTHONPATH": site, "NUMBA_CACHE_DIR": None}


def test_processes_that_start_together_on_an_empty_cache_all_succeed(warm):
    assert [output[0] for output in warm[1]] == [b"1.0"] * 3
    assert any(b"_iterate" in output for output in warm[1])


def test_a_warm_process_compiles_nothing_of_rgeo(cache, tmp_path):
    assert script(tmp_path, PLAIN, NUMBA_CACHE_DIR=cache) == "1.0"


def test_a_new_type_in_args_neither_compiles_the_solver_nor_reaches_the_cache(cache, tmp_path):
    before = set(cache.rglob("*"))
    records = tmp_path / "records.py"
    records.write_text("import collections\nData = collections.namedtuple('Data', 'a')\n")
    assert script(tmp_path, NAMED, NUMBA_CACHE_DIR=cache) == "1.0 _hold"
    records.unlink()
    assert script(tmp_path, PLAIN, NUMBA_CACHE_DIR=cache) == "1.0"
    assert set(cache.rglob("*")) == before


def test_damaged_entries_are_compiled_again(cache, tmp_path):
    for pattern, keep in ("*._dot-*", 0), ("*._combine-*", 500):
        (entry,) = cache.rglob(pattern)
        entry.write_bytes(entry.read_bytes()[:keep])
    assert script(tmp_path, PLAIN, NUMBA_CACHE_DIR=cache) == "1.0 _combine _dot"


def test_editing_a_callee_leaves_no_stale_code_in_rgeo_or_in_its_callers(installed, tmp_path):
    package, settings = installed
    assert script(tmp_path, CALLER, **settings) == "6.0 0"
    assert python("script.py", cwd=tmp_path, **settings).stdout.strip() == "6.0 1"
    source = package / "_numerics/vectors.py"
    edited = source.read_text().replace("return math.sqrt(squares)", "return squares")
    source.write_text(edited)
    assert python("script.py", cwd=tmp_path, **settings).stdout.strip() == "26.0 0"
    assert len(list((package / "__pycache__").glob("rgeo-*"))) == 1


def test_a_cached_caller_finds_its_problem_again(cache, tmp_path):
    text = (
        PLAIN.split("    a = np.diag")[0]
        + """
    @njit(cache=True)
    def pipeline(a):
        problem = rgeo.Problem(sphere.manifold(4), cost, egrad, args=(a,))
        return rtr.solve(problem, np.full(4, 0.5), gtol=1e-9).fun

    print(round(pipeline(np.diag([2.0, 3, 4, 5])), 9), len(pipeline.stats.cache_hits))
    """
    )
    assert script(tmp_path, text, NUMBA_CACHE_DIR=cache) == "2.0 0"
    assert python("script.py", cwd=tmp_path, NUMBA_CACHE_DIR=cache).stdout.strip() == "2.0 1"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder as on Linux")
@pytest.mark.parametrize("has_home", [True, False])
def test_read_only_install(installed, tmp_path, has_home):
    # A file where each folder should go stops root too, which permissions would not.
    package, settings = installed
    (package / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    text = "import numpy, rgeo; print(rgeo.sphere.norm(*[numpy.array([3.0, 4.0])] * 2))"
    assert script(tmp_path, text, HOME=home, XDG_CACHE_HOME=None, **settings) == "5.0"
    assert any(name.endswith(".nbc") for _, _, names in os.walk(home) for name in names) == has_home


def test_precompile_leaves_nothing_to_compile(tmp_path):
    cache = tmp_path / "cache"
    output = python("-m", "rgeo.precompile", "sphere", "rtr", NUMBA_CACHE_DIR=cache).stdout
    assert str(cache) in output
    # What is left depends on the types of the user's own arguments.
    assert script(tmp_path, PLAIN, NUMBA_CACHE_DIR=cache) == "1.0 _hold"
    assert "unknown names" in python("-m", "rgeo.precompile", "torus", check=False).stderr
