"""Exceptions cross compiled code whole, can be caught there, and point at no freed memory."""

import traceback

import numpy as np
import pytest
import scipy.sparse
from numba import njit, objmode, prange, threading_layer
from support.problems import quadratic, quadratic_egrad

import rgeo
from rgeo import Each, Status, linear_cg, rtr, sphere, stiefel

N = 200_000  # large enough that freed memory goes back to the system
LARGE, START = sphere.manifold(N), np.full(N, N**-0.5)
SPHERE, HALVES, D = sphere.manifold(4), np.full(4, 0.5), np.diag([1.0, 2, 3, 4])


def assert_every_array_owned(error):
    """Look at each frame that the error leads to, as a debugger may."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    frames += [frame for frame, _ in traceback.walk_stack(frames[-1])]

    def check(value):
        if isinstance(value, tuple | list):
            return all(map(check, value))
        while isinstance(value, np.ndarray) and not value.flags.owndata:
            value = value.base
            if value is None or isinstance(value, memoryview):
                return False
        return True

    assert [name for f in frames for name, value in f.f_locals.items() if not check(value)] == []
    assert traceback.TracebackException.from_exception(error, capture_locals=True)


def fail(*given):
    raise ZeroDivisionError("mine")


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        (lambda: rgeo.minimize(np.sum, START, LARGE, egrad=fail), ZeroDivisionError),
        (lambda: rgeo.minimize(np.sum, START, LARGE, egrad=lambda x: "text"), TypeError),
        (lambda: rgeo.minimize(np.sum, START, LARGE, egrad=lambda x: x[1:]), ValueError),
        (lambda: rgeo.minimize(np.sum, 2 * START, LARGE, egrad=np.ones_like), ValueError),
        (lambda: rgeo.least_squares(np.sin, START, jac=fail), ZeroDivisionError),
        (lambda: rgeo.eigenspace(scipy.sparse.diags(np.arange(1.0, N)), 1, preconditioner=fail),
         ZeroDivisionError),
    ],
)  # fmt: skip
def test_frames_hold_no_view_of_a_solvers_memory(call, kind):
    with pytest.raises(kind) as caught:
        call()
    assert_every_array_owned(caught.value)


def test_nor_do_those_of_an_exception_that_the_function_kept():
    kept = []

    def egrad(x):
        try:
            fail()
        except ZeroDivisionError as error:
            kept.append(error)
        return np.ones_like(x)

    rgeo.minimize(np.sum, START, LARGE, egrad=egrad)
    assert_every_array_owned(kept[0])


def test_the_users_own_frame_keeps_its_variables():
    with pytest.raises(ZeroDivisionError) as caught:
        rgeo.minimize(fail, HALVES, SPHERE)
    np.testing.assert_array_equal(caught.traceback[-1].locals["given"], [HALVES])


class Outside(Exception):
    def __init__(self, x, data):
        self.x, self.data = x, data


def test_arrays_in_a_jitted_exception_outlast_the_solve():
    @njit
    def cost(x, a):
        if x[0] > 0:
            raise Outside(x, (a, x[1:]))
        return 0.0

    with pytest.raises(Outside) as caught:
        rgeo.minimize(cost, START, LARGE, egrad=lambda x, a: x, args=(np.ones(N, np.float32),))
    error = caught.value
    assert all(array.flags.owndata for array in (error.x, *error.data))
    np.testing.assert_allclose([*error.x[:2], error.data[0].sum()], [*START[:2], N])
    assert caught.traceback[-1].name == "cost"


@njit
def guarded(problem, x0):
    try:
        return rtr.solve(problem, x0).fun
    except Exception:
        return -1.0


@njit
def through_python(x):
    with objmode():
        fail()
    return 0.0


@pytest.mark.parametrize(
    ("functions", "x0"),
    [
        ({}, np.ones(4)),
        ({}, np.full(4, np.nan)),
        ({}, np.ones(3)),
        ({"cost": fail}, HALVES),
        ({"egrad": lambda x, a: None}, HALVES),
        ({"cost": njit(lambda x, a: through_python(x))}, HALVES),
        ({"callback": lambda state: rgeo.minimize(fail, HALVES, SPHERE)}, HALVES),
    ],
)
def test_a_jitted_caller_catches_whatever_a_solve_raises(functions, x0):
    sound = {"cost": quadratic, "egrad": quadratic_egrad}
    assert guarded(rgeo.Problem(SPHERE, args=(D,), **sound | functions), x0) == -1
    assert guarded(rgeo.Problem(SPHERE, args=(D,), **sound), HALVES) == pytest.approx(1)
    with pytest.raises(ValueError, match="not on the manifold"):  # and not what was caught before
        rtr.solve(rgeo.Problem(SPHERE, args=(D,), **sound), np.ones(4))


signed = njit(lambda u, sign: sign * u)


@pytest.mark.parametrize(
    "risky",
    [
        lambda n: stiefel.manifold(n, 3).dim,
        lambda n: sphere.project(np.ones(3), np.ones(n)).size,
        lambda n: linear_cg.solve(signed, np.ones(3), (n - 2.5,)).x.size,
    ],
)
def test_and_what_constructors_and_kernels_raise(risky):
    inlined = njit(risky, inline="always")

    @njit
    def attempt(n):
        try:
            return inlined(n)
        except Exception:
            return -1

    assert [attempt(n) for n in (2, 3, 2)] == [-1, 3, -1]


def test_the_very_exception_reaches_the_caller():
    mine = Outside(1, 2)

    def cost(x):
        raise mine from KeyError("cause")

    with pytest.raises(Outside) as caught:
        rgeo.minimize(lambda x: rgeo.minimize(cost, x, SPHERE).fun, HALVES, SPHERE)
    assert caught.value is mine and isinstance(mine.__cause__, KeyError)


def test_an_exception_in_a_parallel_cost_fails_its_own_item():
    @njit
    def term(x, k, i):
        if k == 1 and i == 0:  # Numba drops those of other threads
            raise ArithmeticError
        return (x[i] - k) ** 2

    @njit(parallel=True)
    def cost(x, k):
        total = 0.0
        for i in prange(len(x)):
            total += term(x, k, i)
        return total

    plane, ks = rgeo.euclidean.manifold(2), Each(np.arange(20.0))
    status = rgeo.minimize_many(cost, [0.5, 0.5], plane, args=ks, gtol=1e-6, workers=1).status
    if threading_layer() == "omp":  # the only layer whose caller surely takes the first turn
        assert status[1] == Status.ERROR
    assert not np.delete(status, 1).any()
