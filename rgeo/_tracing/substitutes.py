"""What a traced function gets for the types and built-ins that would not take a stand-in."""

import functools
from typing import Any

import numpy as np

from rgeo._numerics.sparse import Csr
from rgeo._tracing.labelled import wrapped
from rgeo._tracing.proxies import Routed
from rgeo._tracing.recorder import current
from rgeo._tracing.registry import RULES, name_of
from rgeo._tracing.stand_ins import Traced, apply, concrete, is_constant, is_table, pair_of, pinned


class _NumberType(type):
    """Stands for `float` and its kin, as a conversion, a class and a dtype."""

    kind: type

    def original(cls) -> type:
        return cls.kind

    def __call__(cls, *args: Any) -> Any:
        if not any(type(arg) is Traced and not is_constant(arg) for arg in args):
            return cls.kind(*concrete(args))
        plain = cls.kind(*concrete(args))
        value = apply(
            np.array, (args[0] if len(args) == 1 else args[0] + 1j * args[1], cls.kind), {}
        )
        return value if np.ndim(plain) else Traced(plain, pair_of(value.reshape(())))

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(concrete(value), cls.kind)

    def __subclasscheck__(cls, other: type) -> bool:
        return issubclass(concrete(other), cls.kind)

    def __eq__(cls, other: Any) -> bool:
        return bool(cls.kind == concrete(other))

    def __hash__(cls) -> int:
        return hash(cls.kind)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.kind, name)


_NUMBERS: dict[type, Any] = {
    kind: _NumberType(kind.__name__, (), {"kind": kind, "dtype": np.dtype(kind)})
    for kind in (float, complex, np.float64, np.complex128)
}


class _Joiner:
    """`np.r_` or `np.c_`, for plain lists of numbers and arrays."""

    def __init__(self, own: Any, join: Any) -> None:
        self._own, self._join = own, join

    def __getitem__(self, key: Any) -> Any:
        items = key if type(key) is tuple else (key,)
        if any(isinstance(item, str) for item in items):
            return self._own[pinned(key)]
        arrays = [np.r_[pinned(item)] if type(item) is slice else item for item in items]
        return apply(self._join, (arrays,), {})


class _Distribution(Routed):
    """One of `scipy.stats`, whose own call would freeze it with plain numbers."""

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        own = self._function(*concrete(args), **{k: concrete(v) for k, v in keywords.items()})
        return _Frozen(own, self._function, args, keywords)


class _Frozen(Routed):
    """A method that has a rule is the distribution's, with the parameters after x."""

    def __init__(self, own: Any, distribution: Any, args: Any, keywords: Any) -> None:
        super().__init__(own)
        self._distribution, self._args, self._keywords = distribution, args, keywords

    def original(self) -> Any:  # type: ignore[override]
        pinned([*self._args, *self._keywords.values()])
        return self._function

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._distribution, name, None)
        if callable(method) and name_of(method) in RULES:
            return lambda x: apply(method, (x, *self._args), self._keywords)
        return getattr(Routed(self.original()), name)


def substitute_for(value: Any) -> Any:
    if is_table(value):
        current().is_opaque = True
        return wrapped(value.copy())  # the function's plain calls see to any change that it makes
    if type(value).__module__.startswith("scipy.stats.") and hasattr(value, "rvs"):
        current().is_opaque = True  # it may be asked for random numbers
        if hasattr(value, "kwds"):
            return _Frozen(value, value.dist, value.args, value.kwds)
        return _Distribution(value)
    if value is np.r_:
        return _Joiner(value, np.hstack)
    if value is np.c_:
        return _Joiner(value, np.column_stack)
    return _NUMBERS.get(value) if type(value) is type else None


def as_scipy(matrix: Csr) -> Any:
    """In Python only SciPy's class has the operators that jitted code has for a `Csr`."""
    import scipy.sparse

    return scipy.sparse.csr_array(matrix[:3], matrix.shape)


def _extreme(own: Any, ufunc: np.ufunc) -> Any:
    """`max` or `min` without a branch, which would need a new trace whenever it changed."""

    def extreme(*args: Any, **keywords: Any) -> Any:
        if len(args) == 1 and type(args[0]) is Traced and args[0].ndim == 1 and not keywords:
            return ufunc.reduce(args[0])
        items = list(args[0]) if len(args) == 1 else args
        is_numbers = not keywords and all(np.isscalar(concrete(item)) for item in items)
        if is_numbers and any(type(item) is Traced for item in items):
            return functools.reduce(ufunc, items)
        return own(items, **keywords)

    return extreme


def _shallow(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray | slice) else concrete(value)


class _Type(type):
    def original(cls) -> type:
        return type

    def __call__(cls, *args: Any) -> Any:
        kind = type(_shallow(args[0])) if len(args) == 1 else type(*args)
        return _NUMBERS.get(kind, kind)


BUILT_INS = {
    "float": _NUMBERS[float],
    "complex": _NUMBERS[complex],
    "max": _extreme(max, np.maximum),
    "min": _extreme(min, np.minimum),
    "type": _Type("type", (), {}),
    "isinstance": lambda value, kinds: isinstance(_shallow(value), concrete(kinds)),
    "hasattr": lambda value, name: hasattr(value._value if type(value) is Traced else value, name),
}
