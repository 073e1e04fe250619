"""Nothing of the user's outlives the call that it was given to, however that call ends."""

import contextlib
import gc
import weakref

import numpy as np
import pytest
import scipy.sparse
from numba import njit
from numba.core import event
from solvers.memory import allocations
from support.problems import METHODS, quadratic, quadratic_egrad

import rgeo
from native.test_exceptions import guarded
from rgeo import Each, linear_cg, linesearch, product, sphere, tcg
from rgeo._native import adapter

pytestmark = pytest.mark.usefixtures("young_heap")
SPHERE, HALVES = sphere.manifold(4), np.full(4, 0.5)


def interrupt(*given):
    raise KeyboardInterrupt


@njit
def refusing(x, a):
    if a[0, 0] > 0:
        raise ValueError("refused")
    return x


def minimize(a, x, cost=quadratic, egrad=quadratic_egrad, manifold=SPHERE, **options):
    return rgeo.minimize(cost, x, manifold, egrad=egrad, args=(a,), **options)


def own(a, decorate=lambda kernel: kernel):
    project = decorate(lambda x, u: u - x * np.sum(x * u) + 0 * a[0])
    return rgeo.Manifold((4,), 3, project=project, retract=sphere.retract)


def problem(a, egrad=refusing):
    return rgeo.Problem(SPHERE, quadratic, egrad, args=(a,))


def uncompilable(a, x):
    with pytest.raises(TypeError, match="cost failed to compile"):
        minimize(a, x, njit(lambda x, a: a.missing))


RAISING = {
    **{m: lambda a, x, m=m: minimize(a, x, egrad=refusing, method=m) for m in METHODS},
    "interrupt": lambda a, x: minimize(a, x, callback=interrupt),
    "python cost": lambda a, x: minimize(a, x, cost=interrupt),
    "interrupt past except": lambda a, x: guarded(problem(a, interrupt), x),
    "bad start": lambda a, x: minimize(a, 2 * x),
    "bad shape": lambda a, x: minimize(a, x[1:]),
    "bad gtol": lambda a, x: minimize(a, x, gtol=-1),
    "bad option": lambda a, x: minimize(a, x, method="cg", beta="none"),
    "least squares": lambda a, x: rgeo.least_squares(refusing, x, args=(a,)),
    "eigenspace": lambda a, x: rgeo.eigenspace(
        scipy.sparse.diags(np.arange(1.0, 100)), 1, preconditioner=lambda block: interrupt(a)
    ),
    "linear_cg": lambda a, x: linear_cg.solve(refusing, x, (a,)),
    "tcg": lambda a, x: tcg.solve(refusing, x, 1.0, (a,)),
    "line search": lambda a, x: linesearch.wolfe(problem(a), x, x),
    "check": lambda a, x: rgeo.check_gradient(problem(a), x),
    "batch": lambda a, x: rgeo.minimize_many(interrupt, x, SPHERE, args=Each(a)),
    "method": lambda a, x: own(a).project(x, x[1:]),
    "kernel": lambda a, x: sphere.project(x, a[0, 1:], x),
}
RETURNING = {
    "plain": minimize,
    "caught": lambda a, x: guarded(problem(a), x),
    "caught from python": lambda a, x: guarded(problem(a, refusing.py_func), x),
    "caught bad start": lambda a, x: guarded(problem(a), 2 * x),
    "python kernels": lambda a, x: minimize(a, x, manifold=own(a)),
    "power": lambda a, x: product.power(own(a), 2),
    "product": lambda a, x: product.manifold((rgeo.generalized_stiefel.manifold(4, 2, a), SPHERE)),
}
# These compile at every call.
COMPILING = {
    "jitted kernels": lambda a, x: own(a, njit).project(x, x),
    "jitted closure": lambda a, x: rgeo.minimize(njit(lambda x: x[0] * a[0, 0]), x, SPHERE),
    "no compilation": uncompilable,
}


def survivors(call, dtype=float):
    """How many arrays, of those given to two calls, are still alive."""
    watched = []

    def attempt():
        given = np.diag(np.arange(1, 5, dtype=dtype)), HALVES.copy()
        watched.extend(map(weakref.ref, given))
        call(*given)

    attempt()
    attempt()
    for _ in range(3):  # Numba lets go of a function in stages
        gc.collect()
    return sum(reference() is not None for reference in watched)


@pytest.mark.parametrize("name", RAISING)
def test_after_an_exception(name):
    def call(a, x):
        with pytest.raises((ValueError, KeyboardInterrupt)):
            RAISING[name](a, x)

    assert survivors(call) == 0
    assert allocations(lambda: call(np.diag([1.0, 2, 3, 4]), HALVES.copy()))[1] == 0


@pytest.mark.parametrize("name", RETURNING | COMPILING)
def test_after_a_return(name):
    assert survivors((RETURNING | COMPILING)[name]) == 0


def test_integer_data_are_neither_kept_nor_compiled_for_again(monkeypatch):
    cost, egrad = njit(quadratic.py_func), njit(quadratic_egrad.py_func)
    assert survivors(lambda a, x: minimize(a, x, cost, egrad), int) == 0
    monkeypatch.delattr(adapter, "build")
    with event.install_recorder("numba:compile") as recorder:
        assert minimize(np.diag([1, 2, 3, 4]), HALVES, cost, egrad).fun == pytest.approx(1)
    assert recorder.buffer == []


def test_the_count_would_see_a_leak():
    @njit
    def leak(a, x):
        refusing(x, a)
        return a  # Numba itself never releases this

    def call(a, x):
        with contextlib.suppress(ValueError):
            leak(a, x)

    assert survivors(call) >= 2
