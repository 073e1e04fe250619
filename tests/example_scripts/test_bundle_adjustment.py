import bz2

import bal_files
import bundle_adjustment
import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@pytest.fixture
def run(capsys):
    """Runs the example, and returns its objective."""

    def objective(*arguments):
        bundle_adjustment.main(list(map(str, arguments)))
        *_, seconds, _, label, value = capsys.readouterr().out.split()
        assert (seconds, label) == ("seconds", "objective")
        return float(value)

    return objective


def lines_of(bundle):
    (turns, shifts, lenses), rows = bundle.cameras, zip(*bundle[1:3], *bundle.pixels.T)
    cameras = np.column_stack([Rotation.from_matrix(turns).as_rotvec(), shifts, lenses])
    counts = len(cameras), len(bundle.points), len(bundle.pixels)
    table = [counts, *rows, *zip(np.append(cameras, bundle.points))]
    return [" ".join(map(str, row)) for row in table]


SMALL = lines_of(bal_files.knot(6, 80))


def test_ladybug(run, data):
    assert 13344.2 < run(data / "bundle" / "problem-49-7776-pre.txt") < 13345


def test_what_is_left_is_the_noise(run, picture):
    freedom = 2 * 7500 - (9 * 24 + 3 * 1500 - 7)
    assert run(*picture.option) == pytest.approx(0.5 * 0.5**2 * freedom, rel=0.04)
    assert len(picture.panels()) == 2


def test_however_the_file_was_saved(run, tmp_path):
    expected, path = bundle_adjustment.adjust(*bal_files.knot(6, 80)).fun, tmp_path / "bundle.txt"
    unseen = ["# a comment", "6 81 400", *SMALL[1:], "1 2 3"]
    for content in (
        "\r\n".join(SMALL).encode("utf-16"),
        "\t".join(SMALL).encode("utf-8-sig"),
        bz2.compress("\n".join(unseen).encode()),
    ):
        path.write_bytes(content)
        assert run(path) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("6 0 1 1", "line 3: '6' is not a camera from 0 to 5"),
        ("0 -1 1 1", "line 3: '-1' is not a point"),
        ("0 0 1,5 1", "line 3: '1,5' is not a finite number"),
        ("0 0 nan 1", "line 3: 'nan'"),
        ("0 0 1", "has 1896 numbers, but its counts call for 1897"),
    ],
)
def test_a_malformed_line_is_named(run, tmp_path, line, fault):
    (tmp_path / "bundle.txt").write_text("\n".join([*SMALL[:2], line, *SMALL[3:]]))
    with pytest.raises(SystemExit, match=fault):
        run(tmp_path / "bundle.txt")
