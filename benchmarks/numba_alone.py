"""The least that a process can do with Numba, as a floor for start-up times."""

from numba import njit


@njit(cache=True)
def square(a):
    return a @ a
