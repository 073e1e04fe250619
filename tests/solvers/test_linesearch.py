import numpy as np
import pytest

import rgeo
from rgeo import euclidean, linesearch

ZERO, ONE = np.zeros(1), np.ones(1)


# The first two are test functions of Moré and Thuente (1994).
CURVES = [
    (lambda t: -t / (t * t + 2), lambda t: (t * t - 2) / (t * t + 2) ** 2),
    (
        lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
        lambda t: 5 * (t + 0.004) ** 4 - 8 * (t + 0.004) ** 3,
    ),
    (lambda t: np.hypot(t - 1e6, 1), lambda t: (t - 1e6) / np.hypot(t - 1e6, 1)),
    (lambda t: -3 * t - np.log(1 - t) if t < 1 else np.nan, lambda t: -3 + 1 / (1 - t)),
]


def along(cost, slope):
    return rgeo.Problem(euclidean.manifold(1), lambda x: cost(x[0]), slope)


@pytest.mark.parametrize(("cost", "slope"), CURVES)
@pytest.mark.parametrize("step", [1e-3, 0.1, 10.0, 1e3])
@pytest.mark.parametrize("c2", [0.1, 0.9])
def test_wolfe_conditions_hold(cost, slope, step, c2):
    found = linesearch.wolfe(along(cost, slope), ZERO, ONE, step, c2=c2)
    t = found.step
    assert found.success and found.x[0] == t and found.fun == cost(t) and found.nfev < 50
    assert cost(t) <= cost(0) + 1e-4 * t * slope(0) and abs(slope(t)) <= c2 * abs(slope(0))


def test_slopes_decide_where_costs_are_rounding():
    problem = along(lambda t: 1e20 + (t - 3) ** 2, lambda t: 2 * (t - 3))
    found = linesearch.wolfe(problem, ZERO, ONE, c2=0.01)
    assert found.step == pytest.approx(3) and found.ngev == 3
    assert not linesearch.armijo(problem, ZERO, ONE).success


def test_armijo_takes_the_first_step_that_will_do():
    cost, slope = CURVES[0]
    steps = 100 * 0.3 ** np.arange(20)
    first = np.argmax(cost(steps) <= cost(0) + 0.4 * steps * slope(0))
    found = linesearch.armijo(along(cost, slope), ZERO, ONE, 100.0, 0.4, 0.3)
    assert found.step == pytest.approx(steps[first]) and found.nfev == first + 2


def test_line_search_mistakes_are_named():
    problem = along(*CURVES[0])
    with pytest.raises(ValueError, match="direction must lead downhill"):
        linesearch.wolfe(problem, ZERO, -ONE)
    with pytest.raises(ValueError, match="c2 must lie between"):
        linesearch.wolfe(problem, ZERO, ONE, c1=0.5, c2=0.4)
    with pytest.raises(ValueError, match="direction has shape"):
        linesearch.armijo(problem, ZERO, np.ones(2))
