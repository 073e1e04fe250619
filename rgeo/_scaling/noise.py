"""How much of a change in the cost may be nothing but rounding."""

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import copy
from rgeo._objective.evaluation import evaluate
from rgeo._run.moves import move_probe
from rgeo._run.state import Run, reach
from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._scaling.thresholds import COARSE

_ROUNDINGS = 1e3  # that the last digits of an ordinary cost may have gathered
_SHORT = 1e-4  # a step, beside x, over which the cost is a parabola
_PROBES, _SPACING = 4, 2.5e-4  # together a thousandth of the step
PEAK = 8.0  # the largest noise over that of a few samples


@helper(lean=True)
def rounding(run: Run) -> float:
    return _ROUNDINGS * EPS * abs(run.here.fun) + run.scaling.noise + run.scaling.floor


@helper(lean=True)
def set_noise(run: Run, noise: float) -> None:
    run.scaling.noise = noise


@helper(lean=True)
def set_floor(run: Run, floor: float) -> None:
    run.scaling.floor = floor


@helper(lean=True)
def fit_noise(run: Run, direction: Vector) -> None:
    """Measure it along a direction, which is rescaled."""
    set_noise(run, max(run.scaling.noise, PEAK * fit_parabola(run, direction, 0.0).noise))


@linked(lean=True)
def measure_noise(run: Run, step: Vector, size: float) -> None:
    """After a short step failed, find out whether rounding is to blame.

    A cost that is a small difference of large terms is far noisier than eps times itself. Over a
    thousandth of the step a smooth cost is a straight line, so second differences are noise.
    """
    if run.here.has_noise or not size <= _SHORT * reach(run):
        return
    run.here.has_noise = True
    older, old, noise, flat = np.nan, run.here.fun, 0.0, True
    for k in range(1, _PROBES + 1):
        move_probe(run, _SPACING * k, step)
        evaluate(run, run.probe)
        curvature = abs(run.probe.fun - 2.0 * old + older)
        noise = curvature if curvature > noise else noise
        flat &= run.probe.fun == old
        older, old = old, run.probe.fun
    jump = abs(run.trial.fun - run.here.fun)
    if flat and jump < np.inf:  # the cost moves in coarse steps
        noise = jump
    if noise <= max(COARSE * (run.path.first_fun - run.here.fun), rounding(run)):
        set_noise(run, max(run.scaling.noise, PEAK * noise))
    elif size > 0.0:  # so much may be a feature of the cost that even these probes jumped over
        copy(step, run.ambient)
        fit_noise(run, run.ambient)
