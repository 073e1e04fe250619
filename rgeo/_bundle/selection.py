"""How users name some variables of a point, and where those lie in the flat point."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.manifold import Manifold, Part
from rgeo._native import layouts
from rgeo._native.layouts import Leaf
from rgeo._native.masks import unmasked


class Choice(NamedTuple):
    """Items of a factor of a point. Without indices it is the factor itself."""

    path: tuple[int, ...]
    indices: np.ndarray | None

    @property
    def factor(self) -> str:
        return "x" + "".join(f"[{step}]" for step in self.path)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def choice_of(given: Any, name: str) -> Choice:
    """From `indices`, `(factor, indices)` or `(factor, None)`."""
    factor, indices = given if isinstance(given, tuple) and len(given) == 2 else ((), given)
    path = factor if isinstance(factor, tuple) else (factor,)
    if not all(map(_is_whole, path)):
        raise TypeError(f"{name} must be indices, or a pair of a factor's number and indices")
    if indices is None:
        return Choice(tuple(map(int, path)), None)
    array = np.asarray(unmasked(indices, name))
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(
            f"the indices of {name} must be a vector of integers, not {array.dtype} of shape "
            f"{array.shape}"
        )
    return Choice(tuple(map(int, path)), array.copy() if array.size else np.zeros(0, np.intp))


def choices_of(given: Any, name: str) -> list[Choice]:
    if not isinstance(given, list):
        raise TypeError(f"{name} must be a list, as in [i, j] or [(0, i), (1, j)]")
    return [choice_of(item, f"{name}[{k}]") for k, item in enumerate(given)]


class Stack(NamedTuple):
    """One array of a point."""

    leaf: Leaf
    start: int
    part: Part

    @property
    def has_items(self) -> bool:
        """Whether it is flat, or has the first axis of a power."""
        return self.part.is_flat or self.leaf not in layouts.leaves(self.part.form)


def stacks_of(manifold: Manifold) -> Any:
    """A list in place of each tuple of the point, and a `Stack` in place of each array."""
    parts = (part for part in manifold._parts for _ in layouts.leaves(part.form))
    start = 0

    def visit(form: Any) -> Any:
        nonlocal start
        if isinstance(form, tuple):
            return list(map(visit, form))
        start += form.doubles
        return Stack(form, start - form.doubles, next(parts))

    return visit(manifold._form)


def listed(tree: Any) -> list[Stack]:
    return [stack for part in tree for stack in listed(part)] if type(tree) is list else [tree]


class Located(NamedTuple):
    form: Any  # of one item
    places: list[np.ndarray]  # for each of its arrays, where each chosen item starts


def locate(manifold: Manifold, choice: Choice, name: str) -> Located:
    tree, form = stacks_of(manifold), manifold._form
    for depth, step in enumerate(choice.path):
        if not (isinstance(form, tuple) and 0 <= step < len(form)):
            within = Choice(choice.path[:depth], None).factor
            has = f"has {len(form)} factors" if isinstance(form, tuple) else "is a single array"
            raise ValueError(f"{name} names {choice.factor}, but {within} {has}")
        tree, form = tree[step], form[step]
    stacks, indices = listed(tree), choice.indices
    is_whole = len(stacks) >= len(list(layouts.leaves(stacks[0].part.form)))
    if indices is None and not is_whole:
        raise ValueError(f"{name} names {choice.factor}, which is only a part of a variable")
    if indices is None:
        return Located(form, [np.array(stack.start) for stack in stacks])
    n = stacks[0].leaf.shape[0]
    if not (is_whole and all(stack.has_items and stack.leaf.shape[0] == n for stack in stacks)):
        raise ValueError(
            f"{name} takes items of {choice.factor}, which is not a stack of variables. Make it "
            "with product.power, or name a factor, as in (0, indices), or take it whole, as in "
            "(0, None)"
        )
    if indices.size and not 0 <= indices.min() <= indices.max() < n:
        row = np.argmax((indices < 0) | (indices >= n))
        raise ValueError(
            f"{name} has the index {indices.flat[row]} in row {row}, but {choice.factor} has "
            f"items 0 to {n - 1}"
        )
    item = layouts.mapped(lambda leaf: Leaf(leaf.shape[1:] or (1,), leaf.dtype), form)
    indices = indices.astype(np.intp, copy=False)
    return Located(item, [stack.start + stack.leaf.doubles // n * indices for stack in stacks])


def _stack_at(manifold: Manifold, position: int) -> tuple[str, Stack, Any]:
    """The subscripts that lead to the array with this position, that array, and the indices."""
    tree, path = stacks_of(manifold), ""
    while type(tree) is list:
        k = max(k for k, part in enumerate(tree) if listed(part)[0].start <= position)
        tree, path = tree[k], f"{path}[{k}]"
    entry = (position - tree.start) * 8 // tree.leaf.dtype.itemsize
    return path, tree, np.unravel_index(entry, tree.leaf.shape)


def item_at(manifold: Manifold, position: int) -> str:
    """The subscripts of the variable that has this position."""
    path, stack, indices = _stack_at(manifold, position)
    return f"{path}[{indices[0]}]" if stack.has_items else path


def entry_at(manifold: Manifold, position: int) -> str:
    """Those of the number itself."""
    path, _, indices = _stack_at(manifold, position)
    return f"{path}[{', '.join(map(str, indices))}]"
