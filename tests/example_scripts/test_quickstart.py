import sys

import numpy as np
import pytest
import quickstart
import scipy.io
import scipy.sparse
from support.processes import ROOT, python

QUICKSTART = ROOT / "examples/quickstart.py"


@pytest.fixture
def last_number(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["quickstart.py", *map(str, arguments)])
        with pytest.raises(SystemExit, match=r"^0$"):
            quickstart.main()
        return float(capsys.readouterr().out.split()[-1])

    return run


def test_generated_data():
    output = python(QUICKSTART).stdout
    assert "Converged" in output and float(output.split("LAPACK:")[1].split()[0]) < 1e-12


def test_494_bus(data, last_number):
    path = data / "matrices/494_bus.mtx"
    expected = np.linalg.eigvalsh(scipy.io.mmread(path).toarray())[-5:].sum()
    assert last_number(path) == pytest.approx(expected, rel=1e-9)


def test_rectangular_matrix_saved_on_windows(tmp_path, rng, last_number, picture):
    a, path = rng.integers(-9, 9, (7, 4)), tmp_path / "a.mtx"
    scipy.io.mmwrite(path, a)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    expected = np.sum(np.linalg.svd(a)[1][:2] ** 2)
    assert last_number(path, "--rank", 2, *picture.option) == pytest.approx(expected, rel=1e-9)
    assert picture.panels()[0].lines[0].get_ydata().sum() == pytest.approx(expected, rel=1e-9)


def test_sparse_hermitian_matrix_too_large_for_differences(tmp_path, rng, last_number):
    a, path = scipy.sparse.random_array((400, 400), dtype=complex, rng=rng), tmp_path / "a.mtx"
    scipy.io.mmwrite(path, a := a + a.conj().T)
    expected = np.linalg.eigvalsh(a.toarray())[-5:].sum()
    assert last_number(path) == pytest.approx(expected, rel=1e-9)


def test_malformed_file_is_named(tmp_path):
    path = tmp_path / "a.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 x 3\n")
    failed = python(QUICKSTART, path, check=False)
    assert failed.returncode == 1 and "line 3" in failed.stderr and "Traceback" not in failed.stderr
