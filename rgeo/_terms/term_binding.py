"""Terms bound to a manifold: where their variables lie, and the code that evaluates them."""

import ctypes
import math
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle import forms
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.selection import Choice, Located, choices_of, item_at, locate
from rgeo._native import handles, layouts
from rgeo._native.adapter import Bundle, Entry
from rgeo._native.bridge import python_object
from rgeo._native.jit import generic, public
from rgeo._native.layouts import Layout, Placement
from rgeo._native.memory import Struct, in_ctypes, pointer
from rgeo._native.term_adapter import Gives, TermCall, pitch_of
from rgeo._numerics.arguments import fail
from rgeo._numerics.sparse import for_compiled_code
from rgeo._terms.terms import Terms

VALUES, SLOPES = range(2)  # the roles in a kind's bundle
RUN = 512  # terms
_MOST_NUMBERS = 2000  # the adapter's tables grow with their square


class Kind(metaclass=Struct):
    owner: int
    bundle: Bundle
    count: int
    height: int  # the residuals of a term, if they were declared
    arrays: int  # among a term's variables
    pitch: int  # of the adapter's tables
    lanes: int  # the terms whose Jacobians a call takes, if they are traced; or else 0
    sizes: int  # address of their sizes
    places: int  # address of their positions in the flat point, a row for each term
    schedule: int  # address of the terms in the order in which to take differences
    roots: int  # address of the weights' roots
    root_axes: int  # of that array, or 0 without weights
    root_size: int  # along its last axis
    root_step: int  # from one term's to the next
    loss: int  # or -1 for that of the solve
    loss_scale: float  # or 0 for that of the solve
    is_parallel: bool  # whether its functions start Numba's threads


class Kinds(metaclass=Struct):
    count: int
    addresses: int
    fixed: int  # address of a byte for each position in the flat point


@generic
def _pour_from(answer: Any, target: Any, start: Any) -> Any:
    """Store an answer's numbers as far as there is room, in a target of a pointer, that room and a
    step. Returns where they end."""

    def real(answer: float, target: Any, start: int) -> int:
        if start < target[1]:
            target[0][start * target[2]] = answer
        return start + 1

    def each(answer: Any, target: Any, start: int) -> int:
        for item in answer:
            start = _pour_from(item, target, start)
        return start

    def in_turn(answer: Any, target: Any, start: int) -> int:
        return _pour_from(answer[1:], target, _pour_from(answer[0], target, start))

    def refuse(answer: Any, target: Any, start: int) -> int:
        fail(message, ())
        return start

    if isinstance(answer, types.Complex):
        return lambda answer, target, start: _pour_from((answer.real, answer.imag), target, start)
    if isinstance(answer, types.Number):
        return real
    if isinstance(answer, types.Array):
        return lambda answer, target, start: _pour_from(answer.flat, target, start)
    if isinstance(answer, types.NumpyFlatType | types.List | types.UniTuple):
        return each
    if isinstance(answer, types.BaseTuple):
        return in_turn if len(answer) else lambda answer, target, start: start
    message = f"a term's function must return numbers or fill a parameter named out, not {answer}"
    return refuse


@public
def _pour(answer: Any, address: int, room: int, step: int) -> int:
    return _pour_from(answer, (pointer(address, np.float64), room, step), 0)


@generic
def _row_count(block: Any) -> Any:
    has_length = isinstance(block, types.BaseTuple | types.List) or getattr(block, "ndim", 0) > 0
    return (lambda block: len(block)) if has_length else lambda block: 1


@public
def _has_rows(block: Any, height: int) -> bool:
    return height == 1 or _row_count(block) == height


def _mark(located: Located, marks: np.ndarray) -> None:
    for leaf, places in zip(layouts.leaves(located.form), located.places, strict=True):
        firsts = np.zeros_like(marks)
        firsts[places] = True
        marks[np.flatnonzero(firsts)[:, None] + np.arange(leaf.doubles)] = True


def _schedule(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Terms in a row share the steps of a variable that they have in common. So those with the same
    largest one are brought together, within runs that fit the cache."""
    largest = places[:, np.argmax(sizes * (places != places[0]).any(axis=0))]
    return np.argsort(np.arange(len(places)) // RUN * (largest.max() + 1) + largest)


class BoundKind:
    def __init__(self, manifold: Manifold, terms: Terms, name: str) -> None:
        self.terms, self.name = terms, name
        self.located = [
            locate(manifold, choice, f"variables[{k}] of {name}")
            for k, choice in enumerate(terms._variables)
        ]
        self.form = tuple(variable.form for variable in self.located)
        columns = [places for variable in self.located for places in variable.places]
        self.places = np.empty((terms._count, len(columns)), np.intp)
        for k, places in enumerate(columns):
            self.places[:, k] = places
        self.sizes = np.array([leaf.doubles for leaf in layouts.leaves(self.form)], np.intp)
        if self.sizes.sum() > _MOST_NUMBERS:
            raise ValueError(
                f"the variables of {name} have {self.sizes.sum()} numbers, and a term can take "
                f"{_MOST_NUMBERS}; give it items by their indices, or use a sparse jac"
            )
        self.binding, roots = self._bind(), terms._roots
        self.record = in_ctypes(Kind)(
            owner=id(self),
            bundle=ctypes.addressof(self.binding.record),
            count=terms._count,
            height=terms._size,
            arrays=len(columns),
            pitch=pitch_of(int(self.sizes.sum())),
            sizes=self.sizes.ctypes.data,
            places=self.places.ctypes.data,
            loss=terms._loss,
            loss_scale=terms._f_scale,
        )
        if terms._jac is None:
            self.schedule = _schedule(self.places, self.sizes)
            self.record.schedule = self.schedule.ctypes.data
        if roots is not None:
            self.record.roots, self.record.root_axes = roots.ctypes.data, roots.ndim
            self.record.root_size = roots.shape[-1]
            self.record.root_step = math.prod(roots.shape[1:]) if len(roots) > 1 else 0

    def _bind(self) -> handles.Binding:
        terms, functions = self.terms, {}
        native = terms._data + for_compiled_code(terms._args)
        rows = tuple(column.shape[1:] for column in terms._data) + (None,) * len(terms._args)

        def entry(name: str, function: Any, gives: Gives, fills: bool) -> Entry:
            functions[name] = function
            call = TermCall(gives, self.form, rows, terms._size, _pour, _has_rows)
            reference = handles.weakly(function)
            return Entry(name, reference, (), forms.TO_NUMBER, True, fills, build=call)

        values, slopes = entry(terms._name, terms._function, Gives.VALUES, terms._fills), None
        if terms._jac is not None:
            slopes = entry(f"jac of {terms._name}", terms._jac, Gives.BLOCKS, terms._jac_fills)
        placement = Placement(Layout(self.form), terms._count)
        return handles.Binding((values, slopes), functions, (), native, placement)

    def compile(self) -> None:
        """A kind that is traced needs none of this."""
        self.binding.table.compile_all()
        self.record.is_parallel = self.binding.table.may_be_parallel()

    def describe(self, term: int) -> str:
        def item(choice: Choice) -> str:
            if choice.indices is None:
                return choice.factor
            return f"{choice.factor}[{np.broadcast_to(choice.indices, len(self.places))[term]}]"

        return f"term {term} of {self.name}, on {' and '.join(map(item, self.terms._variables))},"


NOT_FINITE, SLOPE_NOT_FINITE, OTHER_LENGTH, WEIGHTS_DIFFER, WRONG_BLOCK = range(5)


def refuse(owner: int, fault: int, term: int, height: int, found: int) -> None:
    """Raise the error for a fault that compiled code has found."""
    kind = python_object(owner)
    subject = kind.describe(term)
    if fault in (NOT_FINITE, SLOPE_NOT_FINITE):
        what = subject if fault == NOT_FINITE else f"the Jacobian of {subject}"
        raise ValueError(f"{what} is NaN or infinite at x0; check its data and its variables")
    if fault == OTHER_LENGTH:
        due = f"{height} are due" if height else "it must have some"
        raise ValueError(f"{subject} has {found} residuals, but {due}")
    if fault == WEIGHTS_DIFFER:
        shape = kind.terms._roots.shape
        raise ValueError(f"the weights of {kind.name} have shape {shape}, but m = {height}")
    shape = (height, *list(layouts.leaves(kind.form))[found].shape)
    raise ValueError(f"block {found} of what jac returned for {subject} must have shape {shape}")


class BoundTerms:
    """All that the `terms` of a problem's bundle points to."""

    def __init__(self, manifold: Manifold, kinds: list[Terms], fixed: Any) -> None:
        names = [f"{terms._name} (residual[{k}])" for k, terms in enumerate(kinds)]
        self.kinds = [
            BoundKind(manifold, terms, name if len(kinds) > 1 else terms._name)
            for terms, name in zip(kinds, names, strict=True)
            if terms._count
        ]
        if not self.kinds:
            raise ValueError("residual has no terms")
        self.fixed = np.zeros(manifold._layout.end, bool)
        for k, choice in enumerate(choices_of([] if fixed is None else fixed, "fixed")):
            _mark(locate(manifold, choice, f"fixed[{k}]"), self.fixed)
        known = self.fixed.copy()
        for kind in self.kinds:
            for variable in kind.located:
                _mark(variable, known)
        if not known.all():
            item = item_at(manifold, int(np.argmin(known)))
            raise ValueError(f"no term touches x{item}; give it one, or list it in fixed")
        self._listed = self.listed([kind.record for kind in self.kinds])
        self.address = ctypes.addressof(self._listed)

    def listed(self, records: list[Any]) -> Any:
        """The `Kinds` for a `Kind` of each, which it keeps alive."""
        addresses = (ctypes.c_ssize_t * len(records))(*map(ctypes.addressof, records))
        kinds = in_ctypes(Kinds)(len(records), ctypes.addressof(addresses), self.fixed.ctypes.data)
        kinds.held = records, addresses
        return kinds

    def may_be_parallel(self) -> bool:
        asked = (kind.terms._function.targetoptions.get("parallel") for kind in self.kinds)
        return any(asked) or any(kind.record.is_parallel for kind in self.kinds)
