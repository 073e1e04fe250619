"""Which coordinates belong to which variables, and the coordinates that people quote."""

import itertools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.selection import Choice, Located, choices_of, item_at, listed, locate, stacks_of
from rgeo._native.layouts import leaves, rebuilt
from rgeo._numerics.annotations import Array, Vector


class Coordinates:
    """Those of a manifold's orthonormal basis; or, if `quoted`, radians and twists."""

    def __init__(self, manifold: Manifold, x: Vector, quoted: bool) -> None:
        self.manifold, self.dim = manifold, manifold.dim
        self._maps: list[tuple[slice, Array]] = []  # from an item's coordinates to the manifold's
        positions, within, units, start, first = [], [], [], 0, 0
        for part in manifold._parts:
            sizes, count = [leaf.doubles for leaf in leaves(part.form)], part.count * part.dim
            item, axis = np.divmod(np.arange(count), 1 if part.is_flat else part.dim or 1)
            positions.append(start + item * (1 if part.is_flat else sizes[0]))
            within.append(axis)
            turns = part.turns
            split = 2 if quoted and (turns, part.dim) == (1, 3) else turns
            units.append(first + np.arange(count) - axis + split * (axis >= split))
            if quoted and turns:
                points = x[start : start + part.count * sizes[0]].reshape(-1, *part.form.shape)
                self._maps.append((slice(first, first + count), _twists(points, turns, part.dim)))
            start, first = start + part.count * sum(sizes), first + count
        self.positions = np.concatenate(positions)  # of each one's item; a flat one is its own
        self.within = np.concatenate(within)  # its place among that item's
        self._units = np.concatenate(units)  # the first of those with which it shares its unit

    def to_manifold(self, c: Array) -> Array:
        """Along the last axis."""
        return self._mapped("nij,...nj->...ni", c, 1)

    def pull_back(self, slopes: Array, power: int = 1) -> Array:
        """The transpose of that. With the power 2 it is for the squares of independent errors."""
        return self._mapped("nji,...nj->...ni", slopes, power)

    def _mapped(self, formula: str, given: Array, power: int) -> Array:
        out = given.copy() if self._maps else given
        for span, maps in self._maps:
            items = given[..., span].reshape(*given.shape[:-1], *maps.shape[:2])
            out[..., span] = np.einsum(formula, maps**power, items).reshape(out[..., span].shape)
        return out

    def shared(self, sizes: Vector) -> Vector:
        """The largest among the axes of a curved item. Which of them is which is chance, so one
        that has only rounding must not pass for one in a small unit."""
        largest = np.zeros(self.dim)
        np.maximum.at(largest, self._units, sizes)
        return largest[self._units]

    def _of_items(self, located: Located) -> Array:
        """A row for each."""
        found = []
        for leaf, places in zip(leaves(located.form), map(np.ravel, located.places), strict=True):
            firsts = np.searchsorted(self.positions, places)
            ends = np.searchsorted(self.positions, places[:1] + leaf.doubles)
            found.append(firsts[:, None] + np.arange((ends - firsts[:1]).sum()))
        return np.hstack(found)

    def chosen(self, variables: Any) -> Array:
        if variables is None:
            return np.arange(self.dim)
        choices = enumerate(choices_of(variables, "variables"))
        found = (self._of_items(locate(self.manifold, c, f"variables[{k}]")) for k, c in choices)
        return np.concatenate([np.zeros(0, np.intp), *map(np.ravel, found)])

    def stacks(self) -> Any:
        """The coordinates of each stack's items, nested as the factors of a product are."""

        def visit(tree: Any, form: Any, path: tuple[int, ...]) -> Any:
            first = listed(tree)[0]
            if len(path) < first.part.depth:
                parts = zip(tree, form, itertools.count())
                return rebuilt(form, [visit(branch, own, (*path, k)) for branch, own, k in parts])
            indices = np.arange(first.leaf.shape[0]) if first.has_items else None
            found = self._of_items(locate(self.manifold, Choice(path, indices), "x"))
            return found if first.has_items else found[0]

        return visit(stacks_of(self.manifold), self.manifold._form, ())

    def variables_of(self, marks: Array) -> list[str]:
        """The names of those that have a marked coordinate."""
        names = (f"x{item_at(self.manifold, at)}" for at in np.unique(self.positions[marks]))
        return list(dict.fromkeys(names))


def _twists(points: Array, turns: int, dim: int) -> Array:
    """A radian has the length sqrt(2), and a pose's velocity is turned into its own axes."""
    maps = np.zeros((len(points), dim, dim))
    maps[:, :turns, :turns] = math.sqrt(2.0) * np.eye(turns)
    maps[:, turns:, turns:] = points[:, : dim - turns, : dim - turns]
    return maps[:, :, [1, 2, 0]] if (turns, dim) == (1, 3) else maps
