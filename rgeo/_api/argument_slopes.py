"""How a cost's slope along a tangent changes with the numbers in its arguments."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rgeo import euclidean, product
from rgeo._autodiff.task import Function, Occasion, mapped_within
from rgeo._bundle.manifold_methods import flat_copy
from rgeo._native.layouts import leaves, unflattened
from rgeo._numerics.annotations import EPS, Array, Point, Vector
from rgeo._numerics.cleaning import cleaned
from rgeo._problem.problem import Problem, bound, is_bridged
from rgeo._uncertainty.expansion import Expansion, open_expansion
from rgeo._uncertainty.parabolas import FIRST_STEP, fit_parabola

_MOST_DIFFERENCES = 20_000  # numbers in args, each of which takes some tens of evaluations
_DRAWS, _SLIGHT = 4, 1e-11  # a change of args that alters all rounding, and shows no curvature


def _numbers_in(leaf: Any) -> Array | None:
    """Integers may be indices, so they have no derivative."""
    if not isinstance(leaf, float | complex | list | np.ndarray | np.inexact):
        return None
    array = cleaned(leaf if isinstance(leaf, list) else np.asarray(leaf))
    has_numbers = isinstance(array, np.ndarray) and array.dtype.kind in "fc" and array.size
    return array if has_numbers else None


def _as_users(function: Function, model: Any) -> Function:
    """The tracer follows a function only if it is not a library's."""
    function.__module__ = getattr(getattr(model, "py_func", model), "__module__", "__main__")
    return function


def _filler(model: Any) -> Function:
    def filled(places: Any, arrays: Any) -> Any:
        """Arguments, from `Arguments.places`."""
        if isinstance(places, list):
            index, is_single, other = places
            return other if index < 0 else arrays[index][0] if is_single else arrays[index]
        if isinstance(places, dict):
            return {key: filled(part, arrays) for key, part in places.items()}
        return getattr(places, "_make", tuple)([filled(part, arrays) for part in places])

    return _as_users(filled, model)


def _cost_of(given: dict[str, Any]) -> Function:
    """In operations that the arrays of any library have."""
    if "cost" in given:
        return given["cost"]
    if "cost_and_egrad" in given:
        both = given["cost_and_egrad"]
        return _as_users(lambda x, *args: both(x, *args)[0], both)
    residual = given["residual"]

    def cost(x: Point, *args: Any) -> Any:
        r = residual(x, *args)
        r = np.array(r) if isinstance(r, tuple | list) else r
        return 0.5 * (r * r.conj()).real.sum()

    return _as_users(cost, residual)


def _rounding(function: Callable[[Point], float], arrays: list[Array]) -> float:
    """By second differences, since more may cancel within a cost than its value shows."""
    rng, found = np.random.default_rng(0), 0.0
    for _ in range(_DRAWS):
        steps = [_SLIGHT * rng.standard_normal(a.shape) * a for a in arrays]
        points = (tuple(a + t * step for a, step in zip(arrays, steps)) for t in (-1.0, 0.0, 1.0))
        behind, here, ahead = map(function, points)
        found = max(found, abs(ahead - 2.0 * here + behind))  # which passes NaN by
    return found


class Arguments:
    """To the problem `whole`, they are variables beside x. It is None if that cannot be derived."""

    def __init__(self, problem: Problem, x: Point) -> None:
        self.problem, self.arrays = problem, list[Array]()
        self.places = places = mapped_within(self._place, problem.args)
        self.cost = cost = _cost_of(problem._given)
        self.filled = filled = _filler(cost)
        self.spaces = [euclidean.manifold(a.shape, dtype=a.dtype) for a in self.arrays]
        self.whole: Problem | None = None
        if self.arrays and problem._autodiff != "differences":
            manifold = product.manifold((problem.manifold, *self.spaces))
            given = {"cost": _as_users(lambda z: cost(z[0], *filled(places, z[1:])), cost)}
            whole = bound(manifold, given, (), problem._autodiff, Occasion())
            flat = flat_copy((x, *self.arrays), manifold)
            if whole._derivation and whole._derive().prepare(flat.ctypes.data, False):
                self.whole = whole

    def _place(self, leaf: Any) -> list[Any]:
        """Its array's number, and whether it is one number; or -1, and the thing itself."""
        array = _numbers_in(leaf)
        if array is None:
            return [-1, False, leaf]
        self.arrays.append(np.atleast_1d(array))
        return [len(self.arrays) - 1, np.ndim(leaf) == 0, None]

    def exact_problem(self) -> Problem:
        """The same problem, with a derived Hessian if it lacks one and that is possible."""
        problem = self.problem
        if self.whole is None or problem._roles & {"ehess", "hess"}:
            return problem
        return bound(
            problem.manifold, {"cost": self.cost}, problem.args, problem._autodiff, Occasion()
        )

    def shaped(self, arrays: Iterable[Array]) -> tuple[Any, ...]:
        """Like args, with None for all that is not among its numbers."""
        return self.filled(mapped_within(lambda p: [*p[:2], None], self.places), list(arrays))

    def slopes(self, near: Expansion, w: Vector) -> list[Array]:
        """The gradient of the cost's slope along w, for each array."""
        form, zeros = self.problem.manifold._form, list(map(np.zeros_like, self.arrays))
        if not (self.arrays and w.any()):
            return zeros
        x, tangent = unflattened(near.x, form), unflattened(near.tangent(w), form)
        if self.whole is not None:
            return list(self.whole.hessian((x, *self.arrays), (tangent, *zeros))[1:])
        return self._by_differences(*self._slope_along(near, w, x, tangent))

    def _slope_along(
        self, near: Expansion, w: Vector, x: Point, tangent: Point
    ) -> tuple[Callable[[Problem], float], float]:
        """Also returns the size of the numbers that cancel in it."""
        manifold = self.problem.manifold
        t, curvature, _ = fit_parabola(near, w, FIRST_STEP * (near.size or 1.0) / np.linalg.norm(w))
        if near.has_slopes and not self.problem._derivation:
            size = math.sqrt(abs(near.cost * curvature))
            return lambda problem: manifold.inner(x, problem.gradient(x), tangent), size
        ahead, behind = (manifold.retract(x, manifold.scale(side, tangent)) for side in (t, -t))
        size = abs(near.cost) / t
        return lambda problem: (problem.cost(ahead) - problem.cost(behind)) / (2.0 * t), size

    def _by_differences(self, slope: Callable[[Problem], float], size: float) -> list[Array]:
        """A second row of that size tells the differences how much rounding to expect."""
        problem, space = self.problem, product.manifold(self.spaces)
        if space.dim > _MOST_DIFFERENCES:
            raise ValueError(
                f"args has {space.dim} numbers, and differences serve up to {_MOST_DIFFERENCES}; "
                "write the cost so that it can be traced, or close over the data that stay"
            )
        autodiff = problem._autodiff if is_bridged(problem._autodiff) else "differences"

        def slope_at(arrays: Point) -> float:
            args = self.filled(self.places, arrays)
            return slope(bound(problem.manifold, problem._given, args, autodiff, Occasion()))

        size = max(size, _rounding(slope_at, self.arrays) / EPS)
        given = {"residual": lambda arrays: np.array([slope_at(arrays), size])}
        of_args = bound(space, given, (), "differences", Occasion())
        with open_expansion(of_args, tuple(self.arrays)) as near:
            return list(leaves(unflattened(near.jacobian().matrix[0].copy(), space._form)))
