import collections

import numpy as np
import pytest
from numba import njit

from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._solver.lifecycle import close
from stopping.runs import on_plane, opened

Fit = collections.namedtuple("Fit", "h slope curvature noise is_found is_kink is_edge")


@njit
def _fit(problem, x, direction):
    run = opened(problem, x)
    fit = fit_parabola(run, direction, 0.0)
    h, best = direction[0], fit.best
    shape = h, best.slope / h, best.curvature / h**2, fit.noise
    flags = fit.is_found, fit.is_kink, fit.is_edge
    close(run)
    return shape + flags, problem


def fit(cost, x, first_step=1e-4):
    given = on_plane(lambda x: cost(x[0]), [x], np.zeros_like)
    return Fit(*_fit(*given, np.array([first_step]))[0])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("origin", "scale", "offset"), [(0, 1, 0), (1e4, 1e-12, 0), (0, 1e9, 1e4)])
def test_slope_and_curvature_in_any_units(unit, origin, scale, offset):
    found = fit(lambda x: scale * (np.cosh(x / unit - origin) + offset), unit * (origin + 0.5))
    assert found.is_found and not (found.is_kink or found.is_edge) and found.h < 0.1 * unit
    assert found.slope == pytest.approx(scale * np.sinh(0.5) / unit, rel=1e-3)
    assert found.curvature == pytest.approx(scale * np.cosh(0.5) / unit**2, rel=1e-2)


def test_a_narrow_well_is_not_lost_under_a_broad_bowl():
    found = fit(lambda x: 1 + x * x - np.exp(-((x / 1e-7) ** 2)) / 2, 0.0, first_step=1.0)
    assert found.curvature == pytest.approx(1e14, rel=1e-2)


def test_a_kink_a_line_and_an_edge_are_no_parabolas():
    kink, line = fit(lambda x: 1 + abs(x), 0.0), fit(lambda x: 1 + 3 * x, 0.0)
    assert kink.is_kink and not kink.is_found
    assert not (line.is_found or line.is_kink) and line.slope == pytest.approx(3)
    edge = fit(lambda x: 1 + x if x >= 0 else np.nan, 1e-9)
    assert edge.is_edge and not edge.is_found


def test_the_noise_of_single_precision_is_measured():
    found = fit(lambda x: float(np.float32(np.cosh(x))), 0.5)
    assert found.is_found and 1e-9 < found.noise < 1e-6
    assert fit(np.cosh, 0.5).noise < 1e-14
