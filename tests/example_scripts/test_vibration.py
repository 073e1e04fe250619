import runpy
import sys

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import vibration
from support.processes import ROOT

from benchmarks.pencils import laplacian, laplacian_values


def test_vibration_example(tmp_path, monkeypatch, capsys, picture):
    paths = [str(tmp_path / name) for name in ("k.mtx", "m.mtx")]
    for path, matrix in zip(paths, laplacian(9, 2)):
        scipy.io.mmwrite(path, matrix, symmetry="symmetric")
    monkeypatch.setattr(sys, "argv", ["vibration.py", *paths, "3", *picture.option])
    runpy.run_path(ROOT / "examples/vibration.py", run_name="__main__")
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:])
    np.testing.assert_allclose(table[:, 1], laplacian_values(9, 2)[:3], 1e-7)
    np.testing.assert_allclose((2 * np.pi * table[:, 2]) ** 2, table[:, 1], 1e-6)
    assert [axes.get_title() for axes in picture.panels()] == [f"{f:.3g} Hz" for f in table[:, 2]]


def test_only_the_ground_resists_moving_the_whole_tower():
    stiffness, _ = vibration.tower(4)
    np.testing.assert_allclose(stiffness @ np.ones(4), [2e9, 0, 0, 0], atol=1e-3)


def test_a_stiffness_alone_is_refused(capsys):
    with pytest.raises(SystemExit):
        vibration.main(["k.mtx"])
    assert "needs a mass" in capsys.readouterr().err


def test_with_no_files_it_solves_the_tower(capsys):
    vibration.main([])
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:])
    expected = scipy.linalg.eigvalsh(*(matrix.toarray() for matrix in vibration.tower(60)))[:6]
    np.testing.assert_allclose(table[:, 1], expected, 1e-7)
