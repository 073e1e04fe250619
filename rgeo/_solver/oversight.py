"""When a run is surveyed: at its start, whenever it is slow, and at its end."""

import numpy as np

from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._numerics.vectors import largest
from rgeo._solver import stopping
from rgeo._solver.run import PRECONDITIONER, Run
from rgeo._solver.scales import rescale_if_uneven
from rgeo._solver.survey import conclude, is_held_back, survey_of
from rgeo._solver.whitening import review_whitening, start_whitening


@linked(lean=True)
def finished(run: Run) -> bool:
    """Call before each iteration. If it returns True, the run's status says why."""
    if stopping.finished(run):
        if stopping.is_doubtful(run):
            conclude(run)
        return True
    review_whitening(run)
    if _is_slow(run) and _may_rescale(run):
        run.reviews += 1
        fall, run.reviewed_fun = run.reviewed_fun - run.here.fun, run.here.fun
        is_spent = run.reviews > 1 and fall <= 1e-20 * (run.first_fun - run.here.fun)
        if is_spent or is_held_back(run):
            conclude(run)
            return True
    return False


@helper(lean=True)
def _is_slow(run: Run) -> bool:
    """Whether a review is due. Each waits twice as long as the last."""
    is_long = run.nit >= run.patience * (10 << run.reviews)
    return is_long or (run.ngev + run.nhev) >> run.reviews >= 20 * run.space.dim + 600


@helper(lean=True)
def _may_rescale(run: Run) -> bool:
    is_plain = run.outlook == stopping.NO_MODEL and not has(run.problem, PRECONDITIONER)
    return run.gtol < 0.0 and is_plain and stopping.can_survey(run)


@linked(lean=True)
def choose_units(run: Run) -> None:
    """Call before a solver claims its memory. If the variables have very uneven scales at the
    start, these become the run's preconditioner, unless the manifold has one."""
    if run.space.preconditions and not has(run.problem, PRECONDITIONER):
        start_whitening(run)
        return
    if run.space.block_count == 1 and not run.space.euclidean_metric:
        return  # such a metric is made to be free of units
    grad, least = run.here.grad, np.inf
    for k in range(len(grad)):
        least = min(least, abs(grad[k]))
    is_suspect = least < 1e-3 * largest(grad) < np.inf and abs(run.here.fun) < np.inf
    if is_suspect and run.max_iter > 0 and _may_rescale(run):
        rescale_if_uneven(run, survey_of(run).gauge)
