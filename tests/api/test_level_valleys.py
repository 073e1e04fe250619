"""`minimize` tells a symmetry from variables that have ceased to matter together."""

import numpy as np
import pytest

import rgeo
from benchmarks.awkward import outcomes, plateaus
from rgeo import Status, euclidean

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

T = np.arange(12.0)
each_unit = pytest.mark.parametrize("unit", [1e-5, 1, 1e5])


def fit(model, data, x0, unit=1, **options):
    units = unit ** np.linspace(-1, 1, np.size(x0)).reshape(np.shape(x0))
    return rgeo.minimize(
        lambda x: np.sum((model(x / units) - data) ** 2),
        x0 * units,
        euclidean.manifold(np.shape(x0)),
        **options,
    )


def step(p):
    return p[0] * np.tanh(p[1] * (T - p[2]))


def peak(p):
    return p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2))


def test_seeded_curves():
    found = outcomes(plateaus, "rgeo minimize", range(60))
    assert found["false"] == [] and len(found["solved"]) >= 55


@each_unit
def test_a_step_between_samples_has_no_best_steepness(unit):
    """The samples beside it overshoot, so every finite steepness can be bettered."""
    data = np.sign(T - 5.5) * (1 + 0.1 * np.isin(T, (4, 6))) + 0.4 * (T == 5)
    assert fit(step, data, [1, 1, 5.5], unit).status == Status.STALLED


@each_unit
@pytest.mark.parametrize("x0", [[1, 5.2, 2], [1, 4.9, 1]])
def test_a_peak_on_one_sample_has_no_best_width(x0, unit):
    data = 2.0 * (T == 5) - 0.1 * np.isin(T, (4, 6))
    assert fit(peak, data, x0, unit).status == Status.STALLED


@each_unit
def test_a_decay_that_would_have_to_curve_the_other_way(unit):
    """It runs off towards a line. Beyond infinity, a negative time constant fits the data."""
    data = 3 - np.exp(T / 20) + 1e-3 * np.cos(3 * T)
    result = fit(lambda p: p[0] * np.exp(-T / p[1]) + p[2], data, [1, 5, 0], unit)
    is_beyond = result.x[1] == pytest.approx(-20, 0.02)
    assert result.success if is_beyond else result.status == Status.STALLED


def test_a_valley_is_followed_through_infinity():
    """Fletcher's three equations, from the side on which they have no solution."""
    data, powers = np.array([0.032, 0.056, 0.099]), np.arange(1, 4)
    result = fit(lambda p: p[0] + p[1] * p[2] ** powers, data, [1.2, -1.2, 0.98])
    assert result.success and result.x[2] == pytest.approx(0.043 / 0.024)


@pytest.mark.parametrize("seed", [130, 156, 165])
def test_a_gauge_in_many_dimensions_after_a_stalled_run(seed):
    rng = np.random.default_rng(seed)
    data, seen = rng.standard_normal((40, 30)), rng.random((40, 30)) < 0.7
    x0 = 1e-3 * rng.standard_normal((70, 3))
    result = rgeo.minimize(
        lambda x: np.sum((seen * (x[:40] @ x[40:].T) - seen * data) ** 2),
        x0,
        euclidean.manifold(x0.shape),
        method="lbfgs",
    )
    left, right = result.x[:40], result.x[40:]
    miss = seen * (left @ right.T - data)
    assert result.success and abs(np.r_[miss @ right, miss.T @ left]).max() < 1e-6


@pytest.mark.parametrize("seed", [80, 230, 274])
def test_a_valley_that_leads_down_further_on_is_followed(seed):
    case = plateaus.draw(seed)
    result = plateaus.by_minimize(case)
    assert result.success and abs(result.x) == pytest.approx(case.answer, 1e-6)


@pytest.mark.parametrize("seed", [74, 159, 464, 884])
def test_an_amplitude_that_only_makes_up_for_a_tail_is_no_success(seed):
    case = plateaus.draw(seed)
    result = plateaus.by_minimize(case)
    assert plateaus.judge(case, result.x, result.success) != (True, False)


@each_unit
@pytest.mark.parametrize("size", [1e-9, 1e-3, 1e3, 1e9])
def test_a_symmetry_is_one_however_far_the_run_has_come(size, unit, rng):
    shape = np.exp(-T / 3)
    data = size * (shape + 0.02 * rng.standard_normal(12))
    result = fit(lambda p: p[0] * p[1] * shape, data, [1, 2], unit)
    assert result.success
    assert result.x.prod() == pytest.approx(data @ shape / (shape @ shape), 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_valley_that_turns_back_is_a_symmetry(seed):
    rng = np.random.default_rng(seed)
    factor, noise = rng.standard_normal((4, 2)), 0.01 * rng.standard_normal((4, 4))
    gram = factor @ factor.T + noise + noise.T
    result = fit(lambda x: x @ x.T, gram, np.eye(4, 2), 1e3)
    assert result.success
    assert result.fun == pytest.approx(np.sum(np.linalg.eigvalsh(gram)[:2] ** 2), 1e-6)


def test_a_true_prefactor_may_be_huge():
    temperatures = np.linspace(300, 340, 20)
    rates = 1e13 * np.exp(-9000 / temperatures + 0.02 * np.cos(temperatures))
    result = fit(lambda p: p[0] * np.exp(-p[1] / temperatures) / rates, 1, [1e4, 5000])
    assert result.success and result.x[1] == pytest.approx(9000, 0.02)
