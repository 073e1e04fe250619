"""Reported standard errors beside the scatter of the estimates, over repeats of the noise.

Each problem draws data, and returns the arguments of the fit, the true point, and a function that
gives an estimate's miss in the coordinates of `marginals`. Weights make every noise 1.
"""

import numpy as np
from scipy.spatial.transform import Rotation

import rgeo
from rgeo import product, rigid, rotations

T = np.linspace(0, 3, 60)
SIZES = 0.01 * (1 + T)
POINTS = np.random.default_rng(0).normal(0, [3, 1, 0.5], (30, 3))
TURN = Rotation.from_rotvec([0.3, -1, 0.5])
POSES = product.power(rigid.manifold(3), 20)
ENDS = np.array([(j - back, j) for j in range(20) for back in (1, 2, 5) if j >= back]).T
TRUTH = POSES.random_point(0)


def _noise(rng, shape, outliers):
    """So large a share of the rows is 30 times as far off."""
    return rng.normal(size=shape) * np.where(rng.random((shape[0], 1)) < outliers, 30, 1)


def _decay(p, t, y):
    return (p[0] * np.exp(-p[1] * t) + p[2] - y,)


def curve(rng, outliers):
    """A quarter of the data are rubbish of weight zero, and bounds hold the offset."""
    is_used = np.arange(len(T)) % 4 > 0
    y = 2 * np.exp(-0.7 * T) + SIZES * _noise(rng, (len(T), 1), outliers)[:, 0] + ~is_used
    terms = rgeo.Terms(_decay, [None], (T, y), weights=is_used / SIZES**2)
    truth = np.array([2, 0.7, 0])
    return terms, {"bounds": (0, [9, 9, 0])}, truth, lambda x: x - truth


def _alignment(x, point, seen):
    return x @ point - seen


def rotation(rng, outliers):
    seen = TURN.apply(POINTS) + 0.05 * _noise(rng, POINTS.shape, outliers)
    terms = rgeo.Terms(_alignment, [None], (POINTS, seen), weights=0.05**-2)

    def miss(x):
        return (TURN.inv() * Rotation.from_matrix(x)).as_rotvec()

    return terms, {"manifold": rotations.manifold(3)}, TURN.as_matrix(), miss


def _edge(start, end, measured):
    axes = start[:3, :3].T
    turn = measured[:3, :3].T @ axes @ end[:3, :3]
    angles = np.array([turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]])
    return np.concatenate([angles / 2, axes @ (end[:3, 3] - start[:3, 3]) - measured[:3, 3]])


def poses(rng, outliers):
    """Only loop closures can be false."""
    (i, j), sizes = ENDS, np.repeat([0.002, 0.01], 3)
    noise = sizes * _noise(rng, (len(i), 6), outliers * (j - i > 1)[:, None])
    measured = np.linalg.inv(TRUTH[i]) @ TRUTH[j]
    measured[:, :3, :3] = measured[:, :3, :3] @ Rotation.from_rotvec(noise[:, :3]).as_matrix()
    measured[:, :3, 3] += noise[:, 3:]

    def miss(x):
        gaps = np.linalg.inv(TRUTH) @ x
        return np.hstack([Rotation.from_matrix(gaps[:, :3, :3]).as_rotvec(), gaps[:, :3, 3]])

    terms = rgeo.Terms(_edge, [i, j], measured, weights=[sizes**-2])
    return terms, {"manifold": POSES, "fixed": [[0]]}, TRUTH, miss


PROBLEMS = {"curve": (curve, 1), "rotation": (rotation, 3), "poses": (poses, 6)}
LOSSES = "linear", "huber", "soft_l1", "cauchy", "arctan"


def reported_over_scatter(name, loss, width, outliers, repeats):
    """With the variance estimated, and given. `width` is f_scale over a usual term's norm. The
    scatter is that which 68% of the misses stay within."""
    (draw, height), rng, misses = PROBLEMS[name], np.random.default_rng(0), []
    for _ in range(repeats):
        terms, options, truth, miss = draw(rng, outliers)
        options |= {"loss": loss, "f_scale": width * height**0.5}
        x = rgeo.least_squares(terms, truth, **options).x
        found = [rgeo.marginals(terms, x, variance=v, **options).blocks() for v in (None, 1)]
        errors = np.sqrt(np.einsum("...ii->...i", found)).reshape(2, -1)
        misses.append(abs(miss(x).ravel()[errors[0] > 0]) / errors[:, errors[0] > 0])
    return 1 / np.quantile(misses, 0.6827, axis=(0, 2))
