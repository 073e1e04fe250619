"""The paper's experiments on pencils, and the example that reads one."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from benchmarks.pencil_experiments import convergence, efficiency, work
from benchmarks.pencils import laplacian, laplacian_values

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_near_start():
    curves = convergence(np.random.default_rng(0), near=True)
    assert work(curves["RTR"], False) <= 5 and work(curves["RQI"], False) <= 3
    errors = curves["Tracemin"][:, 1]
    assert errors[4] / errors[3] == pytest.approx(errors[3] / errors[2], rel=0.3)


def test_far_start():
    curves = convergence(np.random.default_rng(0), near=False)
    assert work(curves["RTR"], False) <= 20 and work(curves["Tracemin"], False) <= 30
    assert curves["RQI"][-1, 1] == pytest.approx(np.pi / 2)  # another eigenvector


@pytest.mark.parametrize(("p", "most"), [(1, 320), (5, 1000)])
def test_every_method_reaches_the_eigenspace(p, most):
    for curve in efficiency(np.random.default_rng(0), p).values():
        assert work(curve, True) <= most


def test_vibration_example(tmp_path, monkeypatch, capsys):
    paths = [str(tmp_path / name) for name in ("k.mtx", "m.mtx")]
    for path, matrix in zip(paths, laplacian(9, 2)):
        scipy.io.mmwrite(path, matrix, symmetry="symmetric")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["vibration.py", *paths, "3"])
    runpy.run_path(EXAMPLES / "vibration.py", run_name="__main__")
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:])
    np.testing.assert_allclose(table[:, 1], laplacian_values(9, 2)[:3], 1e-7)
    np.testing.assert_allclose((2 * np.pi * table[:, 2]) ** 2, table[:, 1], 1e-6)
