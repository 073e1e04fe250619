"""Stochastic steps that go item by item, so that one costs no more than the items that it moves.

An item is a factor of a product, or one member of a power. Its numbers are gathered into short
vectors, on which its block's kernels work as for a single point.
"""

import math

import numpy as np

from rgeo._bundle import batch_forms as rows
from rgeo._bundle import space as _space
from rgeo._bundle.arena import Arena, indices, matrix, new
from rgeo._bundle.batch_forms import ROW, Ledger
from rgeo._bundle.space import Space, block, single
from rgeo._native.handles import invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, array_at
from rgeo._native.short_loops import short_loops, spliced
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.counting import ints, reals

# The short vectors
_X, _EGRAD, _GRAD, _MOMENTUM, _STEP, _Y, _CARRIED, _VECTORS = range(8)


class Stepper(metaclass=Struct):
    space: Space
    ledger: Ledger
    points: Indices  # the address of each array of the point that is moved
    momenta: Vector
    moments: Vector  # for each item: Adam's second moment, and the weights that both have so far
    work: Matrix
    is_adam: bool
    rate: float
    momentum: float
    memory: float  # of the second moment
    has_bad_gradient: bool  # if a step failed without one, it was too long


@helper(lean=True)
def state_size(space: Space) -> int:
    return 2 * space.size + 5 * space.items


@linked
def new_stepper(arena: Arena, space: Space, state: Vector) -> Stepper:
    """All that lasts between steps is in `state`, which starts as zeros."""
    stepper, ledger, anatomy = new(arena, Stepper), new(arena, Ledger), ints(space.anatomy)
    n, items, arrays, word = space.size, space.items, 0, 0
    for _ in range(space.block_count):
        arrays, word = arrays + anatomy[word + 1], word + 2 + anatomy[word + 1]
    ledger.arena, ledger.arrays = arena, indices(arena, ROW * arrays)
    word = array = start = item = widest = 0
    for index in range(space.block_count):
        count, first_array, width = block(space, index).count, array, 0
        for a in range(anatomy[word + 1]):
            row, size = ints(ledger.arrays[ROW * array :]), anatomy[word + 2 + a]
            row[rows.START], row[rows.WIDTH], row[rows.BLOCK] = start, size, index
            row[rows.FIRST_ITEM], row[rows.FIRST_ARRAY] = item, first_array
            row[rows.ARRAY_COUNT] = anatomy[word + 1]
            array, start, width = array + 1, start + count * size, width + size
        word, item, widest = word + 2 + anatomy[word + 1], item + count, max(widest, width)
    stepper.momenta, ledger.sums, stepper.moments = state[:n], state[n : 2 * n], state[2 * n :]
    lists = address_of(state) + 8 * (2 * n + 3 * items)
    ledger.touched = array_at(lists, (items,), np.intp)
    ledger.places = array_at(lists + 8 * items, (items,), np.intp)
    stepper.space, stepper.ledger, stepper.points = space, ledger, indices(arena, arrays)
    stepper.work = matrix(arena, _VECTORS, (widest + 7) & -8)
    return stepper


@linked(lean=True)
def point_at(stepper: Stepper, x: Vector) -> None:
    """Make a flat point the one that is moved."""
    for a in range(len(stepper.points)):
        stepper.points[a] = address_of(x) + 8 * stepper.ledger.arrays[ROW * a + rows.START]


@spliced
def _row_of(ledger: Ledger, number: int) -> int:
    """That of the first array of an item's block."""
    table, low, high = ints(ledger.arrays), 0, len(ledger.arrays) // ROW
    while high - low > 1:
        middle = (low + high) >> 1
        is_before = table[ROW * middle + rows.FIRST_ITEM] <= number
        low, high = (middle, high) if is_before else (low, middle)
    return table[ROW * low + rows.FIRST_ARRAY]


@spliced
def _short(stepper: Stepper, which: int) -> int:
    return address_of(stepper.work) + 8 * which * stepper.work.shape[1]


@spliced
def _gather(stepper: Stepper, first: int, item: int) -> int:
    """Fetch an item's point and momentum, and find its Riemannian gradient. Returns its size."""
    ledger, table, size = stepper.ledger, ints(stepper.ledger.arrays), 0
    x, egrad = reals(_short(stepper, _X)), reals(_short(stepper, _EGRAD))
    momentum, sums, momenta = (
        reals(_short(stepper, _MOMENTUM)),
        reals(ledger.sums),
        reals(stepper.momenta),
    )
    for a in range(first, first + table[ROW * first + rows.ARRAY_COUNT]):
        width, point = table[ROW * a + rows.WIDTH], reals(ints(stepper.points)[a])
        start = table[ROW * a + rows.START] + item * width
        for k in range(width):
            x[size + k], egrad[size + k] = point[item * width + k], sums[start + k]
            momentum[size + k] = momenta[start + k]
        size += width
    kernels = single(stepper.space, table[ROW * first + rows.BLOCK])
    given = _short(stepper, _X), _short(stepper, _EGRAD)
    invoke(kernels, _space.GRADIENT, given[0], given[1], None, None, _short(stepper, _GRAD))
    return size


@spliced
def _scatter(stepper: Stepper, first: int, item: int, carried: int) -> None:
    table, momenta, size = ints(stepper.ledger.arrays), reals(stepper.momenta), 0
    y, momentum = reals(_short(stepper, _Y)), reals(carried)
    for a in range(first, first + table[ROW * first + rows.ARRAY_COUNT]):
        width, point = table[ROW * a + rows.WIDTH], reals(ints(stepper.points)[a])
        start = table[ROW * a + rows.START] + item * width
        for k in range(width):
            point[item * width + k], momenta[start + k] = y[size + k], momentum[size + k]
        size += width


@spliced
def _is_finite(address: int, size: int) -> bool:
    total = 0.0
    for k in range(size):
        total += 0.0 * reals(address)[k]
    return total == 0.0


@spliced
def _adam_rate(stepper: Stepper, number: int, squares: float) -> float:
    """The multiple of the first moment to step by. It has no epsilon, and so no unit."""
    moments, first, second = reals(stepper.moments), stepper.momentum, stepper.memory
    moments[3 * number] = second * moments[3 * number] + (1.0 - second) * squares
    moments[3 * number + 1] = first * moments[3 * number + 1] + (1.0 - first)
    moments[3 * number + 2] = second * moments[3 * number + 2] + (1.0 - second)
    size = math.sqrt(moments[3 * number] / moments[3 * number + 2]) * moments[3 * number + 1]
    return stepper.rate / size if size > 0.0 else 0.0


@linked(lean=True)
def take_step(stepper: Stepper) -> bool:
    """Move the items in the ledger. It stops, and returns False, at one that is not finite."""
    short_loops()
    ledger, table = stepper.ledger, ints(stepper.ledger.arrays)
    x, grad, step = _short(stepper, _X), _short(stepper, _GRAD), _short(stepper, _STEP)
    y, momentum = _short(stepper, _Y), _short(stepper, _MOMENTUM)
    decay, share = stepper.momentum, 1.0 - stepper.momentum if stepper.is_adam else 1.0
    for i in range(ledger.count):
        number = ints(ledger.touched)[i]
        first = _row_of(ledger, number)
        item = number - table[ROW * first + rows.FIRST_ITEM]
        kernels = single(stepper.space, table[ROW * first + rows.BLOCK])
        size, rate = _gather(stepper, first, item), stepper.rate
        if not _is_finite(grad, size):
            stepper.has_bad_gradient = True
            return False
        if stepper.is_adam:
            squares = invoke(kernels, _space.INNER, x, grad, grad, None, None)
            if not squares < np.inf:
                return False
            rate = _adam_rate(stepper, number, squares)
        for k in range(size):
            reals(momentum)[k] = decay * reals(momentum)[k] + share * reals(grad)[k]
            reals(step)[k] = -rate * reals(momentum)[k]
        invoke(kernels, _space.RETRACT, x, step, None, None, y)
        if not _is_finite(y, size):
            return False
        if decay > 0.0:
            invoke(kernels, _space.CARRY_MOMENTUM, x, y, momentum, step, _short(stepper, _CARRIED))
        _scatter(stepper, first, item, _short(stepper, _CARRIED) if decay > 0.0 else momentum)
    return True


@linked(lean=True)
def add_gradient(stepper: Stepper, weight: float, out: Vector) -> None:
    """Add a multiple of the ledger's gradient, made Riemannian, to a flat tangent."""
    ledger, table, grad = stepper.ledger, ints(stepper.ledger.arrays), reals(_short(stepper, _GRAD))
    for i in range(ledger.count):
        first, size = _row_of(ledger, ledger.touched[i]), 0
        item = ledger.touched[i] - table[ROW * first + rows.FIRST_ITEM]
        _gather(stepper, first, item)
        for a in range(first, first + table[ROW * first + rows.ARRAY_COUNT]):
            width = table[ROW * a + rows.WIDTH]
            for k in range(width):
                out[table[ROW * a + rows.START] + item * width + k] += weight * grad[size + k]
            size += width
