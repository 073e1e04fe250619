import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt.manifolds
import pytest
import scipy.sparse
from numba import njit
from support.problems import METHODS

import rgeo
from manifolds.cases import COMPLEX, Case, orthonormality
from manifolds.conformance import conformance
from rgeo import fixed_rank, linalg, product, sphere

MANIFOLD = fixed_rank.manifold(8, 6, 2)


def full(x):
    return x[0] @ x[1] @ x[2].conj().T


def moved(x, u):
    left, right = fixed_rank.tangent_factors(x, u)
    return left @ right.conj().T


def matrix_cost(rng, x):
    a, weights = rng.standard_normal(full(x).shape), rng.uniform(0.5, 2, full(x).shape)

    def ehess(x, u):
        left, right = fixed_rank.tangent_factors(x, u)
        return weights * (left @ right.conj().T)

    return (
        lambda x: np.sum(weights * abs(full(x) - a) ** 2) / 2,
        lambda x: weights * (full(x) - a),
        ehess,
    )


CASES = [
    Case(
        name,
        fixed_rank,
        sizes,
        lambda x: max(orthonormality(x[0]), orthonormality(x[2])),
        cost=matrix_cost,
        embedded=False,
        options=options,
    )
    for name, sizes, options in [
        ("fixed-rank", (7, 5, 2), {}),
        ("fixed-rank-high", (4, 5, 3), {}),
        ("complex-fixed-rank", (5, 4, 2), COMPLEX),
    ]
]


TestConformance = conformance(CASES)


def truncated(a, k=2):
    u, s, vt = np.linalg.svd(a)
    return u[:, :k] * s[:k] @ vt[:k]


def test_retraction_is_the_truncated_svd(rng):
    x = MANIFOLD.random_point(rng)
    u = fixed_rank.random_tangent(rng, x)
    np.testing.assert_allclose(
        full(fixed_rank.retract(x, u)), truncated(full(x) + moved(x, u)), atol=1e-13
    )


def test_agrees_with_pymanopt(rng):
    x, z = MANIFOLD.random_point(rng), scipy.sparse.random(8, 6, 0.5, random_state=0)
    theirs = pymanopt.manifolds.FixedRankEmbedded(8, 6, 2).projection(
        (x.u, np.diag(x.s), x.v.T), z.toarray()
    )
    for matrix in z.toarray(), linalg.csr(z):
        ours = fixed_rank.riemannian_gradient(x, matrix)
        for a, b in zip(ours, (theirs.Up, theirs.M, theirs.Vp)):
            np.testing.assert_allclose(a, b, atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array], ids=["dense", "sparse"])
def test_best_approximation(method, form, rng):
    a = rng.standard_normal((8, 6))
    derivatives = {"egrad": lambda x: form(full(x) - a), "ehess": lambda x, u: form(moved(x, u))}
    result = rgeo.minimize(
        lambda x: np.sum((full(x) - a) ** 2) / 2,
        None,
        MANIFOLD,
        method=method,
        rng=rng,
        **derivatives,
    )
    assert result.success and (method != "rtr" or result.nit < 25)
    np.testing.assert_allclose(full(result.x), truncated(a), atol=1e-8)


def test_without_derivatives_and_as_least_squares(rng):
    a, x0 = rng.standard_normal((8, 6)), MANIFOLD.random_point(rng)
    tangent = {
        "jvp": lambda x, u: moved(x, u),
        "vjp": lambda x, w: fixed_rank.riemannian_gradient(x, w.reshape(8, 6)),
    }
    for result in (
        rgeo.minimize(lambda x: np.sum((full(x) - a) ** 2), x0, MANIFOLD),
        rgeo.least_squares(lambda x: full(x) - a, x0, MANIFOLD),
        rgeo.least_squares(lambda x: full(x) - a, x0, MANIFOLD, **tangent),
    ):
        assert result.success
        np.testing.assert_allclose(full(result.x), truncated(a), atol=1e-6)


def test_inside_a_product_and_a_power(rng):
    a, b = rng.standard_normal((2, 8, 6)), rng.standard_normal(3)
    manifold = product.manifold((sphere.manifold(3), product.power(MANIFOLD, 2)))

    def stack(x):
        return x.u @ x.s @ x.v.transpose(0, 2, 1)

    result = rgeo.minimize(
        lambda x: x[0] @ b + np.sum((stack(x[1]) - a) ** 2) / 2,
        None,
        manifold,
        egrad=lambda x: (b, [scipy.sparse.csr_array(z) for z in stack(x[1]) - a]),
        rng=rng,
    )
    assert result.success
    np.testing.assert_allclose(stack(result.x[1]), [truncated(z) for z in a], atol=1e-8)
    assert rgeo.check_manifold(manifold)


def test_never_forms_the_matrix(rng):
    n = 200_000  # the matrix would take 320 GB
    z = linalg.csr(scipy.sparse.diags_array(1 / np.arange(1.0, n + 1)))
    cost = njit(lambda x, z: np.sum(x.u * (z @ (x.v @ x.s.T))))
    manifold = fixed_rank.manifold(n, n, 2)
    problem = rgeo.Problem(manifold, cost, njit(lambda x, z: z), njit(lambda x, u, z: z), args=(z,))
    x0 = manifold.random_point(rng)
    first = rgeo.rtr.solve(problem, x0, max_iter=1)
    tracemalloc.start()
    result = rgeo.rtr.solve(problem, x0, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.fun <= first.fun and peak < 35 * 8 * 4 * n


@njit
def fills_out(x, out):
    out.s[0, 0] = 1.0


@pytest.mark.parametrize(
    ("egrad", "message"),
    [
        (lambda x: np.ones((6, 8)), r"shape \(6, 8\) but must have shape \(8, 6\)"),
        (njit(lambda x: x), "must be a real matrix"),
        (
            njit(
                lambda x: linalg.Csr(np.ones(1), np.array([6]), np.minimum(np.arange(9), 1), (8, 6))
            ),
            "indices",
        ),
        (fills_out, "must be a real matrix"),
    ],
)
def test_bad_gradients_are_named(egrad, message):
    with pytest.raises(ValueError, match=message):
        rgeo.minimize(lambda x: 0.0, None, MANIFOLD, egrad=egrad)


def test_start_of_lower_rank_is_refused(rng):
    u, _, v = MANIFOLD.random_point(rng)
    with pytest.raises(ValueError, match="an invertible s"):
        rgeo.minimize(lambda x: 0.0, (u, np.diag([1.0, 0]), v), MANIFOLD)


@pytest.mark.parametrize("way", ["traced", "differences", "autograd", "sparse", "residual"])
def test_best_complex_approximation(way, rng):
    a, manifold = rng.standard_normal((6, 5, 2)) @ [1, 1j], fixed_rank.manifold(6, 5, 2, **COMPLEX)

    def cost(x):
        error = x.u @ x.s @ anp.conj(x.v).T - a
        return anp.sum(anp.real(error * anp.conj(error))) / 2

    def plain(x):
        return np.sum(abs(full(x) - a) ** 2) / 2

    sparse = {
        "egrad": lambda x: scipy.sparse.csr_array(full(x) - a),
        "ehess": lambda x, u: scipy.sparse.csr_array(moved(x, u)),
    }
    problem = {
        "traced": lambda: rgeo.Problem(manifold, plain),
        "differences": lambda: rgeo.Problem(manifold, plain, autodiff="differences"),
        "autograd": lambda: rgeo.Problem(manifold, cost, autodiff="autograd"),
        "sparse": lambda: rgeo.Problem(manifold, plain, **sparse),
        "residual": lambda: rgeo.Problem(manifold, residual=lambda x: full(x) - a),
    }[way]()
    if way in ("traced", "autograd", "sparse"):
        assert rgeo.check_hessian(problem, rng=0)
    result = rgeo.rtr.solve(problem, manifold.random_point(rng))
    assert result.success and "Differences" not in result.message
    np.testing.assert_allclose(full(result.x), truncated(a), atol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1j])
def test_nearest_to_a_whole_matrix_is_the_truncated_svd(unit, rng):
    a = rng.standard_normal((8, 6)) + unit * rng.standard_normal((8, 6))
    manifold = fixed_rank.manifold(8, 6, 2, dtype=a.dtype)
    for x in fixed_rank.nearest(a, 2), manifold.nearest(a):
        np.testing.assert_allclose(full(x), truncated(a), atol=1e-13)
    factors = a[:, :2], a[:2, :2], a.T[:, :2]
    np.testing.assert_allclose(full(manifold.nearest(factors)), full(factors), atol=1e-12)
