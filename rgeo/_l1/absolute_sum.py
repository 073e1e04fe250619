"""The l1 term, as an objective that wraps the user's. Derivatives stay those of the smooth cost."""

from rgeo._bundle.arena import new
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at
from rgeo._native.routines import routine
from rgeo._objective.evaluation import evaluate_plain, set_cost, wrap
from rgeo._run.state import Iterate, Run, Wrapper


class _Term(metaclass=Struct):
    weight: float


@helper(lean=True)
def weight_of(run: Run) -> float:
    return at(_Term, run.objective.wrapper.state).weight


@linked(lean=True)
def _evaluate(run: Run, point: Iterate) -> None:
    if evaluate_plain(run, point):
        total = 0.0
        for k in range(len(point.x)):
            total += abs(point.x[k])
        set_cost(point, point.plain + weight_of(run) * total)


@helper(lean=True)
def add_l1_term(run: Run, weight: float) -> None:
    wrapper, term = new(run.arena, Wrapper), new(run.arena, _Term)
    term.weight, wrapper.state = weight, address_of(term)
    wrapper.evaluate, wrapper.has_one_unit = routine(_evaluate), True
    wrap(run, wrapper)
