"""Least squares on the NIST problems under RGEO_DATA/nist, against SciPy.

Both get the same jitted residual and Jacobian. rgeo runs with its defaults. SciPy runs, problem by
problem, at the loosest tolerance that gives six digits, so it does no more work than it must.
"""

import functools
import os
from pathlib import Path

import numpy as np
import scipy.optimize

import rgeo
from benchmarks import nist_models
from benchmarks.compare import best_seconds, duration, figure, print_table
from rgeo import euclidean, gauss_newton, least_squares

DIGITS = 6
PEERS = ("trf", "lm")


def tuned_scipy(method, residual, jac, data, start):
    """SciPy's quickest call that is accurate enough, or None."""
    for tolerance in 1e-8, 1e-10, 1e-12, 1e-15:
        options = dict.fromkeys(("ftol", "xtol", "gtol"), tolerance) | {"max_nfev": 10_000}
        call = functools.partial(
            scipy.optimize.least_squares, residual, start, jac, method=method, args=data.args
        )
        if data.digits(call(**options).x) >= DIGITS:
            return functools.partial(call, **options)
    return None


def measure(name, data, start):
    """rgeo's result, and the seconds of its two entry points and of each peer."""
    residual, jac = nist_models.functions(nist_models.MODELS[name])
    flat = euclidean.manifold(len(start))
    problem = rgeo.Problem(flat, residual=residual, jac=jac, args=data.args)
    calls = [
        lambda: gauss_newton.solve(problem, start),
        lambda: least_squares(residual, start, jac=jac, args=data.args),
        *(tuned_scipy(method, residual, jac, data, start) for method in PEERS),
    ]
    times = iter(best_seconds(*filter(None, calls), seconds=0.2))
    return calls[1](), [next(times) if call else np.nan for call in calls]


def main():
    paths = sorted(Path(os.environ.get("RGEO_DATA", "."), "nist").glob("*.dat"))
    if not paths:
        print("\nnist: set RGEO_DATA to a folder that holds nist/*.dat")
        return
    rows, times, solved = [], [], 0
    for path in paths:
        data = nist_models.read(path)
        for number, start in enumerate(data.starts, 1):
            with np.errstate(all="ignore"):
                result, seconds = measure(path.stem, data, start)
            digits = data.digits(result.x)
            solved += result.success and digits >= DIGITS
            cells = [duration(s) if s > 0 else "misses" for s in seconds]
            rows.append([f"{path.stem} {number}", f"{digits:.1f}", result.nfev, *cells])
            times.append(seconds)
    peers = [f"SciPy {method}" for method in PEERS]
    header = ["problem and start", "digits", "residuals", "solve", "least_squares", *peers]
    print_table(f"NIST: rgeo has {DIGITS} digits in {solved} of {len(rows)} runs", header, rows)

    logs, rows = np.log(times), []
    for column, peer in enumerate(peers, 2):
        gains = logs[:, [column]] - logs[:, :2]
        means, worst = np.exp(np.nanmean(gains, 0)), np.exp(np.nanmin(gains[:, 1]))
        rows.append([peer, np.isfinite(gains[:, 0]).sum(), *map(figure, (*means, worst))])
    header = ["peer", "runs solved", "solve", "least_squares", "least_squares at worst"]
    print_table(
        "Times faster, as a geometric mean over the runs that the peer solves", header, rows
    )
