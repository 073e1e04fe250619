"""Random programs against NumPy itself. A tape may refuse, or fail a guard, but never differ."""

import numpy as np
import pytest

from autodiff.programs import cost_of, data, program
from autodiff.tapes import Taped, gaussian
from rgeo._tracing.traces import Refusal

STEP = 1e-6


def plain(cost, x, seed):
    """On fresh arguments, since the program may write to them."""
    with np.errstate(all="ignore"):
        return cost(
            x.copy(),
            *data(np.random.default_rng(seed), complex if x.dtype == complex else float)[1:],
        )


def check(seed):
    """Returns whether the program could be traced."""
    source, (x, *args) = program(seed)
    cost, rng = cost_of(source), np.random.default_rng(0)
    try:
        taped = Taped(cost, x, *args)
    except Refusal:
        return False
    u = gaussian(rng, x)
    value, gradient, product = taped(x, u)
    assert value == pytest.approx(plain(cost, x, seed), rel=1e-9, abs=1e-9), source
    for y in x + 0.05 * gaussian(rng, x), gaussian(rng, x):
        if (found := taped(y, u)) is not None:
            assert found[0] == pytest.approx(plain(cost, y, seed), 1e-9, 1e-9, True), source
    behind, ahead = taped(x - STEP * u, u), taped(x + STEP * u, u)
    if behind and ahead and abs(ahead[0] + behind[0] - 2 * value) < 1e-7:  # no jump lies between
        size = 1e-5 * (1 + np.abs(gradient).max() + 1e-3 * abs(value))
        slope = (ahead[0] - behind[0]) / (2 * STEP)
        assert not abs(np.vdot(gradient, u).real - slope) > size, source
        error = abs(product - (ahead[1] - behind[1]) / (2 * STEP))
        assert not np.any(error > size + 1e-5 * abs(product).max()), source
    return True


@pytest.mark.parametrize("first", range(0, 400, 50))
def test_tapes_agree_with_numpy(first):
    assert sum(map(check, range(first, first + 50))) >= 35
