import numpy as np
import pytest
from support.trees import each, gaussian, plus, ravel, size

import rgeo
from manifolds.cases import Case, holds, orthonormality
from manifolds.conformance import conformance
from rgeo import tucker


def multiply(tensor, matrices, skipped=None):
    for i, matrix in enumerate(matrices):
        if i != skipped:
            tensor = (tensor.swapaxes(i, -1) @ matrix.T).swapaxes(i, -1)
    return tensor


def unfolded(tensor, i):
    return tensor.swapaxes(0, i).reshape(tensor.shape[i], -1)


def full(x):
    return multiply(x[0], x[1:])


def by_parts(x, z):
    """The derivatives of sum(z full(x))."""
    turned = [factor.T for factor in x[1:]]
    sides = (unfolded(multiply(z, turned, i), i) @ unfolded(x[0], i).T for i in range(z.ndim))
    return multiply(z, turned), *sides


def derivative(function, x, u):
    """By a complex step, which is exact to rounding."""
    return each(lambda a: 1e30 * a.imag, function(plus(x, u, 1e-30j)))


def misfit(a, weights=1.0):
    def egrad(x):
        return by_parts(x, weights * (full(x) - a))

    return (
        lambda x: np.sum(weights * (full(x) - a) ** 2) / 2,
        egrad,
        lambda x, u: derivative(egrad, x, u),
    )


def tensor_cost(rng, x):
    whole = full(x)
    return misfit(whole + rng.standard_normal(whole.shape), rng.uniform(0.5, 2, whole.shape))


def defect(x):
    return holds(np.isfinite(x[0])) + max(map(orthonormality, x[1:]))


CASES = [
    Case(
        "tucker",
        tucker,
        ((5, 3, 4), (2, 3, 2)),
        defect,
        quotient=lambda x, y: np.linalg.norm(full(x) - full(y)),
        cost=tensor_cost,
    )
]
MANIFOLD = CASES[0].manifold
X = np.ones((2, 2, 2)), *[np.eye(3, 2)] * 3
MISTAKES = [
    (lambda: tucker.manifold((3, 3, 3), (4, 2, 2)), "from 1 to the size of its mode"),
    (lambda: tucker.manifold((9, 9, 9), (5, 2, 2)), "exceed the product of the others"),
    (lambda: tucker.manifold((9, 9), (2, 3)), "exceed the product of the others"),
    (lambda: tucker.manifold((3, 3, 3), (2, 2)), "the same length"),
    (lambda: tucker.manifold((3,), (1,)), "of 2 or more"),
    (lambda: tucker.manifold((3, 3), (0, 0)), "each entry of ranks must be at least 1"),
    (lambda: tucker.random_point(0, (9, 9, 9), (5, 2, 2)), "exceed the product of the others"),
    (lambda: tucker.full((*X[:3], np.eye(3))), r"x\[3\] has shape \(3, 3\)"),
    (lambda: fit(np.ones((3, 3, 3)), X), "x0 is not on .* core of full rank"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)


def fit(a, x0, weights=1.0, exact=True):
    cost, egrad, ehess = misfit(a, weights)
    manifold = tucker.manifold(a.shape, x0[0].shape)
    return rgeo.minimize(cost, x0, manifold, egrad=egrad, ehess=ehess if exact else None)


def hooi(a, ranks, sweeps):
    """Higher-order orthogonal iteration, from the truncated higher-order SVD."""
    turned = [np.linalg.svd(unfolded(a, i))[0][:, :r].T for i, r in enumerate(ranks)]
    for i, r in list(enumerate(ranks)) * sweeps:
        turned[i] = np.linalg.svd(unfolded(multiply(a, turned, i), i))[0][:, :r].T
    return multiply(a, turned), *(factor.T for factor in turned)


def low_rank(rng, shape, ranks):
    return multiply(rng.standard_normal(ranks), list(map(rng.standard_normal, zip(shape, ranks))))


def test_geometry_is_that_of_the_whole_tensors(rng):
    x, y = MANIFOLD.random_point(rng), MANIFOLD.random_point(rng)
    u, v = tucker.random_tangent(rng, x), tucker.random_tangent(rng, x)
    np.testing.assert_allclose(tucker.full(x), full(x), atol=1e-14)
    whole = derivative(full, x, u)
    assert tucker.inner(x, u, v) == pytest.approx(np.vdot(whole, derivative(full, x, v)))
    span = np.array([ravel(derivative(full, y, gaussian(rng, y))) for _ in range(MANIFOLD.dim)]).T
    nearest = span @ np.linalg.lstsq(span, whole.ravel())[0]
    assert size(derivative(full, y, tucker.transport(x, y, u)).ravel() - nearest) < 1e-11


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "shape,ranks,scale",
    [
        ((8, 7, 6), (3, 2, 4), 1.0),
        ((8, 7, 6), (3, 2, 4), 1e-9),
        ((8, 7, 6), (3, 2, 4), 1e9),
        ((5, 1, 6), (1, 1, 1), 1.0),
        ((5, 4, 3, 6), (2, 3, 3, 1), 1.0),
    ],
)
def test_approximation_is_that_of_hooi(shape, ranks, scale, exact, rng):
    a = scale * (low_rank(rng, shape, ranks) + 0.3 * rng.standard_normal(shape))
    result = fit(a, hooi(a, ranks, 0), exact=exact)
    assert result.success and result.nit < 15
    assert size(full(result.x) - full(hooi(a, ranks, 100))) < 1e-9 * size(a)


@pytest.mark.parametrize("scale", [1e-100, 1e30])
@pytest.mark.parametrize("has_egrad", [True, False])
def test_units_of_the_tensor_do_not_matter(scale, has_egrad, rng):
    shape, ranks = (5, 4, 4), (2, 2, 2)
    a = low_rank(rng, shape, ranks) + 0.01 * rng.standard_normal(shape)
    core, *factors = hooi(a + 0.3 * rng.standard_normal(shape), ranks, 0)
    cost, egrad, _ = misfit(scale * a)
    x0, manifold = (scale * core, *factors), tucker.manifold(shape, ranks)
    result = rgeo.minimize(cost, x0, manifold, egrad=egrad if has_egrad else None)
    assert result.success and result.nit < 15
    assert size(full(result.x) / scale - full(hooi(a, ranks, 100))) < 1e-9 * size(a)


@pytest.mark.parametrize("exact", [True, False])
def test_completion_recovers_the_missing_entries(exact, rng):
    a, ranks = low_rank(rng, (12, 11, 10), (3, 2, 2)), (3, 2, 2)
    seen = rng.random(a.shape) < 0.4
    result = fit(a * seen, hooi(a * seen / 0.4, ranks, 0), seen, exact)
    assert result.success and size(full(result.x) - a) < 1e-10 * size(a)


@pytest.mark.parametrize("exact", [True, False])
def test_core_may_lose_rank_at_the_minimiser(exact, rng):
    a = low_rank(rng, (6, 5, 4), (2, 2, 1))
    result = fit(a, tucker.random_point(rng, a.shape, (3, 3, 2)), exact=exact)
    assert result.success and size(full(result.x) - a) < 1e-9 * size(a)


def test_a_point_of_the_wrong_form_is_named():
    for x in X[:3], (X[0], X[1:]), X[0]:
        with pytest.raises(TypeError, match="x must be a tuple of a core and a matrix for each"):
            tucker.full(x)


def test_nearest_to_a_whole_tensor(rng):
    manifold = tucker.manifold((6, 5, 4), (3, 2, 2))
    exact, noise = tucker.full(manifold.random_point(rng)), 1e-3 * rng.standard_normal((6, 5, 4))
    np.testing.assert_allclose(tucker.full(manifold.nearest(exact)), exact, atol=1e-13)
    found = tucker.full(tucker.nearest(exact + noise, (3, 2, 2)))
    assert np.linalg.norm(found - exact - noise) < np.sqrt(3) * np.linalg.norm(noise)
