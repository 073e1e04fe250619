"""Rules for the commonest distributions of `scipy.stats`."""

import math
from typing import Any

import numpy as np

from rgeo._tracing.registry import Unsupported, add_rule, rule
from rgeo._tracing.special_rules import special
from rgeo._tracing.stand_ins import widened

_LOG_TAU = math.log(math.tau)


def _normal(formula: Any) -> Any:
    """The formula takes the standard score and the scale."""

    def normal_rule(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        scale = widened(scale)
        return np.where(scale > 0, formula((widened(x) - widened(loc)) / scale, scale), np.nan)

    return normal_rule


_NORMAL = {
    "logpdf": lambda z, scale: -(z * z + _LOG_TAU) / 2 - np.log(scale),
    "pdf": lambda z, scale: np.exp(-(z * z + _LOG_TAU) / 2) / scale,
    "cdf": lambda z, scale: special("ndtr", z),
    "sf": lambda z, scale: special("ndtr", -z),
    "logcdf": lambda z, scale: special("log_ndtr", z),
    "logsf": lambda z, scale: special("log_ndtr", -z),
}
for _name, _formula in _NORMAL.items():
    add_rule(f"scipy.stats.norm.{_name}", _normal(_formula))


@rule("scipy.stats.t.logpdf")
def _student(x: Any, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    df, z = widened(df), (widened(x) - widened(loc)) / widened(scale)
    factor = special("betaln", df / 2, 0.5) + np.log(df) / 2 + np.log(widened(scale))
    return -(df + 1) / 2 * np.log1p(z * z / df) - factor


@rule("scipy.stats.poisson.logpmf")
def _poisson(k: Any, mu: Any) -> Any:
    k, mu = widened(k), widened(mu)
    found = special("xlogy", k, mu) - special("gammaln", k + 1) - mu
    return np.where(mu >= 0, np.where((k >= 0) & (np.floor(k) == k), found, -np.inf), np.nan)


@rule("scipy.stats.multivariate_normal.logpdf")
def _multivariate_normal(x: Any, mean: Any = None, cov: Any = 1.0) -> Any:
    x, cov = widened(x), widened(cov)
    if cov.ndim != 2 or x.shape[-1:] != cov.shape[:1]:
        raise Unsupported
    low, centred = np.linalg.cholesky(cov), x if mean is None else x - widened(mean)
    scores = np.linalg.solve(low, centred.reshape(-1, len(cov)).T)
    return -(np.sum(scores * scores, 0) + len(cov) * _LOG_TAU) / 2 - np.sum(np.log(np.diag(low)))


add_rule(
    "scipy.stats.multivariate_normal.pdf", lambda *a, **k: np.exp(_multivariate_normal(*a, **k))
)
