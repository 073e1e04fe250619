"""How the noise of the residuals scatters an estimate, under any loss.

Let psi be the derivative of a residual's cost. An estimate has the covariance B / A^2 inv(J'J),
where A is the mean of psi' and B that of psi^2: Huber, "Robust Statistics" (1981).
But an outlier must not seem to hold its variables, as a false loop closure would in J'J. So that is
replaced by J'WJ over the mean of W, for the weights W = psi / r. The two agree for equal noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.jit import public
from rgeo._numerics import loss as _loss
from rgeo._numerics.annotations import Array, Vector

_RARE = 1e-4  # the chance of a residual that counts as an outlier, under the variance given
_QUANTILES = 400  # by which a mean over normal noise is taken
_NARROW = 0.7  # an f_scale beside a usual residual, below which the noise is taken for normal
_LEAST_SLOPE = 0.1  # beside W. A few residuals can have a mean psi' below zero by chance.
_WIDEST = 10.0  # noise beside f_scale, beyond which a loss that is not convex has no use


class Kind(NamedTuple):
    """Residuals that have one loss, which acts on groups of them."""

    rows: slice
    height: int  # of a group
    loss: int
    scale: float


class Scatter(NamedTuple):
    """The covariance is `variance(rank)` times the inverse of J' diag(weights) J."""

    weights: Vector
    discounts: Vector  # W, by which the cost's gradient is J'Wr
    curvature: float  # of the cost, over that of the matrix above
    spread: float  # that variance, if there were no end of residuals
    rows: float  # that are data, or infinity if the variance was given
    unevenness: float  # of the curvatures, which a fit to few residuals pays for

    def variance(self, rank: int) -> float:
        if self.rows <= rank:
            raise ValueError(
                f"{self.rows} residuals for {rank} coordinates leave none to estimate the "
                "variance; give it"
            )
        share = rank / self.rows
        return self.spread / (1.0 - share) * (1.0 + share * self.unevenness)


@public
def _fill_derivatives(loss: int, scale: float, sizes: Vector, out: Array) -> None:
    _loss.fill_derivatives(loss, scale, sizes, False, out[0], out[1])


def _derivatives(kind: Kind, sizes: Vector, least_scale: float = 0.0) -> Array:
    """For each group W, and the mean of psi' along the residual and across it."""
    out = np.ones((2, len(sizes)))
    if kind.loss != _loss.LINEAR:
        _fill_derivatives(kind.loss, max(kind.scale, least_scale), sizes, out)
    out[1] += (1.0 - 1.0 / kind.height) * (out[0] - out[1])
    return out


def _normal_sizes(kind: Kind, chances: Any) -> Any:
    """Those that normal noise of variance 1 exceeds so often."""
    from scipy.special import chdtri

    return np.sqrt(chdtri(kind.height, chances))


def _require_inliers(kind: Kind, noise: float) -> None:
    sizes = kind.scale * np.array([0.5, _WIDEST])
    near, far = _derivatives(kind, sizes)[0] * sizes
    if far < near and noise > _WIDEST * kind.scale:  # psi falls, so the loss is not convex
        raise ValueError(
            f"f_scale is {kind.scale:g}, but the residuals scatter by {noise:.2g} or more. The "
            "loss then has many minima, and none has a standard error; fit with a larger f_scale"
        )


def _groups(kind: Kind, residual: Vector, is_data: Array) -> tuple[Vector, Array]:
    """The size of each, and how many of its rows count."""
    shape = -1, kind.height
    sizes = np.sqrt((residual[kind.rows].reshape(shape) ** 2).sum(axis=1))
    return sizes, is_data[kind.rows].reshape(shape).sum(axis=1)


def _by_rows(kinds: list[Kind], residual: Vector, is_data: Array) -> Array:
    found = (_derivatives(kind, _groups(kind, residual, is_data)[0]) for kind in kinds)
    return np.hstack([np.repeat(a, k.height, axis=1) for a, k in zip(found, kinds, strict=True)])


def _usual_noise(kinds: list[Kind], residual: Vector, is_data: Array, share: float) -> float:
    """By the median size, after the share that a fit could have brought to zero."""
    groups = [_groups(kind, residual, is_data) for kind in kinds]
    sizes = [
        np.repeat(size, rows) / _normal_sizes(kind, 0.5)
        for (size, rows), kind in zip(groups, kinds, strict=True)
    ]
    return float(np.quantile(np.concatenate(sizes), 0.5 + 0.5 * share))


def estimated(kinds: list[Kind], residual: Vector, is_data: Array, dim: int) -> Scatter:
    """From the residuals alone, whatever their distribution. Huber's correction is to first order
    in the share of coordinates, less what the uneven weights already bring about."""
    (weights, curvatures), count = _by_rows(kinds, residual, is_data), int(is_data.sum())
    widths = [kind.scale / math.sqrt(kind.height) for kind in kinds if kind.loss != _loss.LINEAR]
    if widths and count > dim:
        # A fit draws as many residuals as it can into a narrow loss, so they misstate A.
        noise = _usual_noise(kinds, residual, is_data, dim / count)
        if min(widths) < _NARROW * noise:
            return given(kinds, residual, is_data, noise**2)
    w, a = weights[is_data], curvatures[is_data]
    if count == 0:
        return Scatter(weights, weights, 1.0, 0.0, 0, 0.0)
    slope = max(a.mean(), _LEAST_SLOPE * w.mean())
    spread = np.mean((w * residual[is_data]) ** 2) * w.mean() / slope**2
    unevenness = 2.0 * a.var() / slope**2 - w.var() / w.mean() ** 2
    return Scatter(weights, weights, slope / w.mean(), spread, count, unevenness)


def given(kinds: list[Kind], residual: Vector, is_data: Array, variance: float) -> Scatter:
    """The noise is normal, so A and B are known but for what the outliers add. Each kind is then
    weighted by its own efficiency, A^2 / B."""
    weights, slopes, squares = np.ones(len(residual)), 0.0, 0.0
    for kind in kinds:
        sizes, rows = _groups(kind, residual, is_data)
        a = b = rows.sum()
        if kind.loss != _loss.LINEAR and a:
            found, a, b = _under_normal_noise(kind, sizes, rows > 0, math.sqrt(variance))
            weights[kind.rows] = np.repeat(found, kind.height)
        slopes, squares = slopes + a, squares + b
    discounts = _by_rows(kinds, residual, is_data)[0]
    return Scatter(weights, discounts, squares / slopes if slopes else 1.0, variance, math.inf, 0.0)


def _under_normal_noise(
    kind: Kind, sizes: Vector, is_data: Array, noise: float
) -> tuple[Vector, float, float]:
    """A weight for each group, and the sums of psi' and of psi^2 over the variance."""
    is_outlier = sizes > noise * _normal_sizes(kind, _RARE)
    is_inlier, outliers = is_data & ~is_outlier, sizes[is_outlier]
    count, root = kind.height * is_inlier.sum(), math.sqrt(kind.height)
    # A fit with few residuals to spare leaves them smaller than the noise, and the loss less to do.
    left = min(noise, math.sqrt(np.sum(sizes[is_inlier] ** 2) / count)) if count else noise
    _require_inliers(kind, left)
    weights = _derivatives(kind, sizes, left * root)[0]
    squares = np.sum((_derivatives(kind, outliers)[0] * outliers / noise) ** 2)
    if count == 0:
        return weights, kind.height * weights.sum(), squares
    usual = _normal_sizes(kind, (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    w = _derivatives(kind, left * usual)[0]
    # A is by Stein's lemma, which needs no quantile inside a narrow f_scale.
    a, b = (count * np.average(w**k, weights=usual**2) for k in (1, 2))
    return weights / weights[is_inlier].mean() * a * a / (b + squares) / count, a, b + squares
