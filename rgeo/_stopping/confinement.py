"""Whether a run may have been confined by a symmetry of its start.

An exact gradient keeps every symmetry that the cost and the start share, and so may lead to a
saddle. The noise in differences does not. A run that was confined so has left some entries of x
alone, or moved them alike.
"""

import numpy as np

from rgeo._native.jit import linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, largest, length, scale
from rgeo._run.moves import move
from rgeo._run.random_tangents import draw_tangent
from rgeo._run.state import Run

_LEVELS = 2.0**30  # moves are alike if they agree to this part of the largest
_ASIDE = 1e-3  # of the way that the run has come


@linked
def _distinct_moves(run: Run, x: Vector) -> int:
    """How many different sizes the entries' moves from the start have, other than 0."""
    combine(1.0, x, -1.0, run.path.origin, run.ambient)
    unit, count, seen = _LEVELS / largest(run.ambient), 0, empty((2 * len(x) + 1,), np.intp)
    for place in range(len(seen)):
        seen[place] = 0
    for k in range(len(x) if unit < np.inf else 0):
        level = int(abs(run.ambient[k]) * unit + 0.5)
        place = level % len(seen)
        while seen[place] != 0 and seen[place] != level:
            place = (place + 1) % len(seen)
        count, seen[place] = count + (seen[place] != level), level
    return count


@linked(lean=True)
def is_confined(run: Run) -> bool:
    """A point nearby shows how many moves are alike by the manifold's own structure."""
    count = _distinct_moves(run, run.here.x)
    if count == 0 or count == run.space.size:
        return False
    draw_tangent(run, 1.0, run.nudge)
    combine(1.0, run.here.x, -1.0, run.path.origin, run.ambient)
    scale(_ASIDE * length(run.ambient) / length(run.nudge), run.nudge, run.nudge)
    move(run, run.nudge, run.probe)
    return count < _distinct_moves(run, run.probe.x)
