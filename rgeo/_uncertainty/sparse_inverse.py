"""The inverse of J'J for a sparse Jacobian, by a factor that is kept.

J'J has half of the digits of J. Where that is too few, as along a long chain, under a loose prior
or with free directions, it is formed and factorised in twice the precision.
"""

import functools
import threading
import weakref
from typing import Any, NoReturn

import numpy as np

from rgeo._cholesky.inversion import Wanted
from rgeo._cholesky.long_panels import PROBES
from rgeo._native.layouts import doubles_at
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.resources import bytes_of_memory
from rgeo._uncertainty import kept_factor
from rgeo._uncertainty.dense_inverse import moved_by, require_room
from rgeo._uncertainty.expansion import Jacobian

_ERROR = 1e-8  # of a variance, up to which plain numbers serve
_SOFT = 1e-9  # a curvature beside its columns', below which the inversion too needs more digits
_LARGEST_ITEM = 100  # coordinates that are worth joining in the factor
_NOTHING = np.zeros(0)


def _terms_of(jacobian: Jacobian, stacks: list[Array]) -> tuple[Array, Array, Array]:
    """Their first rows and their columns. Items follow, so that the inverse has their blocks."""
    matrix, heads = jacobian
    firsts, widths = matrix.indptr[heads[:-1]], np.diff(matrix.indptr)[heads[:-1]]
    starts = np.cumsum(widths) - widths
    own = matrix.indices[np.repeat(firsts - starts, widths) + np.arange(widths.sum())]
    widths = np.concatenate([[0], widths, *(np.full(*stack.shape) for stack in stacks)])
    heads = np.pad(heads, (0, len(widths) - len(heads)), "edge")
    columns = np.concatenate([own, *map(np.ravel, stacks)], dtype=np.intp)
    return heads, np.cumsum(widths, dtype=np.intp), columns


class SparseInverse:
    """Coordinates that are free, given those before them, are held. `stacks` has the items whose
    blocks will be asked for."""

    def __init__(
        self, jacobian: Jacobian, norms: Vector, noises: Vector, is_held: Array, stacks: list[Array]
    ) -> None:
        self._norms, self._lock, self._lows = norms, threading.RLock(), _NOTHING
        self._stacks = [stack for stack in stacks if 1 < stack.shape[1] <= _LARGEST_ITEM]
        self._plan(jacobian, is_held)
        self._random = np.random.default_rng(0)
        values = norms[jacobian.matrix.indices]
        np.divide(jacobian.matrix.data, values, out=values)
        self._factorize(values, _NOTHING)
        self._open_turns = np.zeros(0, np.intp)
        if not (
            kept_factor.least_pivot_at(self._address) > _SOFT and self._suits(jacobian, noises)
        ):
            self._factorize_long(values, noises)
        self.rank = len(self._places) - len(self._open_turns)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a sparse factor cannot be copied or pickled; keep the arrays that it gives"
        )

    def _plan(self, jacobian: Jacobian, is_held: Array) -> None:
        home, room = kept_factor.open_home(), bytes_of_memory() / 8 / 8
        weakref.finalize(self, kept_factor.close_home, home)
        terms = _terms_of(jacobian, self._stacks)
        self._address = kept_factor.plan(home, *terms, is_held.astype(np.intp), room)
        if not self._address:
            raise ValueError(
                "the factor of J'J would not fit in memory; one residual that depends on very many "
                "variables can bring that about"
            )
        slots, table = np.empty(len(is_held), np.intp), np.empty((3, (~is_held).sum()), np.intp)
        self._nodes, *values = kept_factor.describe(self._address, slots, table)
        self._values, self._places, self._diagonal = doubles_at(*values), table[1], table[2]
        self._turns = np.append(table[0], -1)[slots]
        self._by_slot = np.argsort(slots)[is_held.sum() :]
        self._by_turn = np.argsort(self._turns)[is_held.sum() :]

    def _factorize(self, values: Vector, probes: Vector) -> None:
        node = kept_factor.begin_factor(self._address, values, self._lows, probes)
        while node < self._nodes:
            node = kept_factor.continue_factor(self._address, node)

    def _softest(self) -> tuple[Vector, Vector]:
        """By inverse iteration: slopes of length 1 in the columns' units, and their solution."""
        step = self._random.standard_normal(len(self._norms)) / self._norms
        for _ in range(3):
            slopes = step * self._norms**2 / np.linalg.norm(step * self._norms)
            step = self.solve(slopes)
        return slopes, step

    def _suits(self, jacobian: Jacobian, noises: Vector) -> bool:
        """Whether J itself bears out the factor where that is least sure."""
        slopes, step = self._softest()
        curvature = np.sum((jacobian.matrix @ step) ** 2)
        is_clear = curvature > 1e2 * np.sum((noises * step) ** 2)
        return is_clear and abs(curvature - slopes @ step) < _ERROR * curvature

    def _factorize_long(self, values: Vector, noises: Vector) -> None:
        self._lows, relative = np.zeros(len(self._values)), (noises / self._norms)[self._by_turn]
        probes = self._random.standard_normal((len(relative), PROBES)) * relative[:, None]
        self._factorize(values, probes.ravel())
        self._open_turns = np.flatnonzero(self._values[self._diagonal] == 0.0)
        self._open_noises = np.sqrt((probes[self._open_turns] ** 2).mean(axis=1))
        if len(self._open_turns) == len(relative) or np.dot(*self._softest()) < 1.0 / _SOFT:
            self._lows = _NOTHING

    def solve(self, slopes: Vector) -> Vector:
        given, step = (slopes / self._norms)[self._by_slot], np.zeros(len(slopes))
        with self._lock:
            kept_factor.solve_into(self._address, given, found := np.empty(len(given)))
        step[self._by_slot] = found
        return step / self._norms

    def _combine_free(self, weights: Vector) -> Vector:
        """With a 1 on the diagonal in place of a held column's 0, a solve finds its direction."""
        slopes, held = np.zeros(len(self._norms)), self._diagonal[self._open_turns]
        slopes[self._by_turn[self._open_turns]] = weights / self._open_noises
        with self._lock:
            try:
                self._values[held] = 1.0
                return self.solve(slopes * self._norms)
            finally:
                self._values[held] = 0.0

    def free(self) -> Matrix:
        count, dim = len(self._open_turns), len(self._norms)
        require_room(4.0 * count * dim, f"there are {count} free directions")
        found = [self._combine_free(np.eye(1, count, k)[0]) for k in range(count)]
        return np.reshape(found, (count, dim))

    @functools.cached_property
    def is_open(self) -> Array:
        """Random sums of the free directions move all that any of them does."""
        if not len(self._open_turns):
            return np.zeros(len(self._norms), bool)
        weights = self._random.standard_normal((PROBES, len(self._open_turns)))
        sums = np.array(list(map(self._combine_free, weights)))
        return moved_by(sums, self._norms, self.variances())

    def _wanted(self) -> Wanted:
        dim, listing, out = len(self._norms), 0, 0
        items, listed = np.zeros((dim, 4), np.intp), [np.zeros(0, np.intp)]
        for stack in self._stacks:
            size = stack.shape[1]
            item, own = np.arange(len(stack))[:, None], np.arange(size)
            notes = listing + item * size, size, own, out + item * size * size
            items[stack] = np.stack(np.broadcast_arrays(*notes), axis=-1)
            listed.append(self._turns[stack].ravel())
            listing, out = listing + stack.size, out + stack.size * size
        room = np.zeros(len(self._places)), np.zeros(out)
        return Wanted(self._places, np.concatenate(listed), items[self._by_turn], *room)

    @functools.cached_property
    def _selected(self) -> list[Array]:
        """The diagonal, and the blocks of each stack."""
        wanted, plan, done = self._wanted(), np.empty((2, self._nodes), np.intp), 0
        with self._lock:
            z = np.zeros(kept_factor.begin_inverse(self._address, len(self._lows) > 0, *plan))
            while done < self._nodes:
                done = kept_factor.continue_inverse(self._address, done, *plan, z, wanted)
        found, rest = (
            [np.append(wanted.variances, 0.0)[self._turns] / self._norms**2],
            wanted.blocks,
        )
        for stack in self._stacks:
            blocks, rest = np.split(rest, [stack.size * stack.shape[1]])
            found.append(blocks := blocks.reshape(*stack.shape, -1))
            blocks /= self._norms[stack][:, None] * self._norms[stack][:, :, None]
        return found

    def variances(self) -> Vector:
        return self._selected[0]

    def joint(self, chosen: Array) -> Matrix:
        require_room(3.0 * len(chosen) ** 2, "choose fewer variables, or take blocks()")
        out = np.empty((len(chosen), len(chosen)))
        for row, k in zip(out, chosen, strict=True):
            row[:] = self.solve(np.eye(1, len(self._norms), k)[0])[chosen]
        return 0.5 * (out + out.T)

    def blocks(self, items: Array) -> Any:
        if items.shape[1] == 1:
            return self.variances()[items][:, None]
        for k, stack in enumerate(self._stacks, 1):
            if np.array_equal(stack, items):
                return self._selected[k]
        return np.array(list(map(self.joint, items)))
