"""What a backend is asked for, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rgeo._autodiff.programs import remembered
from rgeo._autodiff.self_contained import identity
from rgeo._native.layouts import has_factors, leaves, rebuilt
from rgeo._native.mistakes import require_parameters
from rgeo._numerics.cleaning import cleaned

Function = Callable[..., Any]


@dataclass
class Occasion:
    """What the problems of one call of `minimize`, or of one batch, have in common."""

    varying: frozenset[int] = frozenset()  # places in args whose numbers differ between them
    is_brief: bool = True  # whether they end with the call, so that args cannot change meanwhile
    traces: dict[Any, Any] = field(default_factory=dict)  # by their kind and the dtypes in args


def mapped_within(function: Function, arg: Any, *more: Any) -> Any:
    """`function(leaf, *more)` of an argument, or of all that its tuples and dicts hold."""
    if type(arg) is dict:
        return {key: mapped_within(function, part, *more) for key, part in arg.items()}
    if type(arg) is tuple or (isinstance(arg, tuple) and hasattr(arg, "_make")):
        return getattr(arg, "_make", tuple)([mapped_within(function, part, *more) for part in arg])
    return function(arg, *more)


def cleaned_args(given: tuple[Any, ...]) -> tuple[Any, ...]:
    """Arrays within tuples and dicts are cleaned too, but lists there stay lists."""

    def inner(leaf: Any) -> Any:
        return cleaned(leaf) if isinstance(leaf, np.ndarray) else leaf

    return tuple(mapped_within(inner, cleaned(arg)) for arg in given)


def _dtype(arg: Any) -> str:
    return arg.dtype.char if isinstance(arg, np.ndarray) else ""


class Task(NamedTuple):
    role: str  # "cost" or "residual"
    function: Function
    form: Any
    args: tuple[Any, ...]  # cleaned, so perhaps copies: what lasts takes them by `reading`
    occasion: Occasion
    given: tuple[Any, ...] | None = None  # what args were cleaned from

    def require_parameters(self) -> None:
        is_tuple = isinstance(self.form, tuple)
        require_parameters(self.role, self.function, 1, len(self.args), is_tuple)

    def call(self, x: Any, *args: Any) -> Any:
        """The function, on a library's stand-ins for the point and the arguments."""
        try:
            return self.function(x, *args)
        except TypeError:
            self.require_parameters()
            raise

    def reading(self, convert: Function = lambda args: args) -> Callable[[], Any]:
        """A function that gives `convert(args)` for the arguments as they are at that moment."""
        given = self.given
        if not given or self.occasion.is_brief:
            converted = convert(self.args)
            return lambda: converted
        return lambda: convert(cleaned_args(given))

    def as_value(self, value: Any) -> Any:
        """What the function returned, in double precision: a number, or a residual's vector."""
        array = np.asarray(value)
        if self.role == "residual":
            return array.astype(np.result_type(array, float)).ravel()
        if array.size != 1 or array.dtype.kind not in "biuf":
            kind = f"{array.dtype} of shape {array.shape}"
            raise ValueError(f"what cost returned must be a real scalar, not {kind}")
        return np.float64(array.item())

    def traced(self, trace: Callable[["Task"], Any]) -> Any:
        """`trace(self)`, or an earlier one that cannot differ. It must hold none of args."""
        traces, kind = self.occasion.traces, (trace, *map(_dtype, self.args))
        if kind not in traces:
            known = identity(self.function, self.args)
            key = trace, self.role, kinds(self.form), self.form, self.occasion.varying, known
            traces[kind] = remembered(key, lambda: trace(self)) if known else trace(self)
        return traces[kind]

    @property
    def is_real(self) -> bool:
        return all(leaf.dtype.kind == "f" for leaf in leaves(self.form))

    @property
    def size(self) -> int:
        return sum(leaf.doubles for leaf in leaves(self.form))

    @property
    def wants_jacobian(self) -> bool:
        """Whether a residual's Jacobian is best given whole."""
        return self.is_real and self.size <= 500 and not has_factors(self.form)


class Derived(NamedTuple):
    """Functions by role. In place of args, jitted ones take `data`, and Python ones nothing."""

    functions: dict[str, Function]
    data: tuple[Any, ...] = ()
    owner: Any = None  # what must last as long as the functions are in use
    original: Function | None = None  # of x: `Task.as_value` of the user's function as it is now


def kinds(form: Any) -> Any:
    """How a form nests, with `Factors` told from plain tuples, which they equal."""
    return (type(form).__name__, *map(kinds, form)) if isinstance(form, tuple) else None


def in_form(form: Any, tree: Any, convert: Function = lambda leaf: leaf) -> Any:
    """Anything that can be indexed like the form, in the form's own kinds of tuple."""
    if not isinstance(form, tuple):
        return convert(tree)
    return rebuilt(form, [in_form(part, tree[i], convert) for i, part in enumerate(form)])


class AtLastPoint:
    """Remembers `compute(x)` for one x, since a solver asks for many products at each point."""

    def __init__(self, compute: Function) -> None:
        self._compute = compute
        self._known: tuple[Any, Any] = None, None

    def at(self, x: Any, anew: bool = False) -> Any:
        key = [leaf.tobytes() for leaf in leaves(x)] if isinstance(x, tuple) else x.tobytes()
        known = self._known  # another thread may replace it
        if anew or key != known[0]:
            known = self._known = key, self._compute(x)
        return known[1]

    def forgetting(self, function: Function) -> Function:
        """For the function that every solve calls first: the data may have changed since."""

        def call(x: Any) -> Any:
            self._known = None, None
            return function(x)

        return call
