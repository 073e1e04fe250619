"""Calls one part of the stopping rule on a run that stands at a chosen point."""

import numpy as np
from numba import njit

import rgeo
from rgeo import euclidean
from rgeo._solver.lifecycle import begin, start


@njit
def opened(problem, x):
    """To be closed, while the problem is still alive."""
    run = start(problem, x, None, 1000, None, False)
    begin(run, 5.0)
    return run


def on_plane(cost, x, egrad=None):
    x = np.array(x, float)
    return rgeo.Problem(euclidean.manifold(len(x)), cost, egrad, autodiff="differences"), x
