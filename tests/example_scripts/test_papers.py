"""The published experiments come out as published."""

import numpy as np
import papers
import pytest
from support.problems import order_of

from rgeo import grassmann


@pytest.mark.parametrize(
    ("spectrum", "book", "ours"), [(papers.LARGE_GAP, 45, 35), (papers.SMALL_GAP, 450, 260)]
)
def test_figures_8_4_and_8_5(spectrum, book, ours, rng):
    curves = papers.conjugate_gradients(spectrum, rng)
    textbook = curves.pop("the book's CG")
    assert np.argmax(textbook < 1e-5) in range(1, book)
    assert 1e-10 < textbook.min() < 1e-5  # the cost alone resolves about sqrt(eps)
    for curve in curves.values():
        assert np.argmax(curve < 1e-11) in range(1, ours)


@pytest.mark.parametrize("spectrum", [papers.LARGE_GAP, papers.SMALL_GAP])
@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_defaults_gain_twelve_digits_in_the_gradient(spectrum, method, rng):
    solve = papers.rayleigh(np.diag(spectrum), grassmann.manifold(100, 5))
    result = solve(grassmann.random_point(rng, 100, 5), method=method, history=True)
    assert result.success and result.grad_norm <= 1e-12 * result.history["grad_norm"][0]


def is_superlinear(curve, floor):
    kept = np.unique(curve[curve > 0.1 * floor])[::-1]
    ratios = kept[1:] / kept[:-1]
    return curve[-1] < 100 * floor and ratios[-1] < 0.02 and ratios[-1] < ratios[-3]


def test_eigenvalue_decomposition_is_superlinear(rng):
    curve = papers.eigenvalue_decomposition(rng)["RTR"]
    assert is_superlinear(curve, 1e-11) and len(curve) < 35


@pytest.mark.parametrize("seed", range(3))
def test_singular_value_decomposition_is_superlinear(seed):
    curve = papers.singular_value_decomposition(np.random.default_rng(seed))["RTR"]
    assert is_superlinear(curve, 1e-9) and len(curve) < 60


def test_newton_is_cubic_on_the_rayleigh_quotient(rng):
    for curve in papers.newton_on_the_rayleigh_quotient(rng).values():
        assert order_of(curve, 1e-14) == pytest.approx(3, abs=0.5) and curve[-1] < 1e-13


def test_finite_difference_newton_is_quadratic_if_h_follows_the_residual(rng):
    fixed, following = papers.finite_differences(rng).values()
    assert order_of(fixed, 1e-13) == pytest.approx(1, abs=0.1)
    assert order_of(following, 1e-14) == pytest.approx(2, abs=0.15)


def test_gauss_newton_is_quadratic_at_zero_residual_only(rng):
    exact, noisy = papers.gauss_newton(rng).values()
    assert order_of(exact, 1e-13) == pytest.approx(2, abs=0.4)
    assert order_of(noisy, 1e-10) == pytest.approx(1, abs=0.2)


def test_the_example_draws_its_figures(picture):
    papers.main(picture.option)
    assert [axes.get_title() for axes in picture.panels()] == list(papers.EXPERIMENTS)


def test_with_no_arguments_it_draws_in_papers_png(monkeypatch):
    paths = []
    monkeypatch.setattr(papers, "draw", paths.append)
    papers.main([])
    assert paths == ["papers.png"] and len(papers.EXPERIMENTS) == 7
