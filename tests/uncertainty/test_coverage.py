"""Reported errors match the scatter over repeats of the noise."""

import pytest

from benchmarks import coverage
from rgeo import Terms, covariance, least_squares


@pytest.mark.parametrize("loss", coverage.LOSSES)
@pytest.mark.parametrize("name", coverage.PROBLEMS)
def test_each_loss(name, loss):
    outliers, repeats = 0.05 * (loss != "linear"), 40 if name == "poses" else 200
    found = coverage.reported_over_scatter(name, loss, 2, outliers, repeats)
    assert found == pytest.approx([1, 1], abs=0.2)


def test_least_absolute_values():
    assert coverage.reported_over_scatter("curve", "huber", 0.01, 0, 200) == pytest.approx(
        [1, 1], 0.2
    )


def test_a_loss_with_many_minima_is_refused(rng):
    terms = Terms(lambda x, y: x - y, [None], rng.normal(size=100), loss="cauchy", f_scale=0.01)
    with pytest.raises(ValueError, match="fit with a larger f_scale"):
        covariance(terms, least_squares(terms, [0]).x)
