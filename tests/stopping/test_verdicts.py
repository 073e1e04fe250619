"""The rule on the gradient, what it blames for a stall, and verification, each alone."""

import numpy as np
import pytest
from numba import njit

from rgeo import Status
from rgeo._run.course import advance, set_status
from rgeo._solver.lifecycle import close
from rgeo._stopping.rule import apply_rule
from rgeo._stopping.stalls import explain_stall
from rgeo._stopping.verification import verify
from stopping.runs import on_plane, opened


@njit
def _status_after_idling(problem, x):
    run = opened(problem, x)
    while not apply_rule(run):
        advance(run, 0.0, False)
    found = run.status, explain_stall(run)
    close(run)
    return found, problem


@pytest.mark.parametrize(
    ("x", "factor", "status", "blamed"),
    [
        (3 + 1e-15, 1, Status.ROUNDING, Status.STALLED),
        (4.0, 1, Status.STALLED, Status.STALLED),
        (4.0, 2, Status.STALLED, Status.BAD_GRADIENT),
        (4.0, np.nan, Status.NOT_FINITE, Status.STALLED),
    ],
)
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_stall_is_a_success_only_at_a_stationary_point(x, factor, status, blamed, scale):
    given = on_plane(lambda x: scale * (x[0] - 3) ** 2, [x], lambda x: factor * scale * 2 * (x - 3))
    assert _status_after_idling(*given)[0] == (status, blamed)


@njit
def _verified(problem, x):
    run = opened(problem, x)
    apply_rule(run)
    set_status(run, Status.CONVERGED.value)
    verify(run)
    found = run.status, run.nit, run.here.x.copy()
    close(run)
    return found, problem


@pytest.mark.parametrize("n", [2, 300])
def test_verification_leaves_a_minimum_and_mends_a_false_one(n):
    weights = np.logspace(0, -20, n)
    functions = lambda x: weights @ (x - 1) ** 2, lambda x: 2 * weights * (x - 1)
    status, nit, x = _verified(*on_plane(functions[0], np.ones(n), functions[1]))[0]
    assert (status, nit) == (Status.CONVERGED, 0) and (x == 1).all()
    status, nit, x = _verified(*on_plane(functions[0], [*np.ones(n - 1), 5], functions[1]))[0]
    assert status <= Status.ROUNDING and nit > 0
    np.testing.assert_allclose(x, 1, atol=1e-6)
