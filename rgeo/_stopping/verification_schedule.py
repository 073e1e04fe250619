"""When verification looks at a run: at its start, whenever it is slow, and at its end."""

import numpy as np

from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._numerics.vectors import largest
from rgeo._run.state import PRECONDITIONER, Run
from rgeo._scaling.scales import rescale_if_uneven
from rgeo._scaling.thresholds import FAINT, NEGLIGIBLE, VANISHED
from rgeo._scaling.whitening import review_whitening, start_whitening
from rgeo._stopping.model_verdict import NO_MODEL
from rgeo._stopping.rule import apply_rule, is_doubtful
from rgeo._stopping.stalls import can_verify
from rgeo._stopping.verification import MOST_REVIEWS, is_held_back, verification_of, verify

# A run is slow after so many patiences, or after so many derivatives a dimension and so many more.
# That is several times what a well-scaled problem takes.
_PATIENCES, _PER_DIMENSION, _DERIVATIVES = 10, 20, 600


@linked(lean=True)
def finished(run: Run) -> bool:
    """Call before each iteration. If it returns True, the run's status says why."""
    if apply_rule(run):
        if is_doubtful(run):
            verify(run)
        return True
    review_whitening(run)
    if _is_slow(run) and _may_rescale(run):
        progress, fun = run.stopping.progress, run.here.fun
        progress.reviews += 1
        fall, progress.reviewed_fun = progress.reviewed_fun - fun, fun
        part = VANISHED if progress.reviews > MOST_REVIEWS else NEGLIGIBLE
        is_spent = progress.reviews > 1 and fall <= part * (run.path.first_fun - fun)
        if is_spent or is_held_back(run):
            verify(run)
            return True
    return False


@helper(lean=True)
def _is_slow(run: Run) -> bool:
    """Whether a review is due. Each waits twice as long as the last."""
    counts, reviews = run.objective.counts, run.stopping.progress.reviews
    is_long = run.nit >= run.stopping.patience * (_PATIENCES << reviews)
    allowed = _PER_DIMENSION * run.space.dim + _DERIVATIVES
    return is_long or (counts.ngev + counts.nhev) >> reviews >= allowed


@helper(lean=True)
def _may_rescale(run: Run) -> bool:
    is_plain = run.stopping.verdict == NO_MODEL and not has(run.objective.problem, PRECONDITIONER)
    return run.stopping.gtol < 0.0 and is_plain and can_verify(run)


@linked(lean=True)
def choose_units(run: Run) -> None:
    """Call before a solver claims its memory. If the variables have very uneven scales at the
    start, these become the run's preconditioner, unless the manifold has one."""
    if run.space.preconditions and not has(run.objective.problem, PRECONDITIONER):
        start_whitening(run)
        return
    if run.space.block_count == 1 and not run.space.euclidean_metric:
        return  # such a metric is made to be free of units
    grad, least = run.here.grad, np.inf
    for k in range(len(grad)):
        least = min(least, abs(grad[k]))
    is_suspect = least < FAINT * largest(grad) < np.inf and abs(run.here.fun) < np.inf
    if is_suspect and run.request.max_iter > 0 and _may_rescale(run):
        rescale_if_uneven(run, verification_of(run).scales)
