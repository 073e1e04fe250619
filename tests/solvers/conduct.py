"""What the solvers outside `contract` share with the rest: history, limits and errors."""

import time

import numpy as np
import pytest
from support.problems import unit
from support.suites import suite

import rgeo
from rgeo import Status, sphere
from solvers.memory import allocations

D = np.arange(1.0, 7)
X0 = unit(np.ones(6))


def conduct(*variants):
    """The tests below as a class, for each of these sets of options to `minimize`."""
    values = [pytest.param(v, id=v.get("method", next(iter(v)))) for v in variants]
    return suite(globals(), lambda test: ("options", values))


def cost(x):
    return x @ (D * x)


def solve(options, cost=cost, x0=X0, **more):
    options = {"egrad": lambda x: 2 * D * x, "rng": 0} | options | more
    return rgeo.minimize(cost, x0, sphere.manifold(6), **options)


def test_history_and_callback_show_each_iteration(options):
    seen, x0 = [], X0.copy()
    result = solve(options, x0=x0, history=True, callback=seen.append)
    history, l1 = result.history, options.get("l1", 0)
    assert [state.nit for state in seen] == list(range(1, result.nit + 1))
    assert len(history) == result.nit + 1 and history["fun"][-1] == pytest.approx(result.fun)
    costs = [cost(x) + l1 * abs(x).sum() for x in (X0, *(state.x for state in seen))]
    assert history["fun"] == pytest.approx(costs) == [costs[0], *(state.fun for state in seen)]
    assert np.all(np.diff(history["time"]) >= 0) and np.array_equal(x0, X0)


def test_limits_end_the_run_without_success(options):
    for count in 0, 1, 2, 3:
        cut = solve(options, max_iter=count)
        assert (cut.status, cut.success, cut.nit) == (Status.MAX_ITER, False, count)
    for count in 1, 2, 3:
        asked = solve(options, callback=lambda state, count=count: state.nit == count)
        assert (asked.status, asked.success, asked.nit) == (Status.CALLBACK, False, count)
    late = solve(options, max_time=0.01, callback=lambda _: time.sleep(0.02))
    assert late.status == Status.MAX_TIME and late.nit < solve(options).nit


def test_costs_are_counted_and_runs_repeat(options):
    calls = []
    result = solve(options, lambda x: (calls.append(1), cost(x))[1])
    assert result.nfev == len(calls) > 0
    np.testing.assert_array_equal(result.x, solve(options).x)


def test_an_exception_reaches_the_caller_and_leaks_nothing(options):
    def troubled(x):
        return cost(x) if x[0] < 0.7 else 1 / 0

    def attempt():
        with pytest.raises(ZeroDivisionError):
            solve(options, troubled)

    assert allocations(attempt)[1] == 0


def test_a_bad_start_is_named(options):
    with pytest.raises(ValueError, match="x0 is not on the manifold"):
        solve(options, x0=np.ones(6))
    with pytest.raises(ValueError, match="NaN or infinite at x0"):
        solve(options, lambda x: np.nan, history=True)
