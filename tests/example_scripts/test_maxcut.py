import maxcut
import numpy as np
import pytest
import scipy.sparse

PENTAGON = "5 5\n1 2 1\n2 3 1\n3 4 1\n4 5 1\n5 1 1\n"
PENTAGON_VALUE = 2.5 * (1 + np.cos(np.pi / 5))  # Delorme and Poljak's example


@pytest.fixture
def graph(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "graph.txt").write_bytes(text.encode(encoding))
        return maxcut.read_graph(tmp_path / "graph.txt")

    return read


@pytest.mark.parametrize(
    ("name", "published", "digit", "products"),
    [("G1", 12083.2, 0.1, 600), ("G11", 629.1648, 1e-4, 10_000), ("G14", 3191.57, 0.01, 1000)],
)
def test_gset_values(data, name, published, digit, products):
    a, lines = maxcut.read_graph(data / f"maxcut/{name}.txt"), []
    y, objective, bound = maxcut.solve(a, log=lines.append)
    assert abs(objective - published) < digit / 2 and objective < bound < objective * (1 + 1e-6)
    slack = a.toarray() - np.diag(np.sum(y * (a @ y), axis=1))
    assert bound > objective - len(y) * np.linalg.eigvalsh(slack)[0] / 4
    assert sum(int(line.split()[2]) for line in lines) < products


def test_the_script_prints_the_objective_last(tmp_path, capsys, picture):
    (tmp_path / "graph.txt").write_bytes(PENTAGON.replace("\n", "\r\n").encode("utf-16"))
    maxcut.main([str(tmp_path / "graph.txt"), *picture.option])
    output = capsys.readouterr().out
    assert float(output.split()[-1]) == pytest.approx(PENTAGON_VALUE, rel=1e-6)
    (cuts,) = picture.panels()[1].collections[0].get_segments()
    assert list(cuts[1]) == [4, 1000]  # every line through a pentagram's centre cuts four edges


def test_with_no_file_no_cut_outweighs_the_bound(capsys, picture):
    maxcut.main(picture.option)
    bound = float(capsys.readouterr().out.split("upper bound")[1].split()[0])
    weights = [ends[0, 0] for ends in picture.panels()[1].collections[0].get_segments()]
    assert 0.878 * bound < max(weights) <= bound  # the ratio is Goemans and Williamson's


def test_the_random_graph_is_simple(rng):
    a = maxcut.random_graph(rng).toarray()
    assert (a == a.T).all() and not a.diagonal().any() and set(a.flat) == {0, 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (PENTAGON.replace("5 5", "9 6") + "2 2 7\n", PENTAGON_VALUE),  # a loop, isolated vertices
        (PENTAGON.replace(" 1\n", " 1e-9\n"), 1e-9 * PENTAGON_VALUE),
        ("2 2\n1 2 1\n2 1 2.5\n", 3.5),
        ("3 2\n1 2 4\n2 3 -9\n", 4),
        ("3 2\n1 2 -1\n2 3 -1\n", 0),
        ("1 0\n", 0),
    ],
)
def test_small_graphs(graph, text, expected):
    _, objective, bound = maxcut.solve(graph(text, "utf-8-sig"))
    assert objective - 1e-13 <= expected <= bound
    assert bound - objective <= 1e-6 * (expected or 1)


def test_rank_is_raised_until_the_certificate_holds(rng):
    half = scipy.sparse.csr_array(np.triu(rng.integers(-1, 2, (60, 60)), 1).astype(float))
    lines = []
    y, objective, _ = maxcut.solve(half + half.T, rank=2, log=lines.append)
    assert "not certified" in lines[0] and y.shape[1] > 2
    assert objective == pytest.approx(maxcut.solve(half + half.T, rank=20)[1], rel=1e-6)


def test_certificate_fails_exactly_where_the_slack_turns_indefinite(graph, rng):
    a, multipliers = graph(PENTAGON), rng.standard_normal(5)
    needed = -np.linalg.eigvalsh(a.toarray() - np.diag(multipliers))[0]
    assert maxcut.upper_bound(a, multipliers, needed - 1e-9) == np.inf
    assert PENTAGON_VALUE < maxcut.upper_bound(a, multipliers, needed + 1e-9) < np.inf


def test_large_toroidal_grid():
    """It is bipartite, so every edge can be cut."""
    ring = scipy.sparse.csr_array(np.roll(np.eye(100), 1, axis=0))
    _, objective, bound = maxcut.solve(scipy.sparse.kronsum(ring + ring.T, ring + ring.T, "csr"))
    assert objective <= 20_000 <= bound < objective * (1 + 1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("3\n", "line 1"),
        ("3 2\n1 2 1\n\n1 x 1\n", "line 4"),
        ("3 1\n1 2\n", "line 2"),
        ("3 1\n0 2 1\n", "line 2: expected two vertices from 1 to 3"),
        ("3 1\n1 4 1\n", "line 2"),
        ("3 1\n1 2 nan\n", "line 2"),
        ("3 1\n1 2 1\n2 3 1\n", "line 3: more edges"),
        ("3 2\n1 2 1\n", "after 1 of 2 edges"),
    ],
)
def test_malformed_line_is_named(graph, text, message):
    with pytest.raises(SystemExit, match=message):
        graph(text)
