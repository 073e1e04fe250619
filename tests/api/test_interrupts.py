"""Ctrl-C ends any call, and carries the result so far."""

import _thread
import signal
import threading

import numpy as np
import pytest
from numba import njit
from scipy.optimize import rosen, rosen_der
from support.problems import METHODS
from support.processes import script

import rgeo
from rgeo import Status, euclidean, product, rtr, sphere

X0 = np.array([-1.2, 1.0, 0.5])
OPTIONS = [{"method": method} for method in (*METHODS, "cma", "nelder-mead")]
OPTIONS += [{"bounds": (-2, 0.9)}, {"l1": 0.1}, {"method": rgeo.descent.solve}]


def interrupted_at(count, function):
    calls = []

    def cost(x):
        calls.append(None)
        if len(calls) == count:
            raise KeyboardInterrupt
        return function(x)

    return cost


@pytest.mark.parametrize("options", OPTIONS)
def test_the_result_so_far_is_a_point_with_its_cost(options):
    def solve(cost):
        given = {"egrad": rosen_der, "history": True, "max_iter": 200, "rng": 0} | options
        return rgeo.minimize(cost, X0, euclidean.manifold(3), **given)

    whole = solve(rosen)
    for count in 1, 2, *np.linspace(3, whole.nfev, 25).astype(int):
        with pytest.raises(KeyboardInterrupt) as interrupt:
            solve(interrupted_at(count, rosen))
        result = interrupt.value.result
        assert result.status == Status.INTERRUPTED and not result.success
        cost = rosen(result.x) + options.get("l1", 0) * abs(result.x).sum()
        assert result.fun == pytest.approx(cost) if count > 1 else np.isnan(result.fun)
        rows = result.history["nfev"][:-1]
        assert (
            np.array_equal(rows, whole.history["nfev"][: len(rows)]) and len(rows) >= result.nit - 1
        )
    assert result.fun < 1.01 * whole.fun + 1e-4


def test_it_has_the_form_of_the_outermost_solve():
    def cost(x):
        rgeo.minimize(interrupted_at(1, rosen), X0, euclidean.manifold(3), egrad=rosen_der)

    both = product.manifold((sphere.manifold(2), euclidean.manifold((1, 2), dtype=complex)))
    with pytest.raises(KeyboardInterrupt) as interrupt:
        rgeo.minimize(cost, x0 := both.random_point(0), both, egrad=lambda x: x)
    assert all(map(np.allclose, interrupt.value.result.x, x0))


@pytest.mark.main_thread
def test_a_jitted_except_exception_lets_it_pass():
    @njit
    def attempt(problem):
        try:
            cost = rtr.solve(problem, X0).fun
        except Exception:
            cost = -1.0
        return cost

    with pytest.raises(KeyboardInterrupt):
        attempt(rgeo.Problem(euclidean.manifold(3), interrupted_at(2, rosen), rosen_der))
    assert attempt(rgeo.Problem(euclidean.manifold(3), lambda x: 1 / 0, rosen_der)) == -1


@pytest.mark.main_thread
def test_a_batch_keeps_its_finished_items_and_stops_the_others():
    threads = []

    def endless_from_2(state, item):
        if item == 2 and not threads:
            threads.append(threading.current_thread())
            _thread.interrupt_main()
        return item < 2

    given = {"batch_egrad": lambda x, indices, item: x, "samples": 1, "max_iter": 10**12}
    given |= {"args": rgeo.Each(np.arange(4)), "callback": endless_from_2, "workers": 1}
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    with pytest.raises(KeyboardInterrupt) as interrupt:
        rgeo.minimize_many(None, X0, euclidean.manifold(3), **given)
    signal.signal(signal.SIGINT, usual)
    threads[0].join(60)
    result = interrupt.value.result
    assert result.status.tolist() == [Status.CALLBACK] * 2 + [Status.INTERRUPTED] * 2
    assert not threads[0].is_alive() and np.array_equal(result.x[3], X0)


def test_an_eigenspace_so_far_has_its_ritz_pairs():
    a = np.diag(np.arange(1.0, 401))
    with pytest.raises(KeyboardInterrupt) as interrupt:
        rgeo.eigenspace(interrupted_at(30, a.__matmul__), 2, n=400, preconditioner=None)
    found = interrupt.value.result
    assert found.status == Status.INTERRUPTED and found.nit > 0 and "Ctrl-C" in found.message
    np.testing.assert_allclose(
        found.vectors.T @ a @ found.vectors, np.diag(found.values), atol=1e-9
    )


# Each call would take minutes. The timer's signal comes as Ctrl-C's does, on Windows too.
ENDLESS = """
import _thread, signal, threading, time
import numpy as np
from numba import njit, prange
import rgeo
from rgeo import euclidean, grassmann, rtr, spd, sphere

signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
cost, egrad = njit(lambda x, d: x @ (d * x) / 2 - x.sum()), njit(lambda x, d: d * x - 1)

@njit(nogil=True)
def short_solves(count):
    for _ in range(count):
        rtr.solve(rgeo.Problem(euclidean.manifold(2), cost, egrad, args=(np.ones(2),)), np.ones(2))

def repeat(call, count):
    for _ in range(count):
        call()

def covariances(count):
    a = rng.standard_normal((count, 150, 155))
    return a @ a.mT

def subspaces(count):
    return np.linalg.qr(rng.standard_normal((count, 30, 5)))[0]

calls = [
    (short_solves, 1, 10**12),
    (spd.mean, covariances(3), covariances(600)),
    (grassmann.mean, subspaces(3), subspaces(3000)),
    # Here a signal mostly comes while the arguments or the result are converted.
    *[(lambda count: repeat(lambda: sphere.random_point(rng, 2), count), 1, 10**12)] * 20,
]
for function, small, large in calls:
    function(small)
    threading.Timer(0.05, _thread.interrupt_main).start()
    try:
        function(large)
    except KeyboardInterrupt as interrupt:
        print(int(hasattr(interrupt, "result")), end="")
"""


def test_means_jitted_loops_and_conversions(tmp_path):
    assert script(tmp_path, ENDLESS) == "1" + "0" * 22
