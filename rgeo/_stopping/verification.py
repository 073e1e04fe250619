"""The search for descent that a solver has missed, which ends every run under the default rule.

A gradient's norm, and so a solver, sees mostly the stiffest directions, and nothing of a saddle.
Verification succeeds if it finds no step that gains more than the `tolerance` allows. Otherwise it
takes that step and goes on, whatever the solver was.

A random displacement that leads back clears most points. Where it does not, conjugate gradients
find the Newton step in rescaled variables, and the cost's values are searched along what they
leave. A basis of conjugate directions sees more and costs more, so it is the last resort.
"""

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, at
from rgeo._objective.evaluation import has_slopes
from rgeo._objective.second_derivatives import set_difference_length
from rgeo._run.course import does_basis_fit, set_status
from rgeo._run.history import record_row
from rgeo._run.state import Run
from rgeo._scaling.noise import set_floor, set_noise
from rgeo._scaling.preconditioning import use_model, use_scales
from rgeo._scaling.scales import have_drifted, new_scales
from rgeo._scaling.thresholds import VANISHED
from rgeo._steps.newton_equation import new_newton_equation
from rgeo._stopping.basis_look import look_by_basis
from rgeo._stopping.displacement import new_displacement
from rgeo._stopping.escapes import look_aside
from rgeo._stopping.findings import (
    CONTRADICTED,
    ESCAPED,
    LEVEL,
    MOVED,
    NOTHING,
    SLOPING,
    STATIONARY,
    STUCK,
    UNCLEAR,
    UNRESOLVED,
    UNTESTED,
    Verification,
    is_tested,
    is_too_narrow,
    work_done,
)
from rgeo._stopping.idle_entries import has_unmoved_entry, wake_idle_entries
from rgeo._stopping.level_valleys import follow_valley
from rgeo._stopping.model_verdict import NO_MODEL
from rgeo._stopping.newton_look import leads_into_valley, look_by_products, polish
from rgeo._stopping.resolution import has_run_off, is_blurred
from rgeo._stopping.rule import resume, set_goal
from rgeo._stopping.stalls import explain_stall
from rgeo._stopping.tails import look_back
from rgeo._stopping.tolerance import has_vanished, is_worth_trying
from rgeo._stopping.verification_step import new_search, reset_search

LARGEST_BASIS = 200  # dimensions in which dense work is cheap beside the evaluations
_PRICE = 20  # evaluations that a basis takes for each dimension
_SMALL_CHANGE = 600  # evaluations that are not worth saving by a method that sees less
MOST_REVIEWS = 3  # after which a small run has cost more than a basis would


@linked(lean=True)
def verify(run: Run) -> None:
    """Confirm the run's status, or go on from here and set it anew. See `allow_restarts`."""
    state, status, start, gtol = verification_of(run), run.status, run.nit, run.stopping.gtol
    fun, target = run.here.fun, run.stopping.target
    state.was_success, outcome = status <= Status.ROUNDING.value, MOVED
    state.is_at_rest = state.was_success and gtol < 0.0 and has_slopes(run)
    state.left, state.first_work = UNTESTED, work_done(run)
    reset_search(state.search)
    set_status(run, Status.RUNNING.value)
    set_difference_length(run, 0.0)
    if not state.is_at_rest:
        use_scales(run, state.scales.sizes[:0])
    while run.status == Status.RUNNING.value and outcome <= ESCAPED:
        outcome = _look(run, state)
        if outcome == STATIONARY and gtol < 0.0:
            outcome = look_back(run, state.search)
        is_far_down = fun - run.here.fun > VANISHED * (run.path.first_fun - fun)
        has_left = outcome == ESCAPED and state.search.moves == 1 and is_far_down
        if has_left and run.stopping.may_restart:
            break
    use_model(run, False)
    use_scales(run, state.scales.sizes[:0])
    set_floor(run, 0.0)
    if run.status == Status.RUNNING.value and outcome == ESCAPED:
        set_noise(run, 0.0)
        resume(run)
        set_goal(run, gtol, max(target, run.stopping.target))
    elif run.status == Status.RUNNING.value:
        if run.budget.expired:
            status = Status.MAX_TIME.value
        elif outcome == CONTRADICTED or (outcome == STUCK and state.search.is_denied):
            status = Status.BAD_GRADIENT.value
        elif outcome == UNRESOLVED or (gtol < 0.0 and is_blurred(run, state.search.step)):
            status = Status.STALLED.value
        elif outcome != STATIONARY or run.here.grad_norm > gtol >= 0.0:
            status = explain_stall(run)
        elif not (state.was_success and run.nit == start):
            status = Status.ROUNDING.value
        set_status(run, status)
    if run.request.keeps_history:
        record_row(run)


@linked(lean=True)
def challenge(run: Run) -> None:
    """The displacement alone, for a success by a model that has seen every slope and is on offer.
    If x leaves a saddle, the run is RUNNING again."""
    state, status, noise = verification_of(run), run.status, run.scaling.noise
    reset_search(state.search)
    set_status(run, Status.RUNNING.value)
    use_model(run, True)
    state.displacement.is_brief = True
    outcome = look_aside(run, state, False)
    state.displacement.is_brief = False
    use_model(run, False)
    set_noise(run, noise)
    set_floor(run, 0.0)
    if run.status == Status.RUNNING.value and outcome == ESCAPED:
        resume(run)
    elif run.status == Status.RUNNING.value:
        status = Status.BAD_GRADIENT.value if outcome == CONTRADICTED else status
        set_status(run, Status.MAX_TIME.value if run.budget.expired else status)
    if run.request.keeps_history:
        record_row(run)


@linked(lean=True)
def _look(run: Run, state: Verification) -> int:
    test, outcome = state.displacement, UNCLEAR
    set_noise(run, test.noise if is_tested(run, state) else 0.0)
    if state.is_at_rest:
        outcome = _look_in_solvers_units(run, state)
        if outcome != UNCLEAR:
            return outcome
    if _has_returned(state) and not run.scaling.is_rescaled and is_tested(run, state):
        outcome = polish(run, state)
        if outcome != UNCLEAR:
            return outcome
    use_model(run, False)
    return _look_further(run, state)


@linked(lean=True)
def _look_in_solvers_units(run: Run, state: Verification) -> int:
    """The first displacement. Whatever follows it measures the scales anew."""
    test, was_rescaled, state.is_at_rest = state.displacement, run.scaling.is_rescaled, False
    use_model(run, not was_rescaled)
    outcome = look_aside(run, state, not _is_basis_cheap(run, state))
    use_scales(run, state.scales.sizes[:0])
    if outcome <= ESCAPED or outcome == CONTRADICTED:
        state.left = UNTESTED
        return outcome
    if _has_returned(state):
        is_over = not is_worth_trying(run, test.gain, test.travel)
    else:
        is_over = has_vanished(run) and state.left != SLOPING
    if was_rescaled and state.left != SLOPING:
        state.left = UNTESTED
    return STATIONARY if is_over else UNCLEAR


@helper(lean=True)
def _has_returned(state: Verification) -> bool:
    return state.left == NOTHING and state.displacement.is_borne_out


@linked(lean=True)
def _look_further(run: Run, state: Verification) -> int:
    """Products, a basis, and idle entries, each if the one before has left a doubt."""
    is_default, is_cheap, outcome = run.stopping.gtol < 0.0, _is_basis_cheap(run, state), UNCLEAR
    # Differences along the axes lose a valley's slope. A fit's own model may have missed one.
    is_suspect = state.has_basis or run.stopping.verdict != NO_MODEL or not has_slopes(run)
    if not (is_cheap and (is_suspect or state.left == SLOPING)):
        outcome = look_by_products(run, state, is_cheap)
        is_last = outcome == STATIONARY or (outcome == UNCLEAR and not is_cheap)
        if is_last and is_default and (state.left == SLOPING or not is_tested(run, state)):
            aside = look_aside(run, state, not is_cheap)
            outcome = outcome if aside == STATIONARY else aside
            if outcome == UNCLEAR and state.left == LEVEL:  # which may be all that misled them
                outcome = look_by_products(run, state, is_cheap)
    is_stiff = state.left == NOTHING
    if outcome in (STATIONARY, UNCLEAR):
        outcome = _weigh_doubts(run, state, outcome, is_cheap)
    by_basis = outcome == UNCLEAR
    if by_basis:
        outcome, state.left = look_by_basis(run, state), UNTESTED
        is_stiff = state.search.basis.is_stiff
    if outcome == STUCK and run.here.grad_norm == 0.0 and has_slopes(run):
        outcome = STATIONARY  # nothing was promised, and nothing found
    is_stiff &= state.left == NOTHING or not has_unmoved_entry(run)
    if outcome == STATIONARY and is_default and not (is_stiff or has_vanished(run)):
        outcome = wake_idle_entries(run, state)
        if outcome == STATIONARY and has_run_off(run):
            return UNRESOLVED
        if outcome == STATIONARY and does_basis_fit(run):
            return follow_valley(run, state, by_basis)
    return outcome


@helper(lean=True)
def _weigh_doubts(run: Run, state: Verification, outcome: int, is_cheap: bool) -> int:
    """What products came to, or UNCLEAR if a basis is to decide."""
    fits = does_basis_fit(run)
    is_affordable = is_cheap or run.space.dim <= LARGEST_BASIS or (fits and run.scaling.is_rescaled)
    is_doubted = run.stopping.gtol < 0.0 and not has_vanished(run)
    # Products cannot tell very soft directions apart, so in their sum one may mask another.
    is_resolved = state.left == NOTHING or state.is_one_valley or has_vanished(run)
    if is_too_narrow(run, state) and not is_resolved:
        return UNCLEAR if fits or is_affordable else STUCK
    if outcome == UNCLEAR or (is_doubted and not state.displacement.is_borne_out):
        return UNCLEAR if is_affordable else STUCK if outcome == UNCLEAR else outcome
    return outcome


@helper(lean=True)
def _is_basis_cheap(run: Run, state: Verification) -> bool:
    """In itself, or beside what this verification has spent without one."""
    dim, spent = run.space.dim, work_done(run) - state.first_work
    price = _PRICE * dim + (0 if has_slopes(run) else 2 * dim * dim)
    is_small = _PRICE * dim <= _SMALL_CHANGE
    return is_small or (price <= spent and does_basis_fit(run))


@linked
def _open(run: Run) -> None:
    state, work = new(run.arena, Verification), new_newton_equation(run)
    room = work.direction, work.product, work.residual, work.upper.step, work.lower.step
    state.work, state.scales = work, new_scales(run, room)
    state.displacement = new_displacement(run, work)
    state.search, run.stopping.verification = new_search(run, state.scales), address_of(state)


@helper(lean=True)
def verification_of(run: Run) -> Verification:
    if run.stopping.verification == 0:
        _open(run)
    return at(Verification, run.stopping.verification)


@linked(lean=True)
def is_held_back(run: Run) -> bool:
    """Whether a slow run suffers from something that verification can mend."""
    state, noise, was_rescaled = verification_of(run), run.scaling.noise, run.scaling.is_rescaled
    is_small = _PRICE * run.space.dim <= _SMALL_CHANGE
    if is_small and (was_rescaled or run.stopping.progress.reviews > MOST_REVIEWS):
        return True
    can_help = have_drifted(run, state.scales)
    if not can_help and does_basis_fit(run):
        can_help = leads_into_valley(run, state)
    if not was_rescaled:
        use_scales(run, state.scales.sizes[:0])
    set_noise(run, noise)
    return can_help
