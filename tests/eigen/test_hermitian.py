"""`eigenspace` on complex Hermitian pencils, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numba import njit
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from benchmarks.awkward import outcomes, pencils
from benchmarks.eigen.hermitian import in_random_phases, magnetic, mhd1280b
from benchmarks.pencils import laplacian, line
from rgeo import Status, eigenspace, generalized_stiefel, linalg
from tests.eigen.test_awkward_pencils import chain, check_with_residuals, finite_values, forms
from tests.eigen.test_eigenspace import (
    check,
    first,
    methods,
    preconditioners,
    relative_residuals,
    second,
)

A, B = magnetic(14)
REAL_A, REAL_B = laplacian(14, 2)
N = 196
PENALTY = sp.coo_array(([1e30], ([0], [0])), (N, N))


def spectrum(a, b=None):
    return scipy.linalg.eigvalsh(a.toarray(), None if b is None else b.toarray())


VALUES = spectrum(A, B)


def gaussian(rng, rows, columns):
    return rng.standard_normal((rows, 2 * columns)).view(complex)


def with_spectrum(values, rng):
    q = np.linalg.qr(gaussian(rng, len(values), len(values)))[0]
    return q * values @ q.conj().T, q


@methods
@preconditioners
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize(("a", "b"), [(A, B), (A, None), (A, REAL_B), (REAL_A, B)])
def test_both_ends_of_a_pencil(method, preconditioner, largest, a, b):
    result = eigenspace(a, 5, b, largest=largest, method=method, preconditioner=preconditioner)
    check_with_residuals(result, spectrum(a, b)[-5:] if largest else spectrum(a, b)[:5], a, b)
    assert (result.values.dtype, result.vectors.dtype) == (float, complex)
    assert result.nit < (60 if method == "rtr" else 300)


@methods
@preconditioners
def test_magnetohydrodynamics(data, method, preconditioner):
    a = mhd1280b(data)
    result = eigenspace(a, 4, largest=True, method=method, preconditioner=preconditioner)
    published = [26.4191526238, 26.7388179041, 70.0069229532, 70.3220324235]
    check(result, published, rtol=1e-7)
    assert relative_residuals(result, a).max() <= 1e-8


@methods
def test_phases_cost_no_iterations(method):
    """A real step on complex vectors would converge too, but far more slowly."""
    options = {"preconditioner": "ichol", "method": method}
    real = eigenspace(REAL_A, 4, REAL_B, **options)
    b = in_random_phases(REAL_B)
    turned = eigenspace(in_random_phases(REAL_A), 4, b, **options)
    check(turned, real.values, b)
    assert turned.a_products < 1.25 * real.a_products


@pytest.mark.parametrize("preconditioner", ["auto", "ichol"])
def test_factors_of_a_band_are_exact(preconditioner):
    a = in_random_phases(line(500)[0] @ line(500)[1] + 1e-3 * sp.eye_array(500))
    result = eigenspace(a, 2, preconditioner=preconditioner)
    check(result, spectrum(a)[:2])
    assert result.nit < 40


@pytest.mark.parametrize("is_complex", [False, True])
def test_every_width_of_block(is_complex):
    """No tile divides the rows, which are too many for these widths to be solved densely."""
    a, b = magnetic(35) if is_complex else laplacian(35, 2)
    values = spectrum(a, b)[:1]
    for guard in *range(13), 16, 31, 32, 63, 64:
        check(eigenspace(a, 1, b, guard=guard), values, b)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("largest", [False, True])
def test_every_k(n, largest, rng):
    a, b = (with_spectrum(rng.uniform(low, 2, n), rng)[0] for low in (-2, 1))
    values = scipy.linalg.eigvalsh(a, b)
    for k in range(1, n + 1):
        check(eigenspace(a, k, b, largest=largest), values[-k:] if largest else values[:k], b)


@methods
@pytest.mark.parametrize("preconditioner", ["auto", None])
@pytest.mark.parametrize("columns", [[], range(1, 6), range(20, 25), [0, 1, 2, 3, 5], [7] * 5])
def test_repeated_values_from_the_wrong_subspace(method, preconditioner, columns, rng):
    values = np.r_[1, 1, 1, 1, np.arange(2.0, 118)]
    a, q = with_spectrum(values, rng)
    x0 = q[:, columns] * 1j ** np.arange(len(columns)) if columns else None
    check(eigenspace(a, 5, x0=x0, method=method, preconditioner=preconditioner), values[:5])


def test_starts_of_either_type(rng):
    cold = eigenspace(A, 4, B, preconditioner="jacobi")
    warm = eigenspace(A, 4, B, preconditioner="jacobi", x0=cold.vectors, guard=0)
    check(warm, VALUES[:4], B)
    assert warm.nit < 3
    check(eigenspace(A, 4, B, x0=rng.standard_normal((N, 4))), VALUES[:4], B)
    result = eigenspace(REAL_A, 4, REAL_B, x0=gaussian(rng, N, 4))
    check(result, spectrum(REAL_A, REAL_B)[:4], REAL_B)
    assert result.vectors.dtype == complex and eigenspace(REAL_A, 4).vectors.dtype == float


@methods
@forms
@pytest.mark.parametrize(("n", "rank", "k"), [(3, 1, 1), (5, 2, 2), (60, 3, 2), (60, 25, 24)])
def test_mass_of_low_rank(method, form, n, rank, k, rng):
    a, factor = chain(n) + np.eye(n), gaussian(rng, n, rank)
    b = factor @ factor.conj().T
    result = eigenspace(form(a), k, form(b), method=method)
    check_with_residuals(result, finite_values(a, b, k), a, b)
    with pytest.raises(ValueError, match=f"its rank is {rank}"):
        eigenspace(form(a), rank + 1, form(b))


@methods
@forms
def test_a_huge_wanted_value_leaves_the_others_accurate(method, form, rng):
    a = scipy.linalg.block_diag(with_spectrum(np.arange(1.0, 100), rng)[0], 1e25)
    check_with_residuals(eigenspace(form(a), 3, largest=True, method=method), [98, 99, 1e25], a)


@pytest.mark.parametrize("label", [label for label in pencils.SOLVERS if "rgeo" in label])
def test_seeded_pencils(label):
    found = outcomes(pencils.HERMITIAN, label, range(160))
    assert found["false"] == []
    assert len(found["solved"]) >= 0.95 * 160


def test_a_vector_that_is_lost_beside_huge_values_is_found_again():
    """With AVX2's rounding, the second of six leaves the block late in the run."""
    assert outcomes(pencils.HERMITIAN, "rgeo, default", [268])["solved"] == [268]


@pytest.mark.parametrize("seed", [1, 3, 9, 11])
def test_the_seeded_pencils_agree_with_lapack(seed):
    problem = pencils.HERMITIAN.draw(seed)
    values, vectors = scipy.linalg.eigh(problem.a, problem.b)
    wanted = slice(-problem.k, None) if problem.largest else slice(problem.k)
    assert pencils.is_right(problem, values[wanted], vectors[:, wanted])
    assert not pencils.is_right(problem, values[wanted], vectors[:, wanted].conj())


def test_every_kind_of_operator():
    dense = (lambda m: m.toarray(order="F"), lambda m: m.todense().tolist())
    undeclared = (lambda m: LinearOperator(m.shape, m.dot, dtype=float), lambda m: m.dot)
    for convert in sp.csc_matrix, sp.coo_array, linalg.csr, aslinearoperator, *dense, *undeclared:
        check(eigenspace(convert(A), 3, convert(B), n=N), VALUES[:3], B)
        check(eigenspace(A, 3, convert(REAL_B)), spectrum(A, REAL_B)[:3], REAL_B)
        check(eigenspace(convert(REAL_A), 3, B), spectrum(REAL_A, B)[:3], B)
    single = eigenspace(A.astype(np.complex64), 3, B.astype(np.complex64))
    np.testing.assert_allclose(single.values, VALUES[:3], 1e-5)


@njit
def by_hops(x, phases):
    """It cannot be compiled for a real x."""
    out = np.empty_like(x)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            after = phases[i] * x[(i + 1) % len(x), j]
            out[i, j] = 2 * x[i, j] - after - phases[i - 1].conjugate() * x[i - 1, j]
    return out


def test_jitted_functions():
    result = eigenspace(first, 3, second, n=N, args=(A, REAL_B))
    check(result, spectrum(A, REAL_B)[:3], REAL_B)
    result = eigenspace(by_hops, 2, n=50, args=(np.full(50, np.exp(0.01j)),))
    check(result, 2 - 2 * np.cos(0.01 - 2 * np.pi / 50 * np.arange(2)), rtol=1e-8)


@pytest.mark.filterwarnings("error")
def test_functions_that_answer_in_the_type_they_are_given():
    def assigning(x, a):
        out = np.empty_like(x)
        out[:] = a @ x
        return out

    def adding(x, a):
        out = np.zeros_like(x)
        out += a @ x
        return out

    for function in assigning, adding:
        check(eigenspace(function, 3, B, args=(A,)), VALUES[:3], B)
        check(eigenspace(function, 3, n=N, args=(A + PENALTY,)), spectrum(A[1:, 1:])[:3])


def test_a_real_function_gets_only_real_blocks():
    widths = []

    def mass(x):
        assert x.dtype == float
        widths.append(x.shape[1])
        return REAL_B @ x

    result = eigenspace(A, 3, mass)
    check(result, spectrum(A, REAL_B)[:3], REAL_B)
    assert result.b_products < sum(widths) <= 2 * result.b_products


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
def test_a_real_function_may_drop_rounding():
    symbol = 3 - 2 * np.cos(2 * np.pi * np.arange(64) / 64)[:, None]

    def circulant(x):
        return np.fft.ifft(symbol * np.fft.fft(x, axis=0), axis=0).astype(x.dtype)

    result = eigenspace(circulant, 3, n=64)
    check(result, np.sort(symbol[:, 0])[:3])
    assert result.vectors.dtype == float


@methods
def test_users_preconditioners(method):
    factor, inverse = splu(A.tocsc()), np.linalg.inv(A.toarray())
    plain = eigenspace(A, 3, B, preconditioner=None, method=method)
    for given in factor, factor.solve, inverse, aslinearoperator(inverse):
        result = eigenspace(A, 3, B, preconditioner=given, method=method)
        check(result, VALUES[:3], B)
        assert result.a_products < 0.7 * plain.a_products
    real = splu(sp.csc_array(5 * sp.eye_array(N) - abs(A - 4 * sp.eye_array(N))))
    check(eigenspace(A, 3, B, preconditioner=real, method=method), VALUES[:3], B)


def test_inputs_are_left_alone(rng):
    order = np.concatenate([np.arange(*ends)[::-1] for ends in zip(A.indptr, A.indptr[1:])])
    a = sp.csr_array((A.data[order], A.indices[order], A.indptr))
    x0, dense = gaussian(rng, N, 3), A.toarray()
    arrays = a.data, a.indices, a.indptr, x0, dense
    before = [array.copy() for array in arrays]
    frozen = A.copy()
    for array in frozen.data, frozen.indices, frozen.indptr:
        array.flags.writeable = False
    for matrix in a, frozen, dense:
        for preconditioner in "auto", "ichol":
            check(eigenspace(matrix, 3, x0=x0, preconditioner=preconditioner), spectrum(A)[:3])
    assert all(map(np.array_equal, arrays, before))


def test_an_unfinished_run_says_so():
    result = eigenspace(A, 3, B, max_iter=2, preconditioner=None)
    assert (result.success, result.status) == (False, Status.MAX_ITER)


SYMMETRIC = sp.triu(A) + sp.triu(A, 1).T
INDEFINITE = sp.block_diag([sp.eye_array(N - 2), [[1, 1.01j], [-1.01j, 1]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": SYMMETRIC}, "A is not Hermitian: it is complex symmetric"),
        ({"A": SYMMETRIC.toarray()}, "A is not Hermitian: it is complex symmetric"),
        ({"A": SYMMETRIC.dot, "n": N}, "A is not Hermitian: it is complex symmetric"),
        ({"A": SYMMETRIC + PENALTY}, "A is not Hermitian: it is complex symmetric"),
        ({"A": REAL_A + 1e-6j * sp.eye_array(N)}, "A is not Hermitian: it is complex symmetric"),
        ({"B": SYMMETRIC}, "B is not Hermitian: it is complex symmetric"),
        ({"A": sp.triu(A)}, "A is not Hermitian: it differs from its adjoint"),
        ({"A": A * complex(1, np.nan)}, "A holds NaN"),
        ({"A": lambda x: 1j * x[1:], "n": N}, "what A returned has shape"),
        ({"B": INDEFINITE}, "B is not positive definite: it has a negative eigenvalue"),
        ({"B": -B}, "B is not positive definite: its diagonal entry 0 is -1"),
        ({"x0": np.full((N, 3), complex(1, np.inf))}, "x0 holds NaN"),
        ({"A": REAL_A, "preconditioner": B}, "preconditioner is complex but must be real"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        eigenspace(**{"A": A, "k": 3} | options)


@pytest.mark.parametrize("b", [B, aslinearoperator(B)])
def test_generalized_manifolds_stay_real(b):
    with pytest.raises(ValueError, match="is complex but must be real"):
        generalized_stiefel.manifold(N, 2, b)
