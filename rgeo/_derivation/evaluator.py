"""A traced cost or residual in the roles of a problem. Each run has an evaluator of its own."""

import numpy as np

from rgeo._bundle.arena import Arena, numbers
from rgeo._bundle.residual_forms import Exchange, expect, make_dense
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import Struct, address_of, array_at, at
from rgeo._numerics.annotations import Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.vectors import fill, largest
from rgeo._tape.machine import (
    DATA,
    DIRECTION,
    OUT,
    POINT,
    WORK,
    Program,
    Tape,
    execute,
    point_at_data,
    steps_each,
    steps_once,
)

# A program's outputs. A residual has a product with the Jacobian's transpose, and with itself.
VALUE, REVERSE, FORWARD = range(3)
LATER = "this item needs Python"
MOST_DIFFERENCES = 1000  # numbers in a point, each of which takes two costs for a gradient


class Standby(metaclass=Struct):
    """What compiled code knows of a `Derivation`."""

    owner: int
    derived: int  # address of the bundle that has the derivatives, or 0 if differences serve
    tapes: int  # address of the first
    is_trusted: bool  # whether a run may use them without asking Python
    has_note: bool  # on why differences served
    is_batch: bool  # then a run that would have to ask raises, and is done again alone


class Evaluator(metaclass=Struct):
    arena: Arena
    x: Vector
    tape: int
    bases: Vector
    work: Vector
    spare: Vector
    done: int  # outputs whose steps at x have been run
    traces: int  # that this run has asked for
    has_failed: bool  # whether there was no tape for some point


def _trace(owner: int, x: int, count: int) -> int:
    return python_object(owner).trace_again(x, count)


def _explain(owner: int) -> None:
    python_object(owner).refuse_differences()


_trace_in_python, _explain_in_python = in_python(_trace), in_python(_explain)


@helper(lean=True)
def standby_of(bundle: Bundle) -> Standby:
    return at(Standby, bundle.derivation)


@helper(lean=True)
def require_python(bundle: Bundle) -> None:
    if standby_of(bundle).is_batch:
        fail(LATER, ())


@helper(lean=True)
def explain_differences(bundle: Bundle) -> None:
    """Before refusing them: if they stand in for automatic derivatives, raise with the cause."""
    if bundle.derivation:
        _explain_in_python(standby_of(bundle).owner)


@helper(lean=True)
def _program(evaluator: Evaluator) -> Program:
    return at(Tape, evaluator.tape).program


@helper
def _room(evaluator: Evaluator, old: Vector, count: int) -> Vector:
    if count <= len(old):
        return old
    return numbers(evaluator.arena, max(count, 2 * len(old)))


@linked(lean=True)
def _try_tape(bundle: Bundle, address: int, heeds_guards: bool) -> bool:
    evaluator, tape = at(Evaluator, bundle.evaluator), at(Tape, address)
    evaluator.bases = _room(evaluator, evaluator.bases, DATA + tape.count)
    evaluator.work = _room(evaluator, evaluator.work, tape.program.room)
    bases, table = ints(evaluator.bases), address_of(evaluator.bases)
    bases[WORK], bases[POINT] = address_of(evaluator.work), address_of(evaluator.x)
    point_at_data(tape, address, bundle.item, bases)
    evaluator.tape = address if execute(tape.program.setup, table, heeds_guards) else 0
    return evaluator.tape != 0 and execute(steps_once(tape.program, VALUE), table, heeds_guards)


@linked(lean=True)
def _find_tape(bundle: Bundle) -> bool:
    """One whose guards hold at the evaluator's point, which it is then run at."""
    evaluator, standby = at(Evaluator, bundle.evaluator), standby_of(bundle)
    tried, address = evaluator.tape, standby.tapes
    if evaluator.has_failed or not largest(evaluator.x) < np.inf:
        return False
    while address:
        if address != tried and _try_tape(bundle, address, True):
            return True
        address = at(Tape, address).next
    require_python(bundle)
    evaluator.tape, evaluator.traces = 0, evaluator.traces + 1
    address = _trace_in_python(standby.owner, address_of(evaluator.x), evaluator.traces)
    evaluator.has_failed = address == 0
    # Rounding may tip a guard at the very point of its trace.
    return address != 0 and _try_tape(bundle, address, False)


@linked(lean=True)
def _prepare(bundle: Bundle, x: int, output: int) -> bool:
    """Do for an output what depends on x alone, unless it is done. False if there is no tape."""
    evaluator, changes = at(Evaluator, bundle.evaluator), 0
    given, known, table = ints(x), ints(evaluator.x), address_of(evaluator.bases)
    for k in range(len(evaluator.x)):
        changes |= given[k] ^ known[k]
    if changes or evaluator.done == 0:
        for k in range(len(evaluator.x)):
            known[k] = given[k]
        evaluator.done = 0
        holds = evaluator.tape != 0 and execute(steps_once(_program(evaluator), VALUE), table, True)
        if not (holds or _find_tape(bundle)):
            return False
        evaluator.done = 1
    while evaluator.done <= output:
        execute(steps_once(_program(evaluator), evaluator.done), address_of(evaluator.bases), False)
        evaluator.done += 1
    return True


@linked(lean=True)
def _fill(bundle: Bundle, x: int, output: int, direction: int, out: int, count: int) -> None:
    if not _prepare(bundle, x, output):
        fill(array_at(out, (count,), np.float64), np.nan)
        return
    evaluator = at(Evaluator, bundle.evaluator)
    ints(evaluator.bases)[DIRECTION], ints(evaluator.bases)[OUT] = direction, out
    execute(steps_each(_program(evaluator), output), address_of(evaluator.bases), False)


@linked
def values_at(bundle: Bundle, x: int) -> Vector:
    """The cost or the residual in the evaluator's own room, or nothing if there is no tape."""
    evaluator = at(Evaluator, bundle.evaluator)
    count = _program(evaluator).height if _prepare(bundle, x, VALUE) else 0
    evaluator.spare = _room(evaluator, evaluator.spare, count)
    if count:
        _fill(bundle, x, VALUE, 0, address_of(evaluator.spare), count)
    return array_at(address_of(evaluator.spare), (count,), np.float64)


@public
def values_for_python(bundle: int, x: Vector) -> Vector:
    return values_at(at(Bundle, bundle), address_of(x)).copy()


@helper(lean=True)
def _size(bundle: Bundle) -> int:
    return len(at(Evaluator, bundle.evaluator).x)


# The roles take what an adapter takes.


@linked(lean=True)
def cost(bundle: Bundle, x: int, b: int, c: int, d: int, out: int) -> float:
    values = values_at(bundle, x)
    return values[0] if len(values) else np.nan


@linked(lean=True)
def egrad(bundle: Bundle, x: int, b: int, c: int, d: int, out: int) -> float:
    _fill(bundle, x, REVERSE, 0, out, _size(bundle))
    return 0.0


@linked(lean=True)
def ehess(bundle: Bundle, x: int, u: int, c: int, d: int, out: int) -> float:
    _fill(bundle, x, FORWARD, u, out, _size(bundle))
    return 0.0


@linked(lean=True)
def _expect_values(bundle: Bundle, x: int, exchange: Exchange) -> None:
    """Another branch may give a residual of another length."""
    if _prepare(bundle, x, VALUE):
        program = _program(at(Evaluator, bundle.evaluator))
        expect(exchange, program.height, program.is_complex, "what residual returned")


@linked(lean=True)
def residual(bundle: Bundle, x: int, b: int, c: int, d: int, exchange: Exchange) -> float:
    _expect_values(bundle, x, exchange)
    _fill(bundle, x, VALUE, 0, address_of(exchange.values), exchange.count)
    return 0.0


@linked(lean=True)
def jvp(bundle: Bundle, x: int, u: int, c: int, d: int, exchange: Exchange) -> float:
    _expect_values(bundle, x, exchange)
    _fill(bundle, x, FORWARD, u, address_of(exchange.values), exchange.count)
    return 0.0


@linked(lean=True)
def vjp(bundle: Bundle, x: int, exchange: Exchange, c: int, d: int, out: int) -> float:
    _expect_values(bundle, x, exchange)
    _fill(bundle, x, REVERSE, address_of(exchange.values), out, _size(bundle))
    return 0.0


@linked(lean=True)
def jac(bundle: Bundle, x: int, b: int, c: int, d: int, point: int) -> float:
    """By columns or by rows, whichever are fewer."""
    exchange, evaluator = at(Exchange, ints(point - 8)[0]), at(Evaluator, bundle.evaluator)
    _expect_values(bundle, x, exchange)
    make_dense(exchange, exchange.sample)
    n, m, columns = exchange.size, exchange.count, exchange.sample.transposed
    evaluator.spare = _room(evaluator, evaluator.spare, min(m, n) + n)
    fill(evaluator.spare, 0.0)
    unit = address_of(evaluator.spare)
    for k in range(min(m, n)):
        reals(unit)[k] = 1.0
        if n <= m:
            _fill(bundle, x, FORWARD, unit, address_of(columns) + 8 * k * m, m)
        else:
            _fill(bundle, x, REVERSE, unit, unit + 8 * m, n)
            for i in range(n):
                reals(columns)[i * m + k] = reals(unit)[m + i]
        reals(unit)[k] = 0.0
    return 0.0
