"""Answers, counts and refusals of `eigenspace`."""

import _thread
import pickle
import signal
import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numba import njit
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from benchmarks.pencils import harwell_boeing, laplacian, laplacian_values, line, peak_bytes
from rgeo import Status, eigenspace, linalg
from rgeo._eigen import preconditioners as _preconditioners

methods = pytest.mark.parametrize("method", ["locg", "rtr"])
preconditioners = pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "ichol", None])
A, B = laplacian(14, 2)
VALUES, N = laplacian_values(14, 2), 196
KNOWN = {
    "01": [27.270486, 69.673790, 77.522236],
    "08": [6.9007026, 18.142030, 18.142366, 18.142366, 84.786160, 84.786434],
    "11": [10.511483, 10.518390, 38.607103, 39.431077, 72.701112, 72.830107],
}


def relative_residuals(result, a, b=None):
    bx = result.vectors if b is None else b @ result.vectors
    scaled = bx * result.values
    return np.linalg.norm(a @ result.vectors - scaled, axis=0) / np.linalg.norm(scaled, axis=0)


def check(result, expected, b=None, rtol=1e-9, atol=0.0):
    assert result.success, result
    np.testing.assert_allclose(result.values, expected, rtol, atol)
    x = result.vectors
    np.testing.assert_allclose(
        x.conj().T @ (x if b is None else b @ x), np.eye(len(expected)), atol=1e-9
    )


def with_spectrum(values, rng):
    q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return q * values @ q.T, q


def cycle(n):
    return sp.diags_array([-1.0, -1, 2, -1, -1], offsets=(1 - n, -1, 0, 1, n - 1), shape=(n, n))


def beam(elements, lumped):
    """A free-free Euler-Bernoulli beam of length 1. Lumping leaves the rotations without mass."""
    h = 1 / elements
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    m = np.diag([0.5, 0, 0.5, 0]) * h if lumped else m * h / 420
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    dofs = 2 * np.arange(elements)[:, None] + np.arange(4)
    where = np.repeat(dofs, 4, axis=1).ravel(), np.tile(dofs, 4).ravel()
    return [sp.coo_array((np.tile((e * units).ravel(), elements), where)).tocsr() for e in (k, m)]


@methods
@preconditioners
@pytest.mark.parametrize("largest", [False, True])
def test_both_ends_of_a_pencil(method, preconditioner, largest):
    result = eigenspace(A, 5, B, largest=largest, method=method, preconditioner=preconditioner)
    check(result, VALUES[-5:] if largest else VALUES[:5], B)
    true = relative_residuals(result, A, B)
    assert true.max() <= 1e-8
    np.testing.assert_allclose(result.residuals, true, 1e-3, 1e-13)
    assert result.a_products < 1500 and result.nit < (60 if method == "rtr" else 200)


@methods
@pytest.mark.parametrize("number", KNOWN)
def test_harwell_boeing_pencils(data, number, method):
    k, m = harwell_boeing(data, number)
    for count in range(1, len(KNOWN[number]) + 1):
        result = eigenspace(k, count, m, method=method)
        check(result, KNOWN[number][:count], m, 1e-7)
        assert relative_residuals(result, k, m).max() < 1e-6 and result.nit < 60


def test_power_network(data):
    matrix = scipy.io.mmread(data / "matrices" / "494_bus.mtx")
    check(eigenspace(matrix, 1), [1.242238e-2], rtol=1e-6)


@methods
def test_jacobi_on_a_stiff_pencil(data, method, rng):
    k, m = harwell_boeing(data, "08")
    x0 = rng.standard_normal((1074, 4))
    result = eigenspace(k, 4, m, x0=x0, preconditioner="jacobi", tol=1e-7, method=method)
    check(result, KNOWN["08"][:4], m, 1e-7)
    assert relative_residuals(result, k, m).max() <= 1e-7 and result.a_products < 1600


@pytest.mark.parametrize("n", [*range(1, 13), 99])
@pytest.mark.parametrize("largest", [False, True])
def test_every_k(n, largest):
    values = np.arange(1, n + 1)
    for k in range(1, n + 1):
        result = eigenspace(np.diag(values), k, largest=largest)
        check(result, values[-k:] if largest else values[:k])


@methods
@preconditioners
def test_cycle_with_a_tolerance_below_rounding(method, preconditioner):
    options = {"method": method, "preconditioner": preconditioner}
    expected = [0, *[2 - 2 * np.cos(2 * np.pi / 100)] * 2]
    result = eigenspace(cycle(100), 3, tol=1e-15, **options)
    assert not result.success and result.status == Status.STALLED and result.nit < 600
    np.testing.assert_allclose(result.values, expected, atol=1e-14)
    for tol in None, 1e-11:
        check(eigenspace(cycle(100), 3, tol=tol, **options), expected, atol=1e-14)


@methods
@pytest.mark.parametrize("preconditioner", ["auto", None])
@pytest.mark.parametrize("width", [0, 1e-9, 1e-5, 1e-2])
def test_k_cuts_a_cluster(method, preconditioner, width, rng):
    values = np.r_[1, 2 + width * np.arange(7), np.linspace(3, 30, 112)]
    a, _ = with_spectrum(values, rng)
    for k in 2, 4, 7:
        check(eigenspace(a, k, method=method, preconditioner=preconditioner), values[:k], rtol=1e-8)


@methods
@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", None])
@pytest.mark.parametrize("columns", [range(1, 6), range(20, 25), [0, 1, 2, 3, 5], [7] * 5, [9]])
def test_start_in_the_wrong_invariant_subspace(method, preconditioner, columns, rng):
    values = np.r_[1, 1, 1, 1, np.arange(2.0, 118)]
    for a, q in (np.diag(values), np.eye(120)), with_spectrum(values, rng):
        result = eigenspace(a, 5, x0=q[:, columns], method=method, preconditioner=preconditioner)
        check(result, values[:5])


def test_start_confined_to_one_part_of_a_disconnected_problem(rng):
    parts = [line(40)[0] * weight for weight in (50, 1, 1, 1, 1)]
    x0 = np.zeros((200, 4))
    x0[:40] = rng.standard_normal((40, 4))
    lowest = np.linalg.eigvalsh(parts[1].toarray())[0]
    check(eigenspace(sp.block_diag(parts), 4, x0=x0, preconditioner="jacobi"), [lowest] * 4)


def test_warm_start_saves_products():
    cold = eigenspace(A, 4, B, preconditioner="jacobi")
    warm = eigenspace(A, 4, B, preconditioner="jacobi", x0=cold.vectors)
    check(warm, VALUES[:4], B)
    assert warm.a_products < 0.6 * cold.a_products and warm.nit < cold.nit


@methods
def test_no_needless_products(method):
    result = eigenspace(A, 4, B, preconditioner="jacobi", method=method)
    # Beyond one product for each direction: the checks of A, the start and the final residuals.
    assert result.a_products <= result.preconditioner_products + 3 * 6
    if method == "locg":  # converged vectors are locked
        assert result.preconditioner_products < 0.9 * 6 * result.nit


@methods
@preconditioners
@pytest.mark.parametrize("shift", [VALUES[0], VALUES[1], 500.0, 1e5, -1e5])
def test_singular_indefinite_and_far_shifted(method, preconditioner, shift):
    result = eigenspace(A - shift * B, 4, B, method=method, preconditioner=preconditioner)
    check(result, VALUES[:4] - shift, B, atol=1e-9)


@preconditioners
def test_degenerate_matrices(preconditioner):
    for diagonal in np.zeros(60), np.ones(60), np.arange(60.0), np.r_[np.zeros(9), np.ones(51)]:
        result = eigenspace(sp.diags_array(diagonal), 3, preconditioner=preconditioner)
        check(result, diagonal[:3], atol=1e-13)
    adjacency = 2 * sp.eye_array(60) - cycle(60)
    check(eigenspace(adjacency, 1, preconditioner=preconditioner), [-2])
    check(eigenspace(adjacency, 1, preconditioner=preconditioner, largest=True), [2])


@methods
@pytest.mark.parametrize("preconditioner", ["auto", "jacobi"])
@pytest.mark.parametrize(
    "scales", [(1e12, 1), (1e-12, 1e12), (1, 1e-12), (1e200, 1e-80), (1e-200, 1)]
)
def test_scale_does_not_matter(method, preconditioner, scales):
    options = {"method": method, "preconditioner": preconditioner}
    result = eigenspace(scales[0] * A, 3, scales[1] * B, **options)
    check(result, VALUES[:3] * (scales[0] / scales[1]), scales[1] * B)
    assert result.nit <= 1.3 * eigenspace(A, 3, B, **options).nit + 2


@methods
@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("elements", [40, 400])
def test_free_beam(method, lumped, elements):
    k, m = beam(elements, lumped)
    result = eigenspace(k, 5, m, method=method)
    roots = np.array([0, 0, 4.730040745, 7.853204624, 10.99560784])
    check(result, roots**4, m, 40 / elements**2, 1e-2)
    assert result.nit < 40


@methods
@preconditioners
def test_singular_mass_gives_the_finite_values(method, preconditioner, rng):
    k, masses = line(60)[0], np.zeros(60)
    masses[::5] = 10 ** rng.uniform(-1, 1, 12)
    m = sp.diags_array(masses)
    finite = 1 / scipy.linalg.eigvalsh(m.toarray(), k.toarray())[::-1][:12]
    for count in 3, 12:
        result = eigenspace(k, count, m, method=method, preconditioner=preconditioner)
        check(result, finite[:count], m)
    for options in {"k": 13}, {"k": 1, "largest": True}:
        with pytest.raises(ValueError, match="B is not positive definite"):
            eigenspace(k, B=m, **options)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", None])
def test_graphs_with_more_components_than_vectors(preconditioner, rng):
    steps = []
    for _ in range(150):
        edges = rng.integers(150, size=(2, rng.integers(60, 250)))
        weights = sp.coo_array((rng.random(edges.shape[1]), tuple(edges)), (150, 150))
        graph = sp.diags_array((weights + weights.T).sum(axis=0)) - weights - weights.T
        expected = np.linalg.eigvalsh(graph.toarray())[:7]
        result = eigenspace(graph, 7, preconditioner=preconditioner)
        check(result, expected, atol=1e-12)
        steps.append(result.nit)
    assert np.mean(steps) < 280  # over 300 if rounding stirs the null space


@methods
def test_widely_graded_pencil(method, rng):
    k, masses = line(300)[0], 10 ** rng.uniform(-10, 2, 300)
    m = sp.diags_array(masses)
    expected = 1 / scipy.linalg.eigvalsh(m.toarray(), k.toarray())[::-1]
    for count in 1, 10, 30:
        check(eigenspace(k, count, m, method=method), expected[:count], m, 1e-8)


def test_auto_moves_its_shift_to_a_crowded_end():
    k, m = line(5000)
    result = eigenspace(k, 3, m, largest=True)
    check(result, laplacian_values(5000, 1)[-3:], m)
    assert result.nit < 300


def test_auto_factorises_late_where_that_is_dear(monkeypatch):
    monkeypatch.setattr(_preconditioners.Pencil, "factorisation_cost", lambda self, p: 35.0)
    a, b = laplacian(120, 2)
    result = eigenspace(a, 3, b)
    check(result, laplacian_values(120, 2)[:3], b)
    assert 35 < result.nit < 55 < eigenspace(a, 3, b, preconditioner="ichol").nit


@pytest.mark.parametrize("preconditioner", ["jacobi", None])
def test_simple_preconditioners_never_factorise(monkeypatch, preconditioner):
    monkeypatch.delattr(_preconditioners.Pencil, "exact")
    result = eigenspace(A, 3, B, preconditioner=preconditioner)
    check(result, VALUES[:3], B)
    assert result.nit > 30


def test_incomplete_cholesky_is_exact_on_a_band_and_survives_breakdown():
    assert eigenspace(line(500)[0], 2, preconditioner="ichol").nit < 20
    kershaw = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    a = sp.block_diag([sp.csr_array(kershaw * weight) for weight in range(1, 20)])
    check(eigenspace(a, 2, preconditioner="ichol"), np.linalg.eigvalsh(kershaw)[:2])


@njit
def first(x, a, b):
    return a @ x


@njit
def second(x, a, b):
    return b @ x


def test_every_kind_of_operator():
    formats = sp.csc_matrix, sp.coo_array, sp.lil_matrix, sp.dok_array, sp.bsr_array, sp.dia_matrix
    dense = (lambda m: m.toarray(order="F"), lambda m: m.todense().tolist())
    others = aslinearoperator, linalg.csr, lambda m: LinearOperator(m.shape, m.dot, dtype=float)
    for convert in *formats, *dense, *others:
        check(eigenspace(convert(A), 3, convert(B)), VALUES[:3], B)
        check(eigenspace(A, 3, convert(B)), VALUES[:3], B)
        check(eigenspace(convert(A), 3, B), VALUES[:3], B)
    check(eigenspace(lambda x: A @ x, 3, B), VALUES[:3], B)
    check(eigenspace(first, 3, second, n=N, args=(A, B)), VALUES[:3], B)
    single = eigenspace(A.astype(np.float32), 3, B.astype(np.float32))
    np.testing.assert_allclose(single.values, VALUES[:3], 1e-5)


@methods
def test_users_preconditioners(method):
    factor, inverse = splu(A.tocsc()), np.linalg.inv(A.toarray())
    plain = eigenspace(A, 3, B, preconditioner=None, method=method)
    for given in factor, factor.solve, inverse, aslinearoperator(inverse):
        result = eigenspace(A, 3, B, preconditioner=given, method=method)
        check(result, VALUES[:3], B)
        assert result.a_products < 0.7 * plain.a_products


def test_pyamg():
    pyamg = pytest.importorskip("pyamg")
    solver = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A))
    for given in solver, solver.aspreconditioner():
        result = eigenspace(A, 3, B, preconditioner=given)
        check(result, VALUES[:3], B)
        assert result.nit < 25


def test_inputs_are_left_alone(rng):
    order = np.concatenate([np.arange(*ends)[::-1] for ends in zip(A.indptr, A.indptr[1:])])
    a = sp.csr_array((A.data[order], A.indices[order], A.indptr))
    x0 = rng.standard_normal((N, 3))
    arrays = a.data, a.indices, a.indptr, x0
    before = [array.copy() for array in arrays]
    for preconditioner in "auto", "ichol":
        check(eigenspace(a, 3, B, x0=x0, preconditioner=preconditioner), VALUES[:3], B)
    assert all(map(np.array_equal, arrays, before))


def test_iteration_limit_and_the_result():
    result = eigenspace(A, 3, B, max_iter=2, preconditioner=None)
    assert (result.success, result.status, result.nit) == (False, Status.MAX_ITER, 2)
    np.testing.assert_allclose(result.residuals, relative_residuals(result, A, B))
    assert "max_iter" in result.message and result.message in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@methods
def test_exceptions_reach_the_caller(method):
    def faulty(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        eigenspace(A, 3, preconditioner=faulty, method=method)
    with pytest.raises(ValueError, match="preconditioner gave NaN"):
        eigenspace(A, 3, preconditioner=lambda x: x * np.nan, method=method)


@methods
@pytest.mark.main_thread
def test_interrupt_stops_the_compiled_loop(method):
    a = line(200_000)[0]
    eigenspace(a, 3, preconditioner=None, method=method, max_iter=1)  # compiles
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        eigenspace(a, 3, preconditioner=None, method=method)


def altered(matrix, i, j, value):
    matrix = matrix.tolil()
    matrix[i, j] = value
    return matrix


HIDDEN = sp.block_diag([sp.eye_array(N - 2), [[1, 1.01], [1.01, 1]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": np.ones((3, 4))}, "A has shape .* square"),
        ({"A": np.ones(4)}, "A has shape .* square"),
        ({"A": altered(A, 0, 9, 1e-4)}, "A is not symmetric"),
        ({"A": aslinearoperator(sp.triu(A))}, "A is not symmetric"),
        ({"A": altered(A, 3, 3, np.inf)}, "A holds NaN"),
        ({"A": A * (1 + 1j)}, "A is not Hermitian"),
        ({"A": lambda x: x}, "size must come from n or x0"),
        ({"A": lambda x: x[1:], "n": N}, "what A returned has shape"),
        ({"A": aslinearoperator(A), "preconditioner": "jacobi"}, "needs the entries of A"),
        ({"B": np.eye(5)}, "A has size 196, B has size 5"),
        ({"B": sp.triu(B)}, "B is not symmetric"),
        ({"B": altered(B, 3, 3, np.nan)}, "B holds NaN"),
        ({"B": altered(B, 3, 3, -1)}, "B is not positive definite: its diagonal entry 3"),
        ({"B": 0 * B}, "B is not positive definite"),
        ({"B": HIDDEN}, "B is not positive definite"),
        ({"B": aslinearoperator(HIDDEN)}, "B is not positive definite"),
        ({"B": np.ones((N, N))}, "B is not positive definite"),
        ({"k": 0}, "k must be at least 1"),
        ({"k": N + 1}, "k = 197 exceeds"),
        ({"x0": np.ones((5, 3))}, "x0 has 5 rows"),
        ({"x0": np.full((N, 3), np.nan)}, "x0 holds NaN"),
        ({"tol": -1}, "tol must be"),
        ({"method": "lanczos"}, "method must be one of"),
        ({"preconditioner": "ilu"}, "preconditioner must be one of"),
        ({"preconditioner": np.eye(4)}, "preconditioner has shape"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        eigenspace(**{"A": A, "k": 3} | options)


@methods
def test_memory_is_a_fixed_multiple_of_the_answer(method):
    def blocks(side):
        a, b = laplacian(side, 2)
        options = {"preconditioner": "jacobi", "method": method, "max_iter": 3}
        return peak_bytes(lambda: eigenspace(a, 4, b, **options)) / (8 * 4 * side**2)

    blocks(200)  # compiles, the threaded products too
    small, large = blocks(70), blocks(200)
    assert 10 < large < 1.05 * small < (45 if method == "rtr" else 25)


@methods
def test_a_run_does_not_depend_on_what_its_memory_held(method):
    def after(value):
        litter = [np.full(n, value) for n in range(500, 9000, 37)]
        del litter
        return eigenspace(A, 4, B, method=method, preconditioner="jacobi").values.tobytes()

    assert len({after(value) for value in (0.0, 1e30, np.nan, 1.0)}) == 1
