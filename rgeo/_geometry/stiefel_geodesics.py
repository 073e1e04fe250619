"""Geodesics of the Stiefel manifold under the Euclidean metric. ' is the adjoint.

The logarithm is found by shooting: Newton's method on exp(x, u) = y. That alone may diverge or find
a long way round, so it starts from a polygon between x and y that has first been pulled taut.
Where that could be done in several ways, the shortest of several is kept.
Its levels keep their temporaries on the heap, since BLAS may need 45 kB of stack below them.
"""

import math

import numpy as np

from rgeo._geometry.frames import fill_irregular, mend_frame, tangent_part
from rgeo._geometry.unitary_log import log_in_group
from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import helper, linked
from rgeo._native.memory import empty, viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import (
    add_identity,
    antisymmetrize,
    exp_skew,
    inverse_cholesky,
    multiply_in_place,
    orthonormalize,
    polar,
    symmetrize,
)
from rgeo._numerics.products import add_product, gram, product
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, length, normalize, scale

_DIRECTIONS = 60  # that one Newton step may combine
_DIRECT = 3  # sides of the polygon between near points, which needs no pulling
_NEAR = 1.2  # as the spectral norm of y - x
# At 2 the straight line meets a point with no projection, and paths pass it on either side. No
# detour was seen to win below 1.99.
_OPPOSITE = 1.97
_DETOURS = 6
_SAME_WAY = 1e-5  # how well a taut polygon knows its perimeter
_CHORDS = 1.001  # the length of a geodesic, at most, over that of the finest polygon along it


@helper
def split(x: Array, u: Array, skew: Array, normal: Array) -> None:
    """u = x skew + normal, where x' normal = 0."""
    gram(x, u, skew)
    add_product(1.0, u, -1.0, x, skew, normal)
    antisymmetrize(skew)


@linked
def geodesic(x: Array, u: Array, y: Array) -> None:
    """y = exp(x, u)."""
    p = x.shape[1]
    skew, r, q = square_scratch(x), square_scratch(x), scratch(x.shape, x)
    split(x, u, skew, y)
    copy(y, q)
    orthonormalize(q)
    gram(q, y, r)
    generator, turn = scratch((2 * p, 2 * p), x), scratch((2 * p, 2 * p), x)
    for i in range(p):
        for j in range(p):
            generator[i, j], generator[i, p + j] = 2.0 * skew[i, j], -r[j, i].conjugate()
            generator[p + i, j], generator[p + i, p + j] = r[i, j], 0.0
    exp_skew(generator, turn)
    top = viewed(generator, (p, p), x)
    for i in range(p):
        for j in range(p):
            top[i, j], r[i, j] = turn[i, j], turn[p + i, j]
    product(x, top, y)
    add_product(1.0, y, 1.0, q, r, y)
    scale(-1.0, skew, skew)
    exp_skew(skew, r)
    multiply_in_place(y, r)
    orthonormalize(y)


@helper
def _are_within(x: Array, y: Array, bound: float) -> bool:
    """In the spectral norm of y - x."""
    p = x.shape[1]
    margin = empty((p, p), x)
    gram(x, y, margin)
    symmetrize(margin)
    add_identity(margin, 0.5 * bound * bound - 1.0)
    return inverse_cholesky(margin, empty((p, p), x)) < np.inf


@linked
def _draw_polygon(x: Array, y: Array, bulge: Array, path: Array) -> None:
    """The projected straight line. A bulge takes it past the points that have no projection."""
    m = len(path) - 1
    copy(x, path[0])
    copy(y, path[m])
    for k in range(1, m):
        t, node = k / m, path[k]
        combine(1.0 - t, x, t, y, node)
        combine(1.0, node, 4.0 * t * (1.0 - t), bulge, node)
        polar(node)


@linked
def _pull_taut(path: Array, tolerance: float) -> None:
    """Lower the sum of the squared sides, by over-relaxed moves of each node to its best place."""
    m, middle = len(path) - 1, scratch(path.shape[1:], path)
    weight = 2.0 / (1.0 + math.sin(math.pi / m))
    for _ in range(100 * m):
        moved = 0.0
        for k in range(1, m):
            node = path[k]
            heed_interrupts_at(k, node.size)
            combine(0.5, path[k - 1], 0.5, path[k + 1], middle)
            tangent_part(node, middle, True, middle)
            moved = max(moved, length(middle))
            combine(1.0, node, weight, middle, node)
            orthonormalize(node)
        if moved * m * m < tolerance:
            break


@linked
def _perimeter(path: Array) -> float:
    side, total = scratch(path.shape[1:], path), 0.0
    for k in range(1, len(path)):
        combine(1.0, path[k], -1.0, path[k - 1], side)
        total += length(side)
    return total


@helper
def _miss(x: Array, u: Array, y: Array, out: Array) -> float:
    geodesic(x, u, out)
    combine(1.0, y, -1.0, out, out)
    return length(out)


@helper
def _derivative(path: Array, u: Array, miss: Array, direction: Array, out: Array) -> None:
    """Of exp(x, .) at u. Only on long paths can it be so small as to need central differences."""
    is_long, probe = len(path) > _DIRECT + 1, empty(u.shape, u)
    h, behind = 1e-5 if is_long else 1e-7, empty(u.shape, u)
    combine(1.0, u, h, direction, probe)
    _miss(path[0], probe, path[-1], out)
    if is_long:
        combine(1.0, u, -h, direction, probe)
        _miss(path[0], probe, path[-1], behind)
        combine(0.5 / h, behind, -0.5 / h, out, out)
    else:
        combine(1.0 / h, miss, -1.0 / h, out, out)


@linked
def _newton_step(path: Array, u: Array, miss: Array, target: float, step: Array) -> None:
    """Solve D exp(x, u) step = miss by generalised conjugate residuals. Projecting a residual back
    along the path gives the next direction."""
    directions, images = empty((_DIRECTIONS,) + u.shape, u), empty((_DIRECTIONS,) + u.shape, u)
    residual = empty(u.shape, u)
    copy(miss, residual)
    fill(step, 0.0)
    for k in range(_DIRECTIONS):
        direction, image = directions[k], images[k]
        heed_interrupts_at(k, path.size)
        copy(residual, direction)
        for node in range(len(path) - 1, -1, -1):
            tangent_part(path[node], direction, True, direction)
        normalize(direction)
        _derivative(path, u, miss, direction, image)
        for j in range(k):
            overlap = dot(images[j], image)
            combine(1.0, image, -overlap, images[j], image)
            combine(1.0, direction, -overlap, directions[j], direction)
        gain = length(image)
        if not gain > 1e-9 * max(length(direction), 1.0):
            break
        scale(1.0 / gain, direction, direction)
        normalize(image)
        along = dot(image, residual)
        combine(1.0, step, along, direction, step)
        combine(1.0, residual, -along, image, residual)
        if length(residual) < target:
            break


@linked
def _shoot(path: Array, u: Array) -> bool:
    """Returns whether it found a geodesic that is about as short as the path. There is no line
    search: near a conjugate point the miss lies in a curved valley, along which one would crawl."""
    x, y, total = path[0], path[-1], _perimeter(path)
    miss, step = empty(x.shape, x), empty(x.shape, x)
    combine(1.0, path[1], -1.0, x, u)
    tangent_part(x, u, True, u)
    scale(total / length(u) if length(u) > 0.0 else 0.0, u, u)
    rounding, before = 2e-15 * math.sqrt(x.shape[1]) * (1.0 + total), np.inf
    for _ in range(60):
        size = _miss(x, u, y, miss)
        if not length(u) <= 1.1 * total + 1e-12:
            break
        if size < rounding or 0.5 * before < size < 30.0 * rounding:
            return True
        _newton_step(path, u, miss, max(size * min(max(size, 1e-4), 0.02), 0.5 * rounding), step)
        combine(1.0, u, min(1.0, 0.3 / length(step)), step, u)
        tangent_part(x, u, True, u)
        before = size
    return False


@linked
def _turn_in_place(path: Array, u: Array) -> bool:
    """If y = x Q, try the geodesic x expm(t logm(Q)). At half turns it meets others so flatly that
    shooting can stall."""
    x, y = path[0], path[-1]
    turn, skew, miss = square_scratch(x), square_scratch(x), scratch(x.shape, x)
    gram(x, y, turn)
    add_product(1.0, y, -1.0, x, turn, miss)
    if not (length(miss) < 1e-13 and log_in_group(turn, skew)):
        return False
    product(x, skew, u)
    return length(u) <= 1.01 * _perimeter(path)


@helper
def _follow(
    x: Array, y: Array, bulge: Array, bound: float, seen: Vector, u: Array
) -> tuple[float, bool]:
    """The length of the way to y that this bulge leads to, and whether u is its geodesic. Polygons
    get finer until it is. The length is infinite for a way that is longer than the bound, or whose
    first perimeter was seen before. The last entry of `seen` takes this one."""
    total = 0.0
    for sides in (12, 24, 64):
        path = empty((sides + 1,) + x.shape, x)
        _draw_polygon(x, y, bulge, path)
        _pull_taut(path, 0.3 / (sides * sides))
        total = _perimeter(path)
        is_known = False
        if sides == 12:
            seen[-1] = total
            for i in range(len(seen) - 1):
                is_known |= abs(total - seen[i]) < _SAME_WAY * total
        if is_known or total > bound:
            return np.inf, False
        if _shoot(path, u) or _turn_in_place(path, u):
            return length(u), True
    return total, False


@linked
def _connect(x: Array, y: Array, u: Array) -> None:
    bulge, other = empty(x.shape, x), empty(x.shape, x)
    fill(bulge, 0.0)
    if _are_within(x, y, _NEAR):
        path = empty((_DIRECT + 1,) + x.shape, x)
        _draw_polygon(x, y, bulge, path)
        if _shoot(path, u) or _turn_in_place(path, u):
            return
    least, shortest_polygon, seen = np.inf, np.inf, empty((_DETOURS + 1,), np.float64)
    for attempt in range(_DETOURS + 1):
        fill_irregular(attempt, other)
        combine(-0.5 * attempt / _DETOURS, bulge, 0.3 if attempt else 0.05, other, bulge)
        total, is_found = _follow(x, y, bulge, least, seen[: attempt + 1], other)
        if not is_found:
            shortest_polygon = min(shortest_polygon, total)
        elif total < (1.0 - 1e-10) * least:
            least = total
            copy(other, u)
            if least <= math.pi or _are_within(x, y, _OPPOSITE):  # pi is the injectivity radius
                break
        if least < np.inf:  # the next bulges away from the middle of the best geodesic
            scale(0.5, u, other)
            geodesic(x, other, bulge)
    if not least < _CHORDS * shortest_polygon:
        fail("the logarithm did not converge: y is near a point where geodesics from x meet", ())


@linked
def _connect_in_span(x: Array, y: Array, u: Array) -> None:
    """The geodesic needs only the 2 p dimensions that x and y span."""
    n, p = x.shape
    basis, small = empty((n, 2 * p), x), empty((3, 2 * p, p), x)
    for i in range(n):
        for j in range(p):
            basis[i, j], basis[i, p + j] = x[i, j], y[i, j]
    orthonormalize(basis)
    gram(basis, x, small[0])
    gram(basis, y, small[1])
    _connect(small[0], small[1], small[2])
    product(basis, small[2], u)


@linked
def shortest_tangent(given_x: Array, given_y: Array, u: Array) -> bool:
    """u = log(x, y). Returns False, with none, if no path joins the points."""
    x, y = scratch(u.shape, u), scratch(u.shape, u)
    copy(given_x, x)
    copy(given_y, y)
    if not largest(x) + largest(y) < np.inf:  # a cost may be given a step that failed
        fill(u, np.nan)
        return True
    mend_frame(x, ("x", "", ""))
    mend_frame(y, ("y", "", ""))
    n, p = x.shape
    if n == p:
        gram(x, y, u)
        joined = log_in_group(u, y)
        product(x, y, u)
        return joined
    if n > 2 * p:
        _connect_in_span(x, y, u)
    else:
        _connect(x, y, u)
    return True
