import itertools

import g2o_files
import numpy as np
import pose_graph
import pytest
import scipy.optimize
import trajectories
from scipy.spatial.transform import Rotation

INFORMATION = np.diag([4.0, 9, 16, 50, 60, 70]) + 0.5
ENTRIES = " ".join(map(str, INFORMATION[np.triu_indices(6)]))
EDGE = f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 {ENTRIES}"


@pytest.fixture
def run(capsys):
    """Runs the example, and returns the last number that it prints."""

    def last_number(path, *options):
        pose_graph.main([str(path), *options])
        return float(capsys.readouterr().out.split()[-1])

    return last_number


def test_published_pose_graphs(run, data):
    assert round(run(data / "posegraph" / "sphere2500.g2o")) == 1687
    assert round(run(data / "posegraph" / "intel.g2o"), 2) == 52.35
    assert run(data / "posegraph" / "manhattan.g2o") == pytest.approx(6432, abs=1)
    # GTSAM reaches the same value.
    assert run(data / "posegraph" / "smallGrid3D.g2o") == pytest.approx(1025.398056)


def test_untidy_graph_agrees_with_scipy(run, rng, tmp_path):
    """Two parts, scattered ids, a repeated and a reversed edge, and no usable guesses."""
    pairs = [*itertools.combinations(range(4), 2), (0, 1), (3, 2), (4, 5), (5, 4)]
    (i, j), ids = np.transpose(pairs), [70, 3, 2**40, 9, 500, 11]
    truth = rng.standard_normal((6, 6))
    turns = Rotation.from_rotvec(truth[i, :3]).inv() * Rotation.from_rotvec(truth[j, :3])
    turns = turns * Rotation.from_rotvec(0.1 * rng.standard_normal((len(i), 3)))
    shifts = Rotation.from_rotvec(truth[i, :3]).inv().apply(truth[j, 3:] - truth[i, 3:])
    shifts += 0.1 * rng.standard_normal(shifts.shape)
    tau = 3 / np.trace(np.linalg.inv(INFORMATION[:3, :3]))
    kappa = 1.5 / np.trace(np.linalg.inv(INFORMATION[3:, 3:]))

    def residuals(poses):
        angles, t = np.hsplit(poses.reshape(6, 6), 2)
        r = Rotation.from_rotvec(angles).as_matrix()
        shifting = t[j] - t[i] - np.einsum("kab,kb->ka", r[i], shifts)
        return np.append(kappa**0.5 * (r[j] - r[i] @ turns.as_matrix()), tau**0.5 * shifting)

    expected = 2 * scipy.optimize.least_squares(residuals, truth.ravel(), ftol=1e-13).cost
    lines = ["VERTEX_SE3:QUAT 1 0 0 0 0 0 0 1", "FIX 70", "", "# a comment"]
    for (a, b), shift, quaternion in zip(pairs, shifts, 2 * turns.as_quat()):
        numbers = " ".join(map(str, [ids[a], ids[b], *shift, *quaternion]))
        lines.append(f"EDGE_SE3:QUAT {numbers} {ENTRIES}")
    lines.append("EDGE_SE3:QUAT 70 500 1 2 3 0 0 0 1" + " 0" * 21)  # it weighs nothing
    for encoding, end in ("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"):
        (tmp_path / "graph.g2o").write_bytes(end.join(lines).encode(encoding))
        assert run(tmp_path / "graph.g2o") == pytest.approx(expected, rel=1e-8)


def test_a_graph_without_loops_fits_exactly(run, tmp_path, picture):
    (tmp_path / "graph.g2o").write_text(EDGE)
    assert run(tmp_path / "graph.g2o", *picture.option) < 1e-20
    for axes in picture.panels():
        np.testing.assert_allclose(axes.lines[0].get_data_3d(), [[0, 1], [0, 0], [0, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "poses"),
    [
        (
            f"VERTEX_SE2 4 1 2 {np.pi / 2}\nVERTEX_SE2 9 7 7 0\nEDGE_SE2 4 6 3 0 0.5 1 0 0 1 0 1",
            {4: [1, 2, np.pi / 2], 6: [1, 5, np.pi / 2 + 0.5], 9: [7, 7, 0]},
        ),
        (f"FIX 0\n{EDGE}", {0: [0, 0, 0, 0, 0, 0, 1], 1: [1, 0, 0, 0, 0, 0, 1]}),
    ],
)
def test_the_result_is_written_in_the_frame_of_the_first_pose(run, tmp_path, picture, text, poses):
    given, written = tmp_path / "given.g2o", tmp_path / "written.g2o"
    given.write_text(text)
    run(given, "--write", str(written), *picture.option)
    graph = g2o_files.read(written)
    assert graph.others == g2o_files.read(given).others and len(picture.panels()) == 2
    assert graph.guesses == {name: pytest.approx(pose, abs=1e-9) for name, pose in poses.items()}


def test_with_no_file_the_fit_recovers_the_sphere(capsys, picture):
    pose_graph.main(picture.option)
    assert capsys.readouterr().out.startswith("480 poses")
    centre = -10 * np.array([np.cos(1.2), 0, -np.sin(1.2)])
    chained, fitted = (
        np.linalg.norm(np.transpose(axes.lines[0].get_data_3d()) - centre, axis=1).std()
        for axes in picture.panels()
    )
    assert fitted < 0.3 and chained > 1


def test_dead_reckoning_stays_on_the_sphere_without_noise():
    places = trajectories.dead_reckoning(*g2o_files.spiral(noise=1e-12).edges[:3])
    centre = -10 * np.array([np.cos(1.2), 0, -np.sin(1.2)])
    np.testing.assert_allclose(np.linalg.norm(places - centre, axis=1), 10)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        (EDGE.rpartition(" ")[0], "needs 30 numbers, not 29"),
        (EDGE.replace("4.5", "4,5"), "4,5"),
        (EDGE.replace("4.5", "nan"), "NaN"),
        (EDGE.replace("4.5", "-0.1"), "not positive"),
        (EDGE.replace("0 0 0 1 ", "0 0 0 0 "), "quaternion"),
        ("EDGE_SE2 0 1 0 0 0 1 0 0 1 0 1", "EDGE_SE2"),
        ("VERTEX_SE3:QUAT 0 0 0", "needs 8 numbers"),
    ],
)
def test_a_malformed_line_is_named(run, tmp_path, line, fault):
    (tmp_path / "graph.g2o").write_text(f"{EDGE}\n\n{line}\n{EDGE}\n")
    with pytest.raises(SystemExit, match=f"line 3: .*{fault}"):
        run(tmp_path / "graph.g2o")
