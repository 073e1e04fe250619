"""Parameters that cease to matter, edges of the residual, and valleys under differences."""

import numpy as np
import pytest
import scipy.sparse

from benchmarks.awkward import outcomes, plateaus
from rgeo import Status, euclidean, least_squares, product, sphere, stiefel

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

T = plateaus.T


def decay(p):
    return p[0] * np.exp(-T / p[1]) + p[2]


@pytest.mark.parametrize(
    "label", [name for name in plateaus.SOLVERS if name.startswith(("rgeo lm", "rgeo gn"))]
)
def test_seeded_curves(label):
    found = outcomes(plateaus, label, range(60))
    assert found["false"] == [] and len(found["solved"]) >= 58


@pytest.mark.parametrize("x0", [[0.5, 1, 1], [2, 4, 0.1], [1, 0, 1], [1, 1e-4, 1]])
def test_a_time_constant_does_not_end_on_its_plateau(x0):
    result = least_squares(lambda p: decay(p) - decay([2, 0.7, 0.5]), x0, bounds=(0, None))
    assert result.success and result.x == pytest.approx([2, 0.7, 0.5])


def test_a_plateau_is_no_success_but_a_zero_amplitude_is():
    assert least_squares(lambda p: np.exp(-p) + 1, [1.0]).status == Status.STALLED
    y = 1 - np.exp(-T)
    result = least_squares(lambda p: decay(p) - y, [1, 1, 1], bounds=(0, None))
    assert result.success and result.fun == pytest.approx(len(T) * y.var() / 2)


@pytest.mark.parametrize("autodiff", [None, "differences"])
@pytest.mark.parametrize("neighbour", [-0.05, 0.05])
def test_a_step_between_samples_is_no_success(neighbour, autodiff):
    """Only a sample beside it that lies within its range gives the step a steepness."""
    t = np.repeat(np.arange(7.0), 2)
    y = (t > 3) + 0.4 * (t == 3) + neighbour * (t == 2) + np.tile([0.02, -0.02], 7)
    result = least_squares(
        lambda p: (1 + np.tanh(p[0] * (t - p[1]))) / 2 - y, [1, 2.5], autodiff=autodiff
    )
    assert result.success == (neighbour > 0)


TAILS = {
    "steepness": (lambda p, t: np.tanh(p[0] * (t - p[1])), [1, 2.5]),
    "width": (lambda p, t: np.tanh((t - p[1]) / p[0]), [1, 2.5]),
    "line": (lambda p, t: p[0] * np.exp(-t / p[1]) + p[2], [1, 2, 0]),
}


@pytest.mark.parametrize("others", [0, 150, 300])
@pytest.mark.parametrize("name", TAILS)
def test_a_tail_is_no_success_among_any_number_of_sound_variables(name, others, rng):
    (model, start), t = TAILS[name], np.arange(7.0)
    y = 2 - np.exp(t / 20) if name == "line" else 1.05 * np.sign(t - 3) + 0.3 * (t == 3)
    n, data = len(start), rng.normal(1, 0.05, (others, 2))

    def jac(x):
        block = np.array([model(x[:n] + 1e-100j * axis, t).imag for axis in np.eye(n)]).T * 1e100
        rest = [np.full((2, 1), slope) for slope in np.exp(x[n:])]
        return scipy.sparse.block_diag([block, *rest], "csr")

    result = least_squares(
        lambda x: np.r_[model(x[:n], t) - y, (np.exp(x[n:, None]) - data).ravel()],
        np.r_[start, np.full(others, 0.5)],
        jac=jac,
    )
    assert result.status == Status.STALLED


@pytest.mark.parametrize("autodiff", [None, "differences"])
@pytest.mark.parametrize("seed", [1, 7])
def test_amplitudes_that_run_off_against_each_other_are_no_success(seed, autodiff):
    """Two peaks for the data of one, whose noise is best met by the shape's derivative."""
    rng, t = np.random.default_rng(seed), np.linspace(-4, 4, 60)
    y = 2 * np.exp(-t * t / 2) + 0.02 * rng.standard_normal(60)
    result = least_squares(
        lambda p: p[:2] @ np.exp(-0.5 * (t - p[2:, None]) ** 2) - y,
        [1, 1, rng.uniform(-1.5, 0), rng.uniform(0, 1.5)],
        autodiff=autodiff,
    )
    assert not result.success or abs(result.x).max() < 100


@pytest.mark.parametrize("autodiff", [None, "differences"])
@pytest.mark.parametrize("gap", [0.1, 1e-4])
def test_terms_that_merge_are_a_success(gap, autodiff):
    """Jennrich and Sampson's problem, whose Jacobian is singular at the published minimum."""
    i = np.arange(1.0, 11)
    result = least_squares(
        lambda p: 2 + 2 * i - np.exp(i * p[0]) - np.exp(i * p[1]),
        [0.2578, 0.2578 + gap],
        autodiff=autodiff,
    )
    assert result.success and 2 * result.fun == pytest.approx(124.362, 1e-5)


@pytest.mark.parametrize("form", ["traced", "differences", "sparse"])
def test_a_symmetry_is_no_plateau_though_it_moves_other_variables_at_the_start(form, rng):
    def fit(residual, x0):
        sparse = {
            "jac_sparsity": np.ones((len(residual(x0)), x0.size)),
            "linear_solver": "cholesky",
        }
        options = {"traced": {}, "differences": {"autodiff": form}, "sparse": sparse}[form]
        return least_squares(residual, x0, **options)

    y = (1 + 2 * T) / (1 + T / 2) + 0.01 * rng.standard_normal(len(T))
    ratio = fit(lambda p: (p[0] + p[1] * T) / (p[2] + p[3] * T) - y, np.eye(4)[2])
    assert ratio.success and ratio.x / ratio.x[2] == pytest.approx([1, 2, 1, 0.5], 0.05)
    a = np.cov(rng.standard_normal((5, 20)))
    gram = fit(lambda x: (x @ x.T - a).ravel(), np.eye(5, 2))
    assert gram.success and 2 * gram.fun == pytest.approx(np.sum(np.linalg.eigvalsh(a)[:3] ** 2))


@pytest.mark.parametrize("method", ["lm", "gn"])
def test_no_creeping_against_an_edge(method):
    t = np.arange(10) / 2
    y = 3 * np.sqrt(t) * np.exp(t / 2)
    result = least_squares(
        lambda p: p[0] * t ** p[1] * np.exp(t / p[2]) - y, [1, 1, 1], method=method
    )
    assert result.success and result.nit < 60 and result.x == pytest.approx([3, 0.5, 2])


@pytest.mark.parametrize("n", [15, 16, 50, 51, 100, 101])
@pytest.mark.parametrize("least_slope", [-np.inf, 0])
def test_differenced_lines_through_timestamps_at_any_size(n, least_slope, rng):
    ticks = np.arange(8.0)
    y = rng.normal(rng.normal(0, 3, (n, 1)) + rng.normal(0, 1, (n, 1)) * ticks, 0.1)
    slopes = np.maximum(np.polyfit(ticks, y.T, 1)[0], least_slope)
    best = y.mean(1)[:, None] + np.outer(slopes, ticks - ticks.mean())
    result = least_squares(
        lambda c: c[:, :1] + c[:, 1:] * (1.7e9 + ticks / 8) - y,
        np.zeros((n, 2)),
        jac_sparsity=scipy.sparse.block_diag([np.ones((8, 2))] * n),
        bounds=([-np.inf, least_slope], None),
        max_time=10,
    )
    assert result.success and result.nfev < 500
    assert result.fun == pytest.approx(np.sum((best - y) ** 2) / 2, rel=1e-4)


@pytest.mark.parametrize("autodiff", [None, "differences"])
@pytest.mark.parametrize("axis", range(3))
def test_a_curved_variable_is_never_put_back_alone(axis, autodiff):
    """At an axis its column vanishes, and a smaller entry would lower the cost."""
    d, start = np.sqrt([1.0, 2, 3]), np.eye(3)[axis]
    pair = product.manifold((sphere.manifold(3), euclidean.manifold(1)))
    for residual, x0, manifold in (
        (lambda x: d * x, start, sphere.manifold(3)),
        (lambda x: d * x[:, 0], start[:, None], stiefel.manifold(3, 1)),
        (lambda x: np.r_[d * x[0], x[1] - 2], (start, [0.0]), pair),
    ):
        result = least_squares(residual, x0, manifold, autodiff=autodiff)
        assert result.success and result.fun == pytest.approx(0.5)
