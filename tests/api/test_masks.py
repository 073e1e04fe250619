"""A masked entry is honoured or refused, and a masked array without one is just an array."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit

import rgeo
from rgeo import euclidean, generalized_stiefel, grassmann, linalg, rotations, spd, sphere

PLANE = euclidean.manifold((2,))
TARGET = np.array([3.0, 4.0])


class Data(NamedTuple):
    y: np.ndarray


def holed(array):
    masked = np.ma.array(array, copy=True)
    masked[(0,) * masked.ndim] = np.ma.masked
    return masked


def whole(array):
    return np.ma.array(array, mask=False)


def refused(name):
    return pytest.raises(ValueError, match=rf"^{name}\S* has masked entries")


def distance(x, y):
    return ((x - y) ** 2).sum()


jitted = njit(distance)
nested = njit(lambda x, data: ((x - data[0]) ** 2).sum())
offset = njit(lambda x, y: x - y)
times = njit(lambda x, y: y[0] * x)


def many(cost, x0, arg):
    return rgeo.minimize_many(cost, x0, PLANE, args=(arg,), count=2, workers=1).x[0]


WAYS_IN = [
    (r"args\[0\]", lambda y: rgeo.minimize(jitted, [0, 0], PLANE, args=y).x),
    (r"args\[0\]\[0\]", lambda y: rgeo.minimize(nested, [0, 0], PLANE, args=((y,),)).x),
    (r"args\[0\]\[0\]", lambda y: rgeo.minimize(nested, [0, 0], PLANE, args=([y],)).x),
    (r"args\[0\]\[0\]", lambda y: rgeo.minimize(nested, [0, 0], PLANE, args=(Data(y),)).x),
    (r"args\[0\]", lambda y: rgeo.least_squares(offset, [0, 0], args=(y,)).x),
    (r"args\[0\]", lambda y: rgeo.rtr.solve(rgeo.Problem(PLANE, jitted, args=(y,)), TARGET).x),
    (r"args\[0\]", lambda y: many(jitted, [0, 0], y)),
    (r"args\[0\]", lambda y: many(jitted, [0, 0], rgeo.Each([y, y]))),
    (r"args\[0\]", lambda y: many(distance, [0, 0], rgeo.Each(np.ma.stack([y, y])))),
    ("x0", lambda y: rgeo.minimize(jitted, y, PLANE, args=TARGET).x),
    ("x0", lambda y: rgeo.minimize(jitted, list(y), PLANE, args=TARGET).x),
    ("x0", lambda y: rgeo.least_squares(offset, y, args=TARGET).x),
    ("x0", lambda y: many(jitted, y, TARGET)),
    ("what residual returned", lambda y: rgeo.least_squares(lambda x: x - y, [0, 0]).x),
    ("b", lambda y: 3 * rgeo.linear_cg.solve(times, y, (TARGET,)).x),
    (r"args\[0\]", lambda y: 3 * rgeo.linear_cg.solve(times, TARGET, (y,)).x),
    ("a", lambda y: rgeo.sylvester.refine(np.ma.diag(y), np.eye(2)).values),
    ("A", lambda y: rgeo.eigenspace(np.ma.diag(y), 2).values),
    ("B", lambda y: 1 / rgeo.eigenspace(np.eye(2), 2, np.ma.diag(y)).values[::-1]),
    ("x0", lambda y: rgeo.eigenspace(np.diag(TARGET), 2, x0=y).values),
    ("what A returned", lambda y: rgeo.eigenspace(lambda x: y[:, None] * x, 2, n=2).values),
    (r"args\[0\]", lambda y: rgeo.eigenspace(times, 2, n=2, args=(y,)).values + np.arange(2)),
    (
        "preconditioner",
        lambda y: rgeo.eigenspace(np.diag(TARGET), 2, preconditioner=np.ma.diag(y)).values,
    ),
]


@pytest.mark.parametrize(("name", "call"), WAYS_IN)
def test_ways_in(name, call):
    np.testing.assert_allclose(call(whole(TARGET)), TARGET, 1e-6)
    with refused(name):
        call(holed(TARGET))


@pytest.mark.parametrize("role", ["cost", "egrad", "ehess", "preconditioner", "residual", "jac"])
def test_what_functions_return(role):
    functions = {
        "cost": lambda x: distance(x, TARGET),
        "egrad": lambda x: 2 * (x - TARGET),
        "ehess": lambda x, u: 2 * u,
        "preconditioner": lambda x, u: u,
    }
    if role in ("residual", "jac"):
        functions = {"residual": lambda x: x - TARGET, "jac": lambda x: np.eye(2)}

    def solve(wrap):
        changed = functions | {role: lambda *given: wrap(functions[role](*given))}
        return rgeo.rtr.solve(rgeo.Problem(PLANE, **changed), np.zeros(2))

    np.testing.assert_allclose(solve(whole).x, TARGET)
    with refused(f"what {role} returned"):
        solve(holed)


def test_a_python_cost_may_honour_the_mask_itself():
    y = np.ma.masked_equal([1.0, -999, 3], -999)
    result = rgeo.minimize(distance, [0.0], euclidean.manifold((1,)), args=(y,))
    np.testing.assert_allclose(result.x, [2], 1e-6)


@pytest.mark.parametrize("backend", ["jax", "autograd", "pytensor", "torch"])
def test_autodiff(backend):
    pytest.importorskip(backend)
    result = rgeo.minimize(distance, [0, 0], PLANE, args=whole(TARGET), autodiff=backend)
    np.testing.assert_allclose(result.x, TARGET)
    with refused("args"):
        rgeo.minimize(distance, [0, 0], PLANE, args=holed(TARGET), autodiff=backend)


@pytest.mark.parametrize("check", [rgeo.check_gradient, rgeo.check_hessian, rgeo.hessian_extremes])
def test_checks(check):
    problem = rgeo.Problem(PLANE, lambda x: x @ x, lambda x: 2 * x, lambda x, u: 2 * u)
    with refused("x"):
        check(problem, holed(TARGET))


def test_matrices():
    with refused("b"):
        generalized_stiefel.manifold(2, 1, holed(np.eye(2)))
    matrix = sp.eye_array(2, format="csr")
    matrix.data = holed(matrix.data)
    with refused("matrix"):
        linalg.csr(matrix)


@pytest.mark.parametrize(
    ("module", "point"),
    [(sphere, np.eye(2)[0]), (grassmann, np.eye(3, 1)), (rotations, np.eye(2)), (spd, np.eye(2))],
)
def test_means(module, point):
    stack = np.stack([point, point])
    np.testing.assert_allclose(abs(module.mean(whole(stack), whole(TARGET))), point, atol=1e-12)
    with refused("stack"):
        module.mean(holed(stack), TARGET)
    with refused("weights"):
        module.mean(stack, weights=holed(TARGET))
