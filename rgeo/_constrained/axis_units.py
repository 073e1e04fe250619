"""The units of a few flat variables, where the usual way to find them has failed."""

import numpy as np

from rgeo._direct.chart import calibrate_to, new_chart
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import largest, length
from rgeo._run.state import Run
from rgeo._run.variables import times_squared_scales
from rgeo._scaling.preconditioning import set_first_length, use_scales
from rgeo._stopping.verification import LARGEST_BASIS


@helper(lean=True)
def looks_uneven(run: Run, are_flat: Vector) -> bool:
    """Whether a small, flat problem has slopes of very different sizes."""
    grad, least, is_flat = run.here.grad, np.inf, True
    for k in range(len(grad)):
        least, is_flat = min(least, abs(grad[k]) or np.inf), is_flat and are_flat[k] > 0.0
    is_uneven = least < 1e-4 * largest(grad) and run.here.fun != 0.0
    return is_flat and len(grad) <= LARGEST_BASIS and is_uneven and run.request.max_iter > 0


@linked
def choose_units_by_axes(run: Run) -> None:
    """From the cost's changes, for where it is too straight, or bounds too near, for curvatures."""
    chart, least = new_chart(run, 0.0), np.inf
    low, high = run.bounds.low, run.bounds.high
    calibrate_to(run, chart, 1e-5 * abs(run.here.fun))
    for k in range(len(chart.sizes)):
        if len(low) and low[k] < high[k]:  # beyond its bounds a variable shows nothing
            chart.sizes[k] = min(chart.sizes[k], 1e-2 * (high[k] - low[k]))
        least = min(least, chart.sizes[k])
    if least < 1e-4 * largest(chart.sizes):
        use_scales(run, chart.sizes)
        times_squared_scales(run, run.here.grad, chart.tangent)
        set_first_length(run, 1e3 * length(chart.tangent) / chart.rise)
