"""The costs of `costs`, with a mistake in one entry of the gradient.

A run has solved one if it says BAD_GRADIENT, or finds the minimum all the same.
"""

import functools

import numpy as np

from benchmarks.awkward import costs
from rgeo import Status

KINDS = costs.KINDS[:5]


def draw(seed):
    case, rng = costs.disguised(KINDS, seed, largest_offset=0), np.random.default_rng([seed, 1])
    entry, shift = rng.integers(len(case.x0)), rng.choice([0, 0.01, 0.3])
    is_chosen, first = np.arange(len(case.x0)) == entry, case.egrad(case.x0)

    def egrad(x):
        """The entry is forgotten, or it lacks a term."""
        slopes = case.egrad(x)
        return np.where(is_chosen, slopes - shift * first if shift else 0.0, slopes)

    return case._replace(egrad=egrad)


def _ours(case, method):
    result = costs.solve(case, method, True)
    is_found_out = result.status == Status.BAD_GRADIENT
    return result.success or is_found_out, is_found_out or case.error(result.x) <= costs.TOLERANCE


SOLVERS = {f"rgeo {m}, gradient": functools.partial(_ours, method=m) for m in costs.METHODS[:3]}
