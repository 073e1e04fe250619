"""The exact mean of points on a circle.

Cut the circle opposite its mean, and that is the ordinary mean of the unrolled points. So it is
enough to try a cut in each gap, and to keep the one that leaves the least variance.
"""

import numpy as np

from rgeo._native.jit import linked
from rgeo._numerics.annotations import Vector


@linked
def circular_mean(places: Vector, weights: Vector, period: float) -> float:
    """The places lie within one period, and the weights sum to 1."""
    mean, gain = 0.0, 0.0  # in the mean square, since the first cut
    for i in range(len(places)):
        mean += weights[i] * places[i]
    best, least = mean, -mean * mean
    for i in np.argsort(places, kind="mergesort"):  # quicksort is quadratic at worst
        mean += weights[i] * period
        gain += weights[i] * period * (2.0 * places[i] + period)
        if gain - mean * mean < least:
            best, least = mean, gain - mean * mean
    return best
