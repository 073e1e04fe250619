import numpy as np
import pytest
from numba import njit
from support.problems import with_spectrum

from rgeo._scaling.scales import are_even, equilibrate
from rgeo._solver.lifecycle import close
from rgeo._stopping.verification import verification_of
from stopping.runs import on_plane, opened


@njit
def _scales(problem, x):
    run = opened(problem, x)
    scales = verification_of(run).scales
    found = are_even(run, scales), equilibrate(run, scales), scales.sizes.copy()
    close(run)
    return found, problem


@pytest.mark.parametrize("spread", [0, 6])
def test_each_variable_gets_its_unit(spread, rng):
    units = rng.permutation(np.logspace(-spread, spread, 40))
    a = with_spectrum(rng, np.linspace(1, 3, 40)) / np.outer(units, units)
    given = on_plane(lambda x: x @ a @ x / 2, units, lambda x: a @ x)
    is_even, has_settled, sizes = _scales(*given)[0]
    assert is_even == (spread == 0) and has_settled
    assert np.ptp(np.log10(sizes / units)) < 1
