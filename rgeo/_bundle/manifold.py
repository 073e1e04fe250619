"""The bundle of kernels that stands for a manifold."""

import contextvars
import ctypes
import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rgeo._bundle import manifold_methods
from rgeo._bundle.ambient_forms import as_ambient
from rgeo._bundle.forms import as_arrays, as_numbers, form_of
from rgeo._bundle.hints import missing_attribute
from rgeo._bundle.kernel_table import ROLES, built_in_table, same, table_of
from rgeo._bundle.options import Kernel, field, size
from rgeo._bundle.space import Space
from rgeo._native import handles, layouts
from rgeo._native.jit import public
from rgeo._native.layouts import Factors, Layout, Placement
from rgeo._native.memory import in_ctypes
from rgeo._native.mistakes import generator
from rgeo._native.owned import owned_type
from rgeo._native.twins import manifold_twin
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.sparse import for_compiled_code
from rgeo._numerics.vectors import copy

_Constructor = TypeVar("_Constructor", bound=Callable[..., "Manifold"])

_in_constructor = contextvars.ContextVar("in_constructor", default=False)


@public
def _second(x: Array, u: Array, out: Array) -> None:
    copy(u, out)


@public
def _add(x: Array, u: Array) -> Array:
    return x + u


@dataclass(frozen=True)
class Part:
    """`count` items of one basic manifold."""

    name: str
    requirement: str
    kernels: tuple[tuple[str, Kernel], ...]
    data: tuple[Any, ...]
    form: Any
    dim: int
    built_in: bool  # a user may have given rgeo's kernels shapes that they must check
    count: int = 1
    depth: int = 0  # the products around it, outside all powers: the subscripts of its stack in x
    curves: Kernel | None = None  # see `traits.along_curves`
    is_flat: bool = False  # whether each of its numbers is free
    is_cone: bool = False  # see `traits.cone`
    frames: tuple[int, int] = (0, 0)  # see `traits.made_of_frames`
    turns: int = 0  # see `traits.turning`
    factorize: Kernel | None = None  # see `traits.factored`

    @property
    def is_plain(self) -> bool:
        """Whether it holds none of a user's functions or data."""
        return self.built_in and not self.data

    @property
    def anatomy(self) -> list[int]:
        sizes = [leaf.doubles for leaf in layouts.leaves(self.form)]
        return [self.is_flat, len(sizes), *sizes]


def _bind(part: Part, placement: Placement) -> handles.Binding:
    entries = (built_in_table if part.built_in else table_of)(
        part.kernels, len(part.data), isinstance(part.form, Factors), part.built_in
    )
    native = for_compiled_code(part.data)
    return handles.Binding(entries, dict(part.kernels), part.data, native, placement)


def _words(values: list[int]) -> Any:
    return (ctypes.c_ssize_t * len(values))(*values)


class Manifold:
    """A manifold, as the functions that solvers need of it.

    Each module's `manifold(...)` returns one. To define your own, give jitted functions with the
    signatures below. Each also gets `*data` last, and may take `out` after that to work in place.

    Parameters
    ----------
    shape : the shape of a point, or a tuple of shapes if a point is a tuple of arrays.
    dim : the dimension, over the reals.
    project : `(x, u)`, the tangent at x nearest to u.
    retract : `(x, u)`, a point near x + u. A zero step must mend the rounding in x.
    inner : `(x, u, v)`, the metric. Default: the Euclidean one.
    transport : `(x, y, u)`, the tangent u at x moved to y. Default: projection at y.
    transport_along : `(x, eta, u)`, u moved to `retract(x, eta)`. Default: `transport`.
    riemannian_gradient : `(x, egrad)`. Default, for the Euclidean metric: `project`.
    riemannian_hessian : `(x, egrad, ehess, u)`. Without it a problem cannot use `ehess`.
    hessian_terms : `(x, egrad)`, a point-shaped array that is computed once at each point and
        handed to `riemannian_hessian` in place of `egrad`.
    contains : `(x)`, whether x meets conditions that a zero step would not reveal.
    to_coordinates, from_coordinates : `(x, u)` and `(x, c)`, between a tangent and its `dim`
        coordinates in an orthonormal basis that varies smoothly with x.
    exp, log, dist : `(x, u)`, `(x, y)` and `(x, y)`.
    nearest : `(x)`, the point nearest to any array. Default: `retract(x, 0)`.
    random_point : any function of a `numpy.random.Generator` alone, for `x0=None`.
    typical_distance : between two points; it sets the first step. Default: sqrt(dim).
    data : arrays or numbers that define the geometry.
    dtype : `np.float64` or `np.complex128`.
    name, requirement : for the message "x0 is not on the manifold {name}: it must
        {requirement}".
    """

    dim: int
    typical_distance: float

    def __init__(
        self,
        shape: Any,
        dim: int,
        *,
        project: Kernel,
        retract: Kernel,
        inner: Kernel | None = None,
        transport: Kernel | None = None,
        transport_along: Kernel | None = None,
        riemannian_gradient: Kernel | None = None,
        riemannian_hessian: Kernel | None = None,
        hessian_terms: Kernel | None = None,
        contains: Kernel | None = None,
        to_coordinates: Kernel | None = None,
        from_coordinates: Kernel | None = None,
        exp: Kernel | None = None,
        log: Kernel | None = None,
        dist: Kernel | None = None,
        nearest: Kernel | None = None,
        random_point: Callable[[np.random.Generator], Point] | None = None,
        typical_distance: float | None = None,
        data: tuple[Any, ...] = (),
        dtype: Any = np.float64,
        name: str = "custom",
        requirement: str = "stay where it is under a zero step of retract",
    ) -> None:
        given = locals()
        needed = ("project", "retract")
        kernels = tuple((k, given[k]) for k in ROLES if given[k] is not None or k in needed)
        form, dim = form_of(shape, field(dtype)), size("dim", dim, 0)
        if dim > sum(leaf.doubles for leaf in layouts.leaves(form)):
            raise ValueError(f"dim = {dim} exceeds the numbers in a point of shape {shape}")
        if not isinstance(data, tuple):
            raise TypeError(f"data must be a tuple, not {type(data).__name__}")
        if (to_coordinates is None) != (from_coordinates is None):
            raise ValueError("to_coordinates and from_coordinates come together or not at all")
        if typical_distance is None:
            typical_distance = math.sqrt(max(dim, 1))
        if not 0.0 < typical_distance < math.inf:
            raise ValueError(f"typical_distance must be positive, not {typical_distance}")
        part = Part(name, requirement, kernels, data, form, dim, _in_constructor.get())
        self.__setstate__((name, (part,), form, float(typical_distance), random_point))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._name, self._parts, self._form, self.typical_distance, self._random_point

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._name, self._parts, self._form, self.typical_distance, self._random_point = state
        self._layout, self._bindings, self.dim, start = Layout(self._form), [], 0, 0
        self._singles = []
        for part in self._parts:
            layout = Layout(part.form, part.count, start)
            binding = _bind(part, Placement(layout, part.count, part.dim, self.dim))
            self._bindings.append(binding)
            if start or part.count > 1:
                binding = _bind(part, Placement(Layout(part.form), 1, part.dim))
            self._singles.append(binding)
            start, self.dim = layout.end, self.dim + part.count * part.dim
        tables = [binding.table.entries for binding in self._bindings]
        self._offered = frozenset(name for name, *kept in zip(ROLES, *tables) if all(kept))
        self._lists = {
            "blocks": _words([ctypes.addressof(binding.record) for binding in self._bindings]),
            "singles": _words([ctypes.addressof(binding.record) for binding in self._singles]),
            "anatomy": _words([word for part in self._parts for word in part.anatomy]),
            "frames": _words([word for part in self._parts for word in part.frames]),
        }
        self._record = in_ctypes(Space)(
            owner=id(self),
            layout=self._layout.address,
            **{name: ctypes.addressof(words) for name, words in self._lists.items()},
            block_count=len(self._parts),
            items=sum(part.count for part in self._parts),
            size=start,
            dim=self.dim,
            typical_distance=self.typical_distance,
            euclidean_metric=not any("inner" in dict(part.kernels) for part in self._parts),
            is_cone=all(part.is_cone or part.is_flat for part in self._parts),
            tests_membership=any("contains" in dict(part.kernels) for part in self._parts),
            is_factored=any(isinstance(part.form, Factors) for part in self._parts),
            preconditions=any("precondition" in dict(part.kernels) for part in self._parts),
            path_matters=any(
                dict(part.kernels).keys() >= {"transport", "transport_along"}
                for part in self._parts
            ),
        )
        self._address = ctypes.addressof(self._record)
        self._numba_type_ = owned_type(Space.numba_type, self._layout.point_type)

    def __getattr__(self, name: str) -> Any:
        raise missing_attribute(self, name)

    def __repr__(self) -> str:
        return f"<Manifold {self._name}, of dimension {self.dim}>"

    @property
    def shape(self) -> Any:
        """The shape of a point, or the tuple of its parts' shapes."""
        return layouts.mapped(lambda leaf: leaf.shape, self._form)

    def _offers(self, kernel: str) -> bool:
        return kernel in self._offered

    def _may_be_parallel(self) -> bool:
        """Whether a kernel may start Numba's threads. rgeo's own do only through an operator."""
        pairs = zip(self._parts, self._bindings, strict=True)
        tables = [binding.table for part, binding in pairs if not part.built_in]
        data = (datum for part in self._parts for datum in part.data)
        tables += [datum._binding.table for datum in data if hasattr(datum, "_binding")]
        return any(table.may_be_parallel() for table in tables)

    def _run(self, kernel: str, **arrays: Point) -> Any:
        if kernel in ROLES and not self._offers(kernel):
            raise TypeError(f"the manifold {self._name} has no {kernel}")
        clean = [
            (as_ambient if name in ("egrad", "ehess") else as_arrays)(value, self._form, name)
            for name, value in arrays.items()
        ]
        return getattr(manifold_methods, kernel)(*clean, self)

    def inner(self, x: Point, u: Point, v: Point) -> float:
        """The inner product of the tangents u and v at x."""
        return self._run("inner", x=x, u=u, v=v)

    def norm(self, x: Point, u: Point) -> float:
        """The length of the tangent u at x."""
        return self._run("norm", x=x, u=u)

    def add(self, u: Point, v: Point) -> Point:
        """The sum of two tangents at one point, which may be tuples."""
        return self._run("add", u=u, v=v)

    def scale(self, factor: float, u: Point) -> Point:
        """A real multiple of a tangent, which may be a tuple."""
        return manifold_methods.scale(factor, as_arrays(u, self._form, "u"), self)

    def project(self, x: Point, u: Point) -> Point:
        """The tangent at x that is nearest to u."""
        return self._run("project", x=x, u=u)

    def retract(self, x: Point, u: Point) -> Point:
        """The point that the retraction reaches from x along u."""
        return self._run("retract", x=x, u=u)

    def transport(self, x: Point, y: Point, u: Point) -> Point:
        """The tangent u at x, moved to y."""
        return self._run("transport", x=x, y=y, u=u)

    def riemannian_gradient(self, x: Point, egrad: Point) -> Point:
        """The Riemannian gradient at x, from the Euclidean one."""
        return self._run("riemannian_gradient", x=x, egrad=egrad)

    def riemannian_hessian(self, x: Point, egrad: Point, ehess: Point, u: Point) -> Point:
        """The Riemannian Hessian applied to u, from the Euclidean gradient and Hessian product."""
        return self._run("riemannian_hessian", x=x, egrad=egrad, ehess=ehess, u=u)

    def exp(self, x: Point, u: Point) -> Point:
        """The end of the geodesic from x along u."""
        return self._run("exp", x=x, u=u)

    def log(self, x: Point, y: Point) -> Point:
        """A shortest tangent at x whose exponential is y."""
        return self._run("log", x=x, y=y)

    def dist(self, x: Point, y: Point) -> float:
        """The geodesic distance."""
        return self._run("dist", x=x, y=y)

    def nearest(self, x: Any) -> Point:
        """The point nearest to any array of a point's shape. A manifold of low rank also takes the
        whole matrix or tensor."""
        (part, *others) = self._parts
        if part.factorize and not others and part.form == self._form and not isinstance(x, tuple):
            x = part.factorize(as_numbers(x, "x"))
        return self._run("nearest", x=x)

    def random_point(self, rng: Any) -> Point:
        """A point drawn at random. `rng` is a `numpy.random.Generator` or a seed."""
        if self._random_point is None:
            raise ValueError(
                f"the manifold {self._name} has no random_point, so it needs a given start x0"
            )
        return self._random_point(generator(rng))

    def random_tangent(self, rng: Any, x: Point) -> Point:
        """A tangent of length 1 at x. `rng` is a `numpy.random.Generator` or a seed."""
        return manifold_methods.random_tangent(rng, as_arrays(x, self._form, "x"), self)

    def _gap(self, x: Point) -> float:
        """How far x is off the manifold, beside its size."""
        if not manifold_methods.contains(x, self):
            return math.inf
        mended = self.retract(x, layouts.mapped(np.zeros_like, x))
        pairs = zip(layouts.leaves(mended), layouts.leaves(x), strict=True)
        gap = np.max([np.abs(a - b).max() / max(np.abs(b).max(), 1.0) for a, b in pairs])
        return math.inf if np.isnan(gap) else float(gap)

    def _describe_fault(self, address: int, name: str) -> str:
        """Say which item of the flat point at `address` is furthest off its manifold, and how."""
        faults = []
        for index, (part, binding) in enumerate(zip(self._parts, self._bindings, strict=True)):
            single = assemble(part.name, [replace(part, count=1)], part.form, 1.0, None)
            for item in range(part.count):
                gap = single._gap(layouts.copied(binding.placement.layout.view(address, item)))
                place = [f"item {item}"] * (part.count > 1)
                place += [f"factor {index}"] * (len(self._parts) > 1)
                faults.append((gap, " of ".join([*place, name]), part))
        gap, subject, part = max(faults, key=operator.itemgetter(0))
        amount = f", and is off by {gap:.2g}" if gap < math.inf else ""
        hint = f"; manifold.nearest({name}) would move it there" * ("nearest" in dict(part.kernels))
        fault = f"it must {part.requirement}{amount}{hint}"
        return f"{subject} is not on the manifold {part.name}: {fault}"


def assemble(
    name: str, parts: Sequence[Part], form: Any, typical_distance: float, random_point: Any
) -> Manifold:
    """The manifold whose flat points are those of the parts, one after the other."""
    manifold = Manifold.__new__(Manifold)
    manifold.__setstate__((name, tuple(parts), form, typical_distance, random_point))
    return manifold


def require_manifold(value: Any, name: str = "manifold") -> Manifold:
    if not isinstance(value, Manifold):
        given = "Pymanopt's" if type(value).__module__.startswith("pymanopt") else repr(value)
        raise TypeError(f"{name} must be a Manifold, such as sphere.manifold(n), not {given}")
    return value


def _example(point_type: Any) -> Manifold:
    form = layouts.example_form(point_type)
    part = Part("example", "", (("project", same), ("retract", same)), (), form, 1, False)
    return assemble("example", [part], form, 1.0, None)


def _may_be_remembered(value: Any) -> bool:
    """Arrays can change, (2.0,) would be taken for (2,), and a user's data must not linger."""
    if type(value) is Manifold:
        return all(part.is_plain for part in value._parts)
    return type(value) in (int, str, type)


def constructor(function: _Constructor) -> _Constructor:
    """Marks a module's `manifold`: it then also runs in jitted code, and remembers its answers."""
    remembered = functools.lru_cache(256, typed=True)(function)

    @functools.wraps(function)
    def manifold(*args: Any, **kwargs: Any) -> Manifold:
        values = layouts.leaves((*args, *kwargs.values()))
        plain = all(map(_may_be_remembered, values))
        token = _in_constructor.set(True)
        try:
            return (remembered if plain else function)(*args, **kwargs)
        finally:
            _in_constructor.reset(token)

    manifold_twin(manifold, _example, _may_be_remembered)
    return manifold  # type: ignore[return-value]


@constructor
def ambient(shape: Any, dtype: Any) -> Manifold:
    """The plain vector space in which the linear solvers work."""
    dim = form_of(shape, field(dtype)).doubles
    return Manifold(shape, dim, project=_second, retract=_add, dtype=dtype)
