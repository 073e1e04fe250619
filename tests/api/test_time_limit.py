"""`max_time` ends a run inside work that is of no use unless whole, such as differences."""

import time

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import rgeo
from rgeo import Status, euclidean

N = 150
SPACE, X0, WEIGHTS = euclidean.manifold(N), np.zeros(N), np.linspace(1, 30, N)
MOST_SLOW_CALLS = 60  # fewer than half of those in one gradient


def residual(x):
    return WEIGHTS * np.tanh(x - 0.5)


def cost(x):
    return residual(x) @ residual(x) / 2


def egrad(x):
    return WEIGHTS * residual(x) / np.cosh(x - 0.5) ** 2


class Slowing:
    """A function that is slow from some call on."""

    def __init__(self, function, first):
        self.function, self.slow_calls = function, -first

    def __call__(self, x):
        self.slow_calls += 1
        assert self.slow_calls < MOST_SLOW_CALLS
        time.sleep(0.03 * (self.slow_calls > 0))
        return self.function(x)


LIMITS = {"max_time": 0.2, "history": True, "autodiff": "differences"}


def check(result):
    assert result.status == Status.MAX_TIME and result.fun == pytest.approx(cost(result.x))
    assert result.history["fun"][-1] == result.fun and len(result.history) == result.nit + 1
    assert np.all(result.history["nfev"] > 0)


@pytest.mark.parametrize("first", [0, 3 * N])
@pytest.mark.parametrize("method", ["rtr", "lbfgs", rgeo.descent.solve])
def test_in_the_differences_of_a_cost(method, first):
    result = rgeo.minimize(Slowing(cost, first), X0, SPACE, method=method, **LIMITS)
    check(result)
    length = np.linalg.norm(egrad(result.x))
    assert np.isnan(result.grad_norm) or result.grad_norm == pytest.approx(length)


@pytest.mark.parametrize("first", [0, 3 * N])
def test_in_the_differences_of_a_residual(first):
    check(rgeo.least_squares(Slowing(residual, first), X0, **LIMITS))


@pytest.mark.parametrize("first", [0, 3 * N])
def test_in_the_differences_of_a_constraint(first):
    total = NonlinearConstraint(Slowing(np.sum, first), 1, 2)
    result = rgeo.minimize(cost, X0, SPACE, egrad=egrad, constraints=total, **LIMITS)
    check(result)
    assert result.violation == pytest.approx(max(1 - result.x.sum(), result.x.sum() - 2, 0))


def test_the_multipliers_of_bounds_need_a_whole_gradient():
    result = rgeo.minimize(Slowing(cost, 0), X0, SPACE, bounds=(0, 0.1), **LIMITS)
    check(result)
    assert result.violation == 0 and np.isnan(result.multipliers).all()


def test_mini_batches_that_are_slow_still_give_the_cost():
    def batch_egrad(x, indices):
        time.sleep(0.4)
        return egrad(x)

    given = {"batch_egrad": batch_egrad, "samples": 10, "batch_size": 1, "max_time": 0.1}
    result = rgeo.minimize(cost, X0, SPACE, **given)
    assert result.status == Status.MAX_TIME and result.fun == cost(result.x)
