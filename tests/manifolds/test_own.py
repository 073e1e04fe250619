"""A manifold of the user's own, as docs/own-manifold.md builds it: the ellipsoid x'Bx = 1."""

import collections

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import NonlinearConstraint
from support.problems import METHODS

import rgeo
from rgeo import product, sphere

A, B = np.diag([4.0, 3, 2]) + 0.5, np.array([1.0, 4, 9])
LEAST = scipy.linalg.eigvalsh(A, np.diag(B))[0]
X0 = np.ones(3) / np.sqrt(B.sum())
DERIVATIVES = {"egrad": lambda x: 2 * A @ x, "ehess": lambda x, u: 2 * A @ u}


def cost(x):
    return x @ A @ x


def project(x, u, b):
    normal = b * x
    return u - normal * (normal @ u) / (normal @ normal)


def retract(x, u, b):
    return (x + u) / np.sqrt((x + u) @ (b * (x + u)))


def ellipsoid(**more):
    return rgeo.Manifold((3,), 2, **{"project": project, "retract": retract} | more, data=(B,))


@pytest.mark.parametrize("method", [*METHODS, "nelder-mead", "cma"])
def test_a_projection_and_a_retraction_are_enough(method):
    egrad = DERIVATIVES["egrad"] if method in METHODS else None
    result = rgeo.minimize(cost, X0, ellipsoid(), egrad=egrad, method=method, rng=0)
    assert result.success and result.fun == pytest.approx(LEAST, rel=1e-9)


def test_they_are_enough_for_constraints():
    level = NonlinearConstraint(lambda x: x[1], 0.3, 0.3)
    result = rgeo.minimize(lambda x: -x[0], X0, ellipsoid(), constraints=level)
    assert result.success and result.x == pytest.approx([0.8, 0.3, 0], abs=1e-6)


def test_in_a_power_inside_a_product():
    own = ellipsoid(random_point=lambda rng: retract(rng.standard_normal(3), 0, B))
    result = rgeo.minimize(
        lambda x: x[0][0] + sum(map(cost, x[1])),
        None,
        product.manifold((sphere.manifold(2), product.power(own, 3))),
        egrad=lambda x: (np.array([1.0, 0]), 2 * x[1] @ A),
        rng=0,
    )
    assert result.success and result.fun == pytest.approx(3 * LEAST - 1)


def test_hessian_terms_are_computed_once_a_point():
    points = []

    def terms(x, egrad, b):
        points.append(tuple(x))
        return b * (b * x @ egrad) / np.sum((b * x) ** 2)

    manifold = ellipsoid(
        hessian_terms=terms,
        riemannian_hessian=lambda x, terms, ehess, u, b: project(x, ehess - terms * u, b),
    )
    result = rgeo.minimize(cost, X0, manifold, **DERIVATIVES)
    assert result.success and result.fun == pytest.approx(LEAST)
    assert len(set(points)) == len(points) < result.nhev
    assert rgeo.check_hessian(rgeo.Problem(manifold, cost, **DERIVATIVES), X0)


def test_a_metric_of_ones_own():
    """In u'Bv the ellipsoid is a round sphere, so a step is that on the sphere."""

    def along(x, u, b):
        return u - x * (x @ (b * u))

    manifold = ellipsoid(
        project=along,
        inner=lambda x, u, v, b: u @ (b * v),
        riemannian_gradient=lambda x, egrad, b: along(x, egrad / b, b),
        typical_distance=sphere.manifold(3).typical_distance,
    )
    assert rgeo.check_manifold(manifold, X0)
    root, options = np.sqrt(B), {"method": "descent", "line_search": "armijo", "max_iter": 1}
    ours = rgeo.minimize(cost, X0, manifold, egrad=DERIVATIVES["egrad"], **options)
    round_one = rgeo.minimize(
        lambda y: cost(y / root),
        root * X0,
        sphere.manifold(3),
        egrad=lambda y: 2 * A @ (y / root) / root,
        **options,
    )
    assert ours.fun < cost(X0) and ours.grad_norm == pytest.approx(round_one.grad_norm)
    assert root * ours.x == pytest.approx(round_one.x)


def basis(x, b):
    first = project(x, np.eye(3)[0], b)
    both = np.array([first, np.cross(b * x, first)])
    return both / np.linalg.norm(both, axis=1, keepdims=True)


OPTIONAL = {
    "transport": lambda x, y, u, b: project(y, u, b),
    "transport_along": lambda x, eta, u, b: project(retract(x, eta, b), u, b),
    "to_coordinates": lambda x, u, b: basis(x, b) @ u,
    "from_coordinates": lambda x, c, b: c @ basis(x, b),
}


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["transport"], {"method": "cg"}),
        (["transport_along"], {"method": "cg"}),
        (["to_coordinates", "from_coordinates"], {"method": "bfgs"}),
        (["to_coordinates", "from_coordinates"], {"method": "newton", "linear_solver": "basis"}),
    ],
)
def test_optional_functions_are_used(names, options):
    calls = collections.Counter()

    def counted(name):
        return lambda x, *others: calls.update([name]) or OPTIONAL[name](x, *others)

    manifold = ellipsoid(**{name: counted(name) for name in names})
    result = rgeo.minimize(cost, X0, manifold, egrad=DERIVATIVES["egrad"], **options)
    assert result.success and result.fun == pytest.approx(LEAST)
    assert min(calls[name] for name in names) >= result.nit - 1 > 0


def test_functions_may_fill_out():
    def filling(function):
        def fill(x, u, b, out):
            out[:] = function(x, u, b)

        return fill

    manifold = ellipsoid(project=filling(project), retract=filling(retract))
    result = rgeo.minimize(cost, X0, manifold, egrad=DERIVATIVES["egrad"])
    assert result.success and result.fun == pytest.approx(LEAST)


def test_a_start_is_mended_or_refused_in_the_users_words():
    cap = ellipsoid(contains=lambda x, b: x[0] > 0, name="cap", requirement="lie on the right half")
    mended = rgeo.minimize(cost, (1 + 1e-9) * X0, cap, max_iter=0).x
    assert mended == pytest.approx(X0, rel=1e-14, abs=0)
    for x0 in -X0, 2 * X0:
        with pytest.raises(ValueError, match="not on the manifold cap: it must lie on the right"):
            rgeo.minimize(cost, x0, cap)
