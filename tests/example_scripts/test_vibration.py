import runpy
import sys

import numpy as np
import scipy.io
from support.processes import ROOT

from benchmarks.pencils import laplacian, laplacian_values


def test_vibration_example(tmp_path, monkeypatch, capsys):
    paths = [str(tmp_path / name) for name in ("k.mtx", "m.mtx")]
    for path, matrix in zip(paths, laplacian(9, 2)):
        scipy.io.mmwrite(path, matrix, symmetry="symmetric")
    monkeypatch.setattr(sys, "argv", ["vibration.py", *paths, "3"])
    runpy.run_path(ROOT / "examples/vibration.py", run_name="__main__")
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:])
    np.testing.assert_allclose(table[:, 1], laplacian_values(9, 2)[:3], 1e-7)
    np.testing.assert_allclose((2 * np.pi * table[:, 2]) ** 2, table[:, 1], 1e-6)
