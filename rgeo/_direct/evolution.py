"""The covariance matrix adaptation evolution strategy, repeated until two searches agree.

Hansen, "The CMA evolution strategy: a tutorial" (2016), in the form of Beyer and Sendhoff (2017),
which updates a square root of the covariance. Samples are drawn in the tangent space at the mean,
in coordinates that follow it. `_search` is the algorithm.

In a narrow valley a distribution shrinks faster than it can stretch, so many fresh searches may
end at one place on the floor. They end thin, though, and `_look_along_valley` goes on from that.
"""

import math

import numpy as np

from rgeo._bundle.arena import indices, matrix, new, numbers
from rgeo._bundle.result import Status
from rgeo._direct.chart import Chart, cost_at, end_iteration, fill_normal, return_to, size_of_point
from rgeo._direct.settling import SMALLEST, Searches, has_fallen, is_level, must_stop, review
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.factorizations import invert, set_identity
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, length, scale
from rgeo._run.course import has_ended, set_status
from rgeo._run.state import Iterate, Run, new_iterate

_WIDENINGS = 8  # of a search that sees only a plateau, which may end further off
_DOUBLINGS = 4  # of the population, under noise or when searches disagree
_THIN = 30.0  # a gain in a distribution's length over its width, which hints at a valley
_THINNEST = 1e14  # beyond which its width is rounding
_FAR = 1e-2  # a length, beside x, over which any slope that float64 can hold shows


class _Strategy(metaclass=Struct):
    """Samples are sigma root z, for standard normal z."""

    chart: Chart
    sigma: float
    root: Matrix
    path: Vector
    draws: Matrix  # z
    steps: Matrix  # root z
    costs: Vector
    ranking: Indices
    weights: Vector  # by rank: the positive ones sum to 1
    mass: float  # the effective number of parents
    path_rate: float
    rank_one_rate: float
    rank_mu_rate: float
    spare: Vector
    best: Iterate
    settled: Iterate


@linked
def evolve(run: Run, searches: Searches, population: int) -> None:
    """Search until the run is over. A population of 0 stands for the usual one."""
    strategy, n, doublings = new(run.arena, _Strategy), run.space.dim, 0
    strategy.chart, strategy.best = searches.chart, new_iterate(run)
    strategy.root, strategy.settled = matrix(run.arena, n, n), new_iterate(run)
    strategy.path, strategy.spare = numbers(run.arena, n), numbers(run.arena, n)
    _populate(run, strategy, population or 4 + int(3.0 * math.log(max(n, 2))))
    while run.status == Status.RUNNING.value:
        _open(run, searches, strategy)
        review(run, searches, _search(run, searches, strategy), doublings == _DOUBLINGS)
        if run.status == Status.SETTLED.value:
            _look_along_valley(run, searches, strategy)
        if (searches.is_noisy or searches.count > 1) and doublings < _DOUBLINGS:
            _populate(run, strategy, 2 * len(strategy.costs))
            doublings += 1


@linked
def _populate(run: Run, strategy: _Strategy, count: int) -> None:
    """Make room, and set the tutorial's weights and rates."""
    arena, n = run.arena, max(run.space.dim, 1)
    strategy.draws, strategy.steps = matrix(arena, count, n), matrix(arena, count, n)
    strategy.costs, strategy.ranking = numbers(arena, count), indices(arena, count)
    strategy.weights = weights = numbers(arena, count)
    for i in range(count):
        weights[i] = math.log(0.5 * (count + 1) / (i + 1))
    good, bad = weights[: count // 2], weights[count // 2 :]
    scale(1.0 / good.sum(), good, good)
    scale(-1.0 / bad.sum(), bad, bad)
    strategy.mass = mass = 1.0 / dot(good, good)
    strategy.path_rate = (mass + 2.0) / (n + mass + 5.0)
    strategy.rank_one_rate = one = 2.0 / ((n + 1.3) ** 2 + mass)
    many = min(1.0 - one, 2.0 * (mass - 1.75 + 1.0 / mass) / ((n + 2.0) ** 2 + mass))
    most = min(1.0 + one / many, 1.0 + 2.0 / (dot(bad, bad) * (mass + 2.0)))
    scale(min(most, (1.0 - one - many) / (n * many)), bad, bad)
    strategy.rank_mu_rate = many


@linked(lean=True)
def _search(run: Run, searches: Searches, strategy: _Strategy) -> float:
    """Sample, move the mean to the better half, and stretch the distribution along its steps.
    Returns the least cost that was met."""
    n, costs, ranking = run.space.dim, strategy.costs, strategy.ranking
    window, level, earlier = 20 + 30 * n // len(costs) + n, 0.0, np.inf
    reached, widenings = np.inf, 0
    fill(strategy.path, 0.0)
    _keep(run, strategy.best)
    for generation in range(1, run.request.max_iter + 1):
        _sample(run, strategy)
        reached = min(reached, costs[ranking[0]])
        middle = costs[ranking[len(costs) // 2]]
        spread = costs[ranking[len(costs) - 1]] - costs[ranking[0]]
        if spread == 0.0 and middle == run.here.fun:  # a plateau, or a search too small to see
            end_iteration(run, strategy.chart, False)
            is_spent = widenings == _WIDENINGS or strategy.sigma * largest(strategy.root) < 1e-3
            strategy.sigma, widenings = 3.0 * strategy.sigma, widenings + 1
        else:
            end_iteration(run, strategy.chart, _move_mean(run, strategy))
            _adapt(strategy)
            is_spent = is_level(run, searches, spread)
        if must_stop(run) or is_spent or not strategy.sigma * largest(strategy.root) > SMALLEST:
            break
        level += min(middle, run.here.fun) / window
        if generation % window == 0:
            if level >= earlier:
                break
            level, earlier = 0.0, level
    if strategy.best.fun < run.here.fun and not searches.is_noisy:
        return_to(run, strategy.chart, strategy.best)
    return reached


@helper(lean=True)
def _open(run: Run, searches: Searches, strategy: _Strategy) -> None:
    """A search that is to confirm the last stays near it."""
    strategy.sigma = 0.1 if searches.count and not searches.is_noisy else 1.0
    set_identity(strategy.root)


@helper(lean=True)
def _keep(run: Run, kept: Iterate) -> None:
    copy(run.here.x, kept.x)
    kept.fun, kept.plain, kept.grad_norm = run.here.fun, run.here.plain, np.nan


@linked
def _thinness(root: Matrix) -> float:
    """About the distribution's length over its least width."""
    inverse = scratch(root.shape, root)
    invert(root, inverse)
    return largest(root) * largest(inverse)


@linked(lean=True)
def _look_along_valley(run: Run, searches: Searches, strategy: _Strategy) -> None:
    """Search on with the last distribution at full length, for as long as that makes it thinner.
    The run stays settled unless this finds a lower cost."""
    root, before = strategy.root, 1.0
    while before < _THINNEST:
        thinness = _thinness(root)
        if not thinness > _THIN * before:
            return
        set_status(run, Status.RUNNING.value)
        if has_ended(run):
            return
        before = thinness
        scale(1.0 / largest(root), root, root)
        strategy.sigma = max(1.0, _FAR * size_of_point(run, strategy.chart))
        _keep(run, strategy.settled)
        _search(run, searches, strategy)
        if run.status != Status.RUNNING.value or has_fallen(run, searches):
            return
        return_to(run, strategy.chart, strategy.settled)
        set_status(run, Status.SETTLED.value)


@linked(lean=True)
def _sample(run: Run, strategy: _Strategy) -> None:
    costs, ranking = strategy.costs, strategy.ranking
    for i in range(len(costs)):
        fill_normal(run, strategy.chart, strategy.draws[i])
        for j in range(run.space.dim):
            strategy.steps[i, j] = dot(strategy.root[j], strategy.draws[i])
        scale(strategy.sigma, strategy.steps[i], strategy.spare)
        costs[i] = np.inf if run.budget.expired else cost_at(run, strategy.chart, strategy.spare)
        if costs[i] < strategy.best.fun:
            swap(run.trial, strategy.best)
        place = i
        while place > 0 and costs[ranking[place - 1]] > costs[i]:
            ranking[place], place = ranking[place - 1], place - 1
        ranking[place] = i


@helper(lean=True)
def _move_mean(run: Run, strategy: _Strategy) -> bool:
    """Whether the new mean has a cost. If not, the distribution shrinks."""
    mean, rate = strategy.spare, strategy.path_rate
    fill(mean, 0.0)
    scale(1.0 - rate, strategy.path, strategy.path)
    gain = math.sqrt(rate * (2.0 - rate) * strategy.mass)
    for rank in range(len(strategy.costs) // 2):
        i, weight = strategy.ranking[rank], strategy.weights[rank]
        combine(1.0, mean, strategy.sigma * weight, strategy.steps[i], mean)
        combine(1.0, strategy.path, gain * weight, strategy.draws[i], strategy.path)
    is_defined = not run.budget.expired and cost_at(run, strategy.chart, mean) < np.inf
    strategy.sigma *= 1.0 if is_defined else 0.7
    return is_defined


@linked(lean=True)
def _adapt(strategy: _Strategy) -> None:
    """root += root (c1 (p p' - I) + cmu sum w (z z' - I)) / 2, and sigma by the path's length."""
    root, path, n = strategy.root, strategy.path, len(strategy.path)
    one, many, total = 0.5 * strategy.rank_one_rate, 0.5 * strategy.rank_mu_rate, 0.0
    for weight in strategy.weights:
        total += weight
    for j in range(n):
        combine(1.0 - one - many * total, root[j], one * dot(root[j], path), path, root[j])
    for rank in range(len(strategy.costs)):
        i, weight = strategy.ranking[rank], many * strategy.weights[rank]
        draw = strategy.draws[i]
        weight *= n / dot(draw, draw) if weight < 0.0 else 1.0
        for j in range(n):
            combine(1.0, root[j], weight * strategy.steps[i, j], draw, root[j])
    expected, rate = math.sqrt(n) * (1.0 - 0.25 / n + 1.0 / (21.0 * n * n)), strategy.path_rate
    damping = 1.0 + rate + 2.0 * max(math.sqrt((strategy.mass - 1.0) / (n + 1.0)) - 1.0, 0.0)
    strategy.sigma *= math.exp(min(rate / damping * (length(path) / expected - 1.0), 1.0))
