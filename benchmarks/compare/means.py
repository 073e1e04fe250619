"""The mean of covariance matrices, against pyRiemann."""

import functools
import warnings

import numpy as np
import scipy.linalg

from benchmarks.compare import best_seconds, duration, figure, print_table
from rgeo import spd


def covariances(count, n, samples):
    draws = np.random.default_rng(0).standard_normal((count, n, samples))
    return draws @ draws.mT / samples


def gradient_norm(x, stack):
    white, pull = np.linalg.inv(np.linalg.cholesky(x)), 0
    for y in stack:
        values, vectors = scipy.linalg.eigh(white @ y @ white.T)
        pull += (vectors * np.log(values)) @ vectors.T / len(stack)
    return np.linalg.norm(pull)


def main():
    from pyriemann.geometry.mean import mean_riemann

    rows = []
    for count, n in (20, 3), (100, 10), (100, 60):
        for samples in n + 2, 2 * n, 20 * n:
            stack = covariances(count, n, samples)
            calls = [functools.partial(mean, stack) for mean in (spd.mean, mean_riemann)]
            with warnings.catch_warnings(action="ignore"):  # the gradient shows any failure
                ours, theirs = best_seconds(*calls)
                errors = [f"{gradient_norm(call(), stack):.0e}" for call in calls]
            times = duration(ours), duration(theirs), figure(theirs / ours)
            rows.append((f"{count} of {n} x {n}", samples, *times, *errors))
    print_table(
        "Mean of sample covariances. pyRiemann stops at its default of 1e-8, rgeo at rounding.",
        (
            "matrices",
            "samples",
            "rgeo",
            "pyRiemann",
            "ratio",
            "rgeo gradient",
            "pyRiemann gradient",
        ),
        rows,
    )
