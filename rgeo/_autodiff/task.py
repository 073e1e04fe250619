"""What a backend is asked for, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rgeo._autodiff.programs import remembered
from rgeo._autodiff.self_contained import identity
from rgeo._native.layouts import has_factors, leaves, rebuilt
from rgeo._native.mistakes import require_parameters

Function = Callable[..., Any]


@dataclass
class Occasion:
    """What the problems of one call of `minimize`, or of one batch, have in common."""

    varying: frozenset[int] = frozenset()  # places in args whose numbers differ between them
    is_brief: bool = True  # whether they end with the call, so that args cannot change meanwhile
    traces: dict[Any, Any] = field(default_factory=dict)  # by the dtypes in args


def _dtype(arg: Any) -> str:
    return arg.dtype.char if isinstance(arg, np.ndarray) else ""


class Task(NamedTuple):
    role: str  # "cost" or "residual"
    function: Function
    form: Any
    args: tuple[Any, ...]
    occasion: Occasion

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

    def traced(self, trace: Callable[["Task"], Any]) -> Any:
        """`trace(self)`, or an earlier one that cannot differ. It must hold none of args."""
        traces, dtypes = self.occasion.traces, tuple(map(_dtype, self.args))
        if dtypes not in traces:
            known = identity(self.function, self.args)
            key = trace, self.role, kinds(self.form), self.form, self.occasion.varying, known
            traces[dtypes] = remembered(key, lambda: trace(self)) if known else trace(self)
        return traces[dtypes]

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
    sources: tuple[int | None, ...] = ()  # for each of the data, its place in args if it has one
    owner: Any = None  # what must last as long as the functions are in use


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
