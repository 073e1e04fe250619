"""The covariance matrix adaptation evolution strategy, for costs with kinks or noise.

Hansen, "The CMA evolution strategy: a tutorial" (2016), with samples from the tangent space at the
mean.
"""

# `_direct.evolution` has the algorithm, which also checks the answers of Nelder and Mead's.

from typing import Any

import numpy as np

from rgeo._bundle.result import Result
from rgeo._direct.evolution import evolve
from rgeo._direct.settling import open_searches
from rgeo._native.jit import linked
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point
from rgeo._numerics.arguments import fail, require_fit
from rgeo._run.random_tangents import seed_from
from rgeo._run.state import Run
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, finish, start

__all__ = ["solve"]


@solver
def solve(
    problem: Any,
    x0: Point,
    ftol: float = 0.0,
    max_iter: int = 100_000,
    max_time: float | None = None,
    history: bool = False,
    step: float | None = None,
    population: int | None = None,
    rng: np.random.Generator | None = None,
) -> Result:
    """Minimise a `Problem`'s cost from x0, by its values alone. An iteration is a generation.

    Success has the status SETTLED, and means that a fresh search from x ended at the same cost. It
    is no proof of a stationary point, and `grad_norm` is NaN. While searches disagree, as under
    noise above ftol, the population doubles. At 16 times its size the run ends as STALLED.

    Parameters
    ----------
    ftol, max_iter, max_time, history : as for `nelder_mead.solve`.
    step : the first standard deviation, otherwise as for `nelder_mead.solve`.
    population : samples in a generation. Default: 4 + 3 log(dim). More look further afield.
    rng : where the samples come from. Default: a fixed sequence.
    """
    count = count_or("population", given_or(population, np.inf), 0)
    run = start(problem, x0, None, max_iter, max_time, history, seed_from(rng))
    _minimize(run, given_or(step, 0.0), step is not None, float(ftol), count)
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(run: Run, step: float, has_step: bool, ftol: float, population: int) -> None:
    if 0 < population < 4:
        fail("population must be at least 4, not {}", (population,))
    require_fit(3.0 * population * (run.space.dim + 1), "population = {}", (population,))
    evolve(run, open_searches(run, step, has_step, ftol), population)
