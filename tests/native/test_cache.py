"""Compiled code is reused whenever it can be."""

import compileall
import contextlib
import os
import shutil
import subprocess
import sys
import textwrap

import pytest
from support.processes import copy_package, environment, python, script

from rgeo._native.cache import folders

SOLVE = """
    import numpy as np
    from numba import njit
    from numba.core import event
    import rgeo
    from rgeo import rtr, sphere
    {preamble}

    @njit
    def cost(x, data):
        total = 0.0
        for i in range(len(x)):  # loops compile in a fraction of the time that @ takes
            total += {matrix}[i, i] * x[i] * x[i]
        return total

    @njit
    def egrad(x, data):
        grad = np.empty(len(x))
        for i in range(len(x)):
            grad[i] = 2 * {matrix}[i, i] * x[i]
        return grad

    a = np.diag([1.0, 2, 3, 4])
    with event.install_recorder("numba:compile") as recorder:
        problem = rgeo.Problem(sphere.manifold(4), cost, egrad, args=({data},))
        result = rtr.solve(problem, np.full(4, 0.5), gtol=1e-9)
    compiled = {{e.data["dispatcher"].py_func for _, e in recorder.buffer}}
    print(round(result.fun, 9), *sorted(f.__name__ for f in compiled if "rgeo" in f.__module__))
"""
PLAIN = SOLVE.format(preamble="", matrix="data", data="a")
NAMED = SOLVE.format(preamble="from records import Data", matrix="data.a", data="Data(a)")
NORM = "import numpy, rgeo; print(rgeo.sphere.norm(*[numpy.array([3.0, 4.0])] * 2))"


@pytest.fixture(scope="module")
def precompiled(tmp_path_factory):
    """An empty cache that `precompile` has filled, and what it printed."""
    folder = tmp_path_factory.mktemp("precompiled")
    output = python("-m", "rgeo.precompile", "sphere", "rtr", NUMBA_CACHE_DIR=folder).stdout
    with contextlib.suppress(OSError):  # spare the other tests the same work
        shutil.copytree(folder, folders()[0].parent, dirs_exist_ok=True)
    return folder, output


@pytest.fixture(scope="module")
def warm(precompiled, tmp_path_factory):
    """That cache after one solve, and what the solve printed."""
    folder = tmp_path_factory.mktemp("warm")
    shutil.copytree(precompiled[0], folder / "cache")
    return folder / "cache", script(folder, PLAIN, NUMBA_CACHE_DIR=folder / "cache")


@pytest.fixture
def cache(warm, tmp_path):
    return shutil.copytree(warm[0], tmp_path / "cache")


@pytest.fixture
def installed(tmp_path):
    return copy_package(tmp_path)


def race(folder, text, cache):
    """The outputs of three processes that start together."""
    (folder / "script.py").write_text(textwrap.dedent(text))
    settings = {"cwd": folder, "env": environment(NUMBA_CACHE_DIR=cache), "stdout": subprocess.PIPE}
    racers = [subprocess.Popen([sys.executable, "script.py"], **settings) for _ in range(3)]
    return [racer.communicate(timeout=600)[0].split() for racer in racers]


def test_precompile_leaves_nothing_to_compile(precompiled, warm):
    assert str(precompiled[0]) in precompiled[1]
    assert warm[1] == "1.0 _hold"  # which depends on the types of the user's own arguments
    assert "unknown names" in python("-m", "rgeo.precompile", "torus", check=False).stderr


def test_nor_do_options_complex_points_or_kernels_compile(cache, tmp_path):
    text = """
        import numpy as np
        from numba.core import event
        import rgeo
        from rgeo import sphere

        d, ball = np.arange(1.0, 21), sphere.manifold(20, dtype=complex)
        given = {"egrad": lambda x: 2 * d * x, "callback": lambda state: None, "rng": 0}
        with event.install_recorder("numba:compile") as recorder:
            for options in {}, {"gtol": 1, "radius": 0.1}, {"randomize": True, "max_time": 9}:
                x = rgeo.minimize(lambda x: d @ abs(x) ** 2, None, ball, **given, **options).x
            sphere.dist(x, x), sphere.exp(x, 0 * x, x), sphere.mean(x[None]), ball.log(x, x)
        print({e.data["dispatcher"].py_func.__name__ for _, e in recorder.buffer})
    """
    assert script(tmp_path, text, NUMBA_CACHE_DIR=cache) == "set()"


def test_nor_does_any_traced_cost(cache, tmp_path):
    text = """
        import numpy as np, scipy.sparse
        from numba.core import event
        import rgeo

        a, counts = scipy.sparse.eye_array(4, format="csr"), np.arange(4, dtype=np.uint8)

        def cost(x):
            matrix = np.diag(np.cumsum(x**2) + counts + 1)
            return np.linalg.slogdet(matrix)[1] + np.sum(np.sort(a @ x)[[0, 2, 2]] ** 2) + x.max()

        with event.install_recorder("numba:compile") as recorder:
            result = rgeo.minimize(cost, None, rgeo.sphere.manifold(4), rng=0, max_iter=3)
        assert "Differences" not in result.message
        print({e.data["dispatcher"].py_func.__name__ for _, e in recorder.buffer})
    """
    assert script(tmp_path, text, NUMBA_CACHE_DIR=cache) == "set()"


def test_processes_that_start_together_on_an_empty_cache_all_succeed(tmp_path):
    assert race(tmp_path, NORM, tmp_path / "cache") == [[b"5.0"]] * 3


def test_processes_that_compile_a_solver_together_all_succeed(cache, tmp_path):
    shutil.rmtree(*cache.rglob("rgeo.rtr-*"))
    outputs = race(tmp_path, PLAIN, cache)
    assert [output[0] for output in outputs] == [b"1.0"] * 3
    assert any(b"_iterate" in output for output in outputs)


def test_an_edit_elsewhere_compiles_nothing(cache, installed, tmp_path):
    package, settings = installed
    for name in "spd.py", "gauss_newton.py", "_fit/model.py", "_geometry/definite.py":
        with open(package / name, "a", encoding="utf-8") as source:
            source.write("_EDITED = True\n")
    assert script(tmp_path, PLAIN, **settings | {"NUMBA_CACHE_DIR": cache}) == "1.0"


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
    shutil.rmtree(package / "__pycache__", ignore_errors=True)
    (package / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    assert script(tmp_path, NORM, HOME=home, XDG_CACHE_HOME=None, **settings) == "5.0"
    assert any(name.endswith(".nbc") for _, _, names in os.walk(home) for name in names) == has_home


def test_a_read_only_install_follows_xdg_cache_home(installed, tmp_path):
    package, settings = installed
    shutil.rmtree(package / "__pycache__", ignore_errors=True)
    (package / "__pycache__").touch()
    assert script(tmp_path, NORM, XDG_CACHE_HOME=tmp_path / "xdg", **settings) == "5.0"
    assert any(tmp_path.glob("xdg/numba/rgeo-*/*/*.nbc"))


def test_an_install_without_sources_works_and_caches_nothing(installed, tmp_path):
    package, settings = installed
    assert compileall.compile_dir(package, quiet=1, legacy=True)
    for source in package.rglob("*.py"):
        source.unlink()
    assert script(tmp_path, NORM, **settings | {"NUMBA_CACHE_DIR": tmp_path / "cache"}) == "5.0"
    assert not any(tmp_path.glob("cache/**/*.nbc"))


def test_another_cpu_or_numpy_has_entries_of_its_own(tmp_path):
    def count(text=NORM, cpu=None):
        assert script(tmp_path, text, NUMBA_CACHE_DIR=tmp_path, NUMBA_CPU_NAME=cpu) == "5.0"
        return len(list(tmp_path.rglob("*.nbc")))

    other_numpy = f"import numba, numpy; numpy.__version__ += '.1'; {NORM}"
    assert 0 < count() < count(cpu="generic") < count(other_numpy)
