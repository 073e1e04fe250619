"""Corrects a sparse step that overshot, with the factor that gave it.

To turn a long chain of poses, a straight step must stretch every link. The residual at the trial
point shows by how much, and the same equations say how to take that back.
"""

import numpy as np

from rgeo._blocks import multiply
from rgeo._blocks.cells import to_tangent
from rgeo._cholesky.substitution import solve
from rgeo._fit.model import Model, weigh
from rgeo._fit.sparse_step import scaled_square
from rgeo._fit.sparse_system import Sparse
from rgeo._native.jit import linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy
from rgeo._objective.evaluation import evaluate
from rgeo._residuals.residual import has_robust_terms, sample_of
from rgeo._run.moves import move
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding

_ROUNDS = 6


@linked(lean=True)
def correct_sparse_step(run: Run, model: Model, work: Sparse, step: Vector) -> bool:
    """The trial point must be at the step's end. Returns whether a corrected step gained a good
    part of what the model promised. Only then are `step` and the trial point changed."""
    pattern, factor, corrected, trial = work.pattern, work.normal.factor, work.direction, run.trial
    is_plain = factor.is_whole and len(run.bounds.low) == 0 and not has_robust_terms(run)
    if not (is_plain and model.fall > 1e2 * rounding(run) and work.factored == work.factored):
        return False
    copy(work.step, corrected)
    last = np.inf
    for _ in range(_ROUNDS):
        if not trial.fun - run.here.fun < 0.5 * last:
            break
        last, miss = trial.fun - run.here.fun + model.fall, sample_of(trial).residual
        combine(1.0, miss, -1.0, sample_of(run.here).residual, miss)
        weigh(model, miss)
        multiply.times(pattern, work.values, corrected, model.image)
        combine(1.0, miss, -1.0, model.image, miss)
        multiply.pull_back(pattern, work.values, miss, work.remainder, work.remainder[:0])
        solve(factor, work.remainder, work.pulled)
        if not scaled_square(work.squares, work.pulled) <= (0.5 * model.size) ** 2:
            break
        combine(1.0, work.step, -1.0, work.pulled, corrected)
        to_tangent(pattern.cells, pattern.cell_starts, work.bases, corrected, model.tangent)
        move(run, model.tangent, trial)
        evaluate(run, trial)
        if run.here.fun - trial.fun > 0.25 * model.fall:
            copy(model.tangent, step)
            return True
    move(run, step, trial)
    evaluate(run, trial)
    return False
