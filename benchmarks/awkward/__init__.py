"""Seeded problems with known answers, in awkward units. There is a module for each entry point.

Each has `draw(seed)`, which makes a problem, and `SOLVERS`, which maps a label to a function of a
problem. That returns whether the solver claimed success, and whether its answer is right, or
None if the problem is not for that solver.
"""

import collections

import numpy as np


def outcomes(family, label, seeds):
    """The seeds that a solver "solved", on which it "gave up", and of its "false" successes."""
    found = collections.defaultdict(list)
    for seed in seeds:
        with np.errstate(all="ignore"):
            outcome = family.SOLVERS[label](family.draw(seed))
        if outcome is not None:
            claimed, right = outcome
            found[("solved" if right else "false") if claimed else "gave up"].append(seed)
    return found
