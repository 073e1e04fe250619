"""The paper's experiments on pencils."""

import numpy as np
import pytest

from benchmarks.pencil_experiments import convergence, efficiency, work


def test_near_start():
    curves = convergence(np.random.default_rng(0), near=True)
    assert work(curves["RTR"], False) <= 5 and work(curves["RQI"], False) <= 3
    errors = curves["Tracemin"][:, 1]
    assert errors[4] / errors[3] == pytest.approx(errors[3] / errors[2], rel=0.3)


def test_far_start():
    curves = convergence(np.random.default_rng(0), near=False)
    assert work(curves["RTR"], False) <= 20 and work(curves["Tracemin"], False) <= 30
    assert curves["RQI"][-1, 1] == pytest.approx(np.pi / 2)  # another eigenvector


@pytest.mark.parametrize(("p", "most"), [(1, 320), (5, 1000)])
def test_every_method_reaches_the_eigenspace(p, most):
    for curve in efficiency(np.random.default_rng(0), p).values():
        assert work(curve, True) <= most


@pytest.mark.parametrize("p", [1, 5])
def test_locally_optimal_cg_needs_the_fewest_products(p):
    runs = [efficiency(np.random.default_rng(seed), p) for seed in range(3)]
    medians = {name: np.median([work(run[name], True) for run in runs]) for name in runs[0]}
    assert min(medians, key=medians.get) == "eigenspace, locg"
    assert medians["RTR"] < (medians["Golub-Ye"] if p == 1 else 1.2 * medians["block Lanczos"])
