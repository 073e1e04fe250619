"""The disguise that makes a plain problem awkward."""

from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-3  # on each variable, in its own unit


class Units(NamedTuple):
    """The user's variables are x = origin + unit z, where those of the plain problem are z."""

    unit: np.ndarray
    origin: np.ndarray

    def plain(self, x):
        return (x - self.origin) / self.unit

    def awkward(self, z):
        return self.origin + self.unit * z


def signed_powers(rng, most, size=None):
    """Zero half of the time, and else a number of either sign from 1 to 10^most."""
    return rng.choice([-1, 0, 0, 1], size) * 10 ** rng.uniform(0, most, size)


def draw_units(rng, n):
    """Units from 1e-9 to 1e9, and origins up to 1e9 units away."""
    unit = 10 ** rng.uniform(-9, 9, n)
    return Units(unit, unit * signed_powers(rng, 9, n))
