"""The random displacement, alone, at points whose Hessian is known."""

import numpy as np
import pytest
from numba import njit

from rgeo._solver.lifecycle import close
from rgeo._steps.subproblem import Stop
from rgeo._stopping.displacement import displace
from rgeo._stopping.verification import verification_of
from stopping.runs import on_plane, opened


@njit
def _displaced(problem, x):
    run = opened(problem, x)
    state = verification_of(run)
    test, search = state.displacement, state.search
    displace(run, test, state.scales, search.step, search.scaled_step)
    verdicts = test.has_returned, test.is_borne_out, test.is_contradicted, state.work.stop
    found = verdicts, search.step.copy(), state.work.direction.copy()
    close(run)
    return found, problem


def at_the_origin(hessian, missing=0.0):
    """Of a quadratic whose linear term is missing from its gradient."""
    given = on_plane(
        lambda x: 1 + np.sum(missing * x) + x @ hessian @ x / 2,
        np.zeros(len(hessian)),
        lambda x: hessian @ x,
    )
    return _displaced(*given)[0]


@pytest.fixture(params=[2, 10, 80])
def axes(request, rng):
    return np.linalg.qr(rng.standard_normal((request.param,) * 2))[0]


def with_least(least, axes):
    return axes * np.r_[least, np.linspace(1, 20, len(axes) - 1)] @ axes.T


def test_it_leads_back_to_a_minimum(axes):
    assert at_the_origin(with_least(0.1, axes))[0][:3] == (True, True, False)


def test_it_leaves_the_level_direction(axes):
    (has_returned, is_borne_out, *_), left, _ = at_the_origin(with_least(0, axes))
    assert is_borne_out and not has_returned
    assert abs(left @ axes[:, 0]) == pytest.approx(np.linalg.norm(left), rel=1e-6)


@pytest.mark.parametrize("least", [-1, -1e-4])
def test_it_meets_negative_curvature(least, axes):
    hessian = with_least(least, axes)
    (has_returned, *_, stop), _, direction = at_the_origin(hessian)
    assert not has_returned and stop == Stop.NEGATIVE_CURVATURE
    assert direction @ hessian @ direction < 0


def test_the_cost_contradicts_a_gradient_that_lacks_a_term(axes):
    assert at_the_origin(with_least(1, axes), missing=0.1 * np.eye(len(axes))[0])[0][2]
