import numpy as np
import pytest
import scipy.linalg
from numba import njit

import rgeo
from manifolds.cases import Case, orthonormality, subspace_cost, subspace_gap
from manifolds.conformance import conformance
from rgeo import flag, grassmann


def flags(name, n, dims):
    def cost(rng, x):
        """A cost of each subspace, summed."""
        terms = [(d, subspace_cost(rng, x)) for d in dims]

        def padded(a):
            return np.pad(a, ((0, 0), (0, dims[-1] - a.shape[1])))

        return (
            lambda x: sum(f[0](x[:, :d]) for d, f in terms),
            lambda x: sum(padded(f[1](x[:, :d])) for d, f in terms),
            lambda x, u: sum(padded(f[2](x[:, :d], u[:, :d])) for d, f in terms),
        )

    return Case(
        name,
        flag,
        (n,),
        orthonormality,
        data=(np.array(dims),),
        quotient=lambda x, y: sum(subspace_gap(x[:, :d], y[:, :d]) for d in dims),
        cost=cost,
    )


CASES = [flags("flag", 7, (1, 3, 5)), flags("flag-square", 4, (2, 3, 4))]
X = np.eye(4, 3)
OUTSIDERS = [(flag.manifold(3, (1, 2)), np.ones((3, 2)), "orthonormal columns")]
MISTAKES = [
    (lambda: flag.manifold(4, (2, 2)), r"dims must increase strictly.*not \(2, 2\)"),
    (lambda: flag.manifold(4, (2, 5)), "at most n = 4"),
    (lambda: flag.manifold(4, ()), "dims must increase"),
    (lambda: flag.manifold(4, (0, 1)), "each of dims must be at least 1"),
    (lambda: flag.project(X, X, np.array([1, 2])), "as many columns as the last of dims"),
    (lambda: flag.retract(X, X, np.array([4, 3])), "dims must increase"),
    (lambda: flag.to_coordinates(X, X, np.array([-1, 3])), "dims must increase"),
    (lambda: flag.norm(X, X, np.array([], int)), "dims must increase"),
]

TestConformance = conformance(CASES, outsiders=OUTSIDERS, mistakes=MISTAKES)


@pytest.mark.parametrize(
    "n,dims", [(30, (2, 3, 7)), (5, (1, 2, 3, 4, 5)), (6, (2,)), (3, (3,)), (1, (1,))]
)
def test_nested_principal_subspaces_are_those_of_lapack(n, dims, rng):
    a = np.cov(rng.standard_normal((n, 4 * n))).reshape(n, n)
    weights = np.sum(np.arange(dims[-1])[:, None] < dims, axis=1)
    result = rgeo.minimize(
        lambda x: -np.sum(x * (a @ x) * weights),
        None,
        flag.manifold(n, dims),
        egrad=lambda x: -2 * a @ x * weights,
        ehess=lambda x, u: -2 * a @ u * weights,
        rng=rng,
    )
    vectors = scipy.linalg.eigh(a)[1][:, ::-1]
    assert result.success and result.nit < 30
    assert max(subspace_gap(result.x[:, :d], vectors[:, :d]) for d in dims) < 1e-9


def test_one_subspace_is_a_point_of_grassmann(rng):
    x, g = grassmann.random_point(rng, 6, 2), rng.standard_normal((6, 2))
    u = flag.project(x, g, (2,))
    np.testing.assert_allclose(u, grassmann.project(x, g), atol=1e-15)
    assert subspace_gap(flag.manifold(6, [2]).exp(x, u), grassmann.exp(x, u)) < 1e-13


def test_steps_do_not_depend_on_the_bases(rng):
    case = CASES[0]
    x = case.manifold.random_point(rng)
    u = case.call("random_tangent", rng, x)
    q = scipy.linalg.block_diag(-1, *np.linalg.qr(rng.standard_normal((2, 2, 2))).Q)
    for kernel in "retract", "exp":
        assert case.quotient(case.call(kernel, x, u), case.call(kernel, x @ q, u @ q)) < 1e-13


def test_jitted_code_builds_the_manifold():
    dim = njit(lambda n, first: flag.manifold(n, (first, 3)).dim)
    assert (dim(5, 1), dim(3, 2)) == (8, 2)
    with pytest.raises(ValueError, match="dims must increase"):
        dim(5, 3)


def test_dims_of_the_wrong_type_are_named():
    for call in lambda: flag.manifold(4, 3), lambda: flag.project(X, X, (1.0, 3.0)):
        with pytest.raises(TypeError, match=r"dims must be a .* of integers"):
            call()
