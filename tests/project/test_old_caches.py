"""What a user's Numba cached under a release is a miss under this code, and never an error."""

import io
import subprocess
import tarfile

import pytest
from support.processes import ROOT, python

from project.test_releases import each_release
from rgeo._native.cache import require_build

PROGRAM = """
import sys
import numpy as np
import scipy.sparse
from numba import njit, typeof
import rgeo
from rgeo import linalg, rtr, sphere, tcg

@njit(cache=True)
def cost(x):
    return x[0]

@njit(cache=True)
def inner(x):
    return sphere.norm(x, x)

@njit(cache=True)
def outer(x):
    return inner(x)

@njit(cache=True)
def takes(value):
    return 1.0

@njit(cache=True)
def pipeline(problem, x):
    return rtr.solve(problem, x, max_iter=0).fun

x = np.array([0.6, 0.8])
if sys.argv[1] == "inner":  # so that `outer` is compiled against code from the cache
    sys.exit(inner(x) != 1.0)
history = np.empty(0, [("fun", float)])
result = rgeo.Result(x, 0.0, 0.0, True, rgeo.Status.CONVERGED, 0, 0, 0, 0, history)
problem, matrix = rgeo.Problem(sphere.manifold(2), cost), linalg.csr(scipy.sparse.eye_array(2))
values = result, problem, problem.manifold, matrix, tcg.Stop.BOUNDARY, rgeo.Each(x)
pipeline.compile((typeof(problem), typeof(x)))
print(outer(x), sum(map(takes, values)), sum(len(f.stats.cache_hits) for f in (outer, pipeline)))
"""


@each_release
def test_callers_and_signatures_are_compiled_again(release, tmp_path):
    archive = subprocess.run(
        ["git", "archive", release.stem, "rgeo"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("the release is not in this copy's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as sources:
        sources.extractall(tmp_path / "old", filter="data")
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(package, what):
        settings = {"PYTHONPATH": package, "NUMBA_CACHE_DIR": None, "RGEO_COMPILE_AHEAD": 0}
        return python("program.py", what, cwd=tmp_path, **settings).stdout.strip()

    run(tmp_path / "old", "inner")
    assert run(tmp_path / "old", "all") == "1.0 6.0 0"
    assert [run(ROOT, "all") for _ in range(2)] == ["1.0 6.0 0", "1.0 6.0 2"]


def test_code_from_another_build_is_a_miss_to_numba():
    for build in "0123456789abcdef", "rgeo.sphere:0123456789abcdef", "rgeo._solver.gone:0":
        with pytest.raises(OSError, match="another build"):
            require_build(build)


def test_a_users_own_missing_module_is_still_reported(tmp_path):
    (tmp_path / "mine.py").write_text("import typing\nclass Pair(typing.NamedTuple): a: int")
    (tmp_path / "cached.py").write_text("import numba\n@numba.njit(cache=True)\ndef f(x): return 1")
    settings = {"cwd": tmp_path, "NUMBA_CACHE_DIR": None}
    python("-c", "import cached, mine; cached.f(mine.Pair(1))", **settings)
    (tmp_path / "mine.py").unlink()
    failed = python("-c", "import cached, rgeo; cached.f(1)", check=False, **settings)
    assert "No module named 'mine'" in failed.stderr
