"""Residuals that are many small terms, as the user states them."""

import contextlib
import inspect
import math
import numbers
from typing import Any

import numpy as np
from numba import njit

from rgeo._bundle.forms import as_numbers
from rgeo._bundle.options import choose
from rgeo._bundle.options import size as whole_size
from rgeo._bundle.roles import Function
from rgeo._bundle.selection import choices_of
from rgeo._native.handles import is_jitted
from rgeo._native.masks import unmasked
from rgeo._native.sources import pickled_as
from rgeo._numerics.cleaning import cleaned
from rgeo._numerics.given_args import as_args, resolved
from rgeo._numerics.loss import LOSS_CODES

# The root of a zero eigenvalue's rounding is 1e-8, which would pass for information.
_ROUNDED_ZERO, _DOUBTFUL_ROOT = 1e-14, 1e-4


def _roots(weights: Any, count: int) -> np.ndarray:
    """What to multiply each term by: a number, a number for each residual, or a matrix."""
    w = np.atleast_1d(as_numbers(weights, "weights"))
    is_square = w.ndim < 3 or (w.ndim == 3 and w.shape[1] == w.shape[2])
    if w.dtype.kind == "c" or len(w) not in (1, count) or not is_square or 0 in w.shape[1:]:
        raise ValueError(
            f"weights must be real, and of shape ({count},), ({count}, m) or ({count}, m, m) for "
            f"terms of m residuals; a first size of 1 serves all terms. They have shape {w.shape}"
        )

    def require(holds: np.ndarray, fault: str) -> None:
        if not holds.all():
            raise ValueError(f"weights[{np.argwhere(~holds)[0, 0]}] {fault}")

    require(np.isfinite(w), "holds NaN or infinity")
    if w.ndim < 3:
        require(w >= 0.0, "is negative")
        return np.sqrt(w)
    units = np.sqrt(abs(np.diagonal(w, axis1=1, axis2=2)))[:, None]
    units[units == 0.0] = 1.0
    even = w / units / units.mT
    require(abs(even - even.mT) <= 1e-6, "is not symmetric")
    with contextlib.suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(even)
        if np.diagonal(lower, axis1=1, axis2=2).min(initial=1.0) > _DOUBTFUL_ROOT:
            return np.ascontiguousarray(lower.mT * units)
    values, vectors = np.linalg.eigh(even)
    require(values >= -1e-10, "is not positive semidefinite")
    values[values < _ROUNDED_ZERO] = 0.0
    return np.ascontiguousarray(np.sqrt(values)[:, :, None] * vectors.mT * units)


def _column(given: Any, name: str) -> np.ndarray:
    array = np.asarray(unmasked(given, name))
    if array.dtype.kind not in "biufc" or array.ndim == 0:
        raise TypeError(
            f"{name} must be an array of numbers with a row for each term; what all terms share "
            "goes in args"
        )
    return np.require(cleaned(array), requirements="A")


def takes_out(function: Function, count: int, name: str) -> bool:
    """Whether a function of so many arguments also takes `out`. Raises if it cannot take them."""
    signature = inspect.signature(getattr(function, "py_func", function))
    has_out = "out" in list(signature.parameters)[count:]
    try:
        signature.bind(*range(count), **({"out": None} if has_out else {}))
    except TypeError:
        raise TypeError(
            f"{name} gets {count} arguments: the variables, a row of each of the data, and args. "
            f"But it takes ({', '.join(signature.parameters)})"
        ) from None
    return has_out


def _jitted(function: Any, name: str) -> Any:
    if not (is_jitted(function) or inspect.isfunction(function)):
        raise TypeError(f"{name} must be a function that Numba can compile, not {function!r}")
    return function if is_jitted(function) else njit(function)


@pickled_as("rgeo")
class Terms:
    """Residuals of one kind, each a small function of a few variables.

    Give one, or a list of several kinds, as the residual of `least_squares` or of a `Problem`.
    The cost of a term r with the weight W is s^2 rho(r' W r / s^2) / 2.

    Parameters
    ----------
    function : `(*variables, *rows, *args)`, plain or jitted. It returns a term's residuals as a
        tuple of numbers or as an array, or fills a last parameter `out`.
    variables : a list with an entry for each variable of the function. Where x is a stack, such as
        a point of `product.power`, the indices `i` give term t the item `x[i[t]]`. In a product,
        `(f, i)` gives it `x[f][i[t]]`, and `(f, None)` gives every term the whole of `x[f]`. If a
        stack is a tuple of arrays, so is its item. In nested products f is a tuple.
    data : a tuple of arrays. Term t gets row t of each.
    args : a tuple of whatever all terms get.
    jac : with the same arguments, returns a tuple with a block for each variable: the Euclidean
        gradients of the m residuals, of shape `(m, *variable.shape)`. Or it fills `out`, which is
        such a tuple of zeros. Default: derived from the function.
    size : m, which is needed only if the function fills `out`.
    weights : W, the inverse of a term's variance. Of shape `(terms,)`, `(terms, m)` for a diagonal
        or `(terms, m, m)`. A first size of 1 serves all terms.
    loss, f_scale : rho and s, as for `least_squares`, but by name. Default: those of the solve.
    """

    def __init__(
        self,
        function: Function,
        variables: list[Any],
        data: Any = (),
        *,
        args: tuple[Any, ...] = (),
        jac: Function | None = None,
        size: int | None = None,
        weights: Any = None,
        loss: str | None = None,
        f_scale: float | None = None,
    ) -> None:
        self._function = _jitted(function, "function")
        self._is_jitted = self._function is function
        self._jac = None if jac is None else _jitted(jac, "jac")
        self._name = self._function.__name__
        self._variables = choices_of(variables, "variables")
        if not self._variables:
            raise ValueError("variables is empty")
        data = resolved(data if type(data) is tuple else (data,))
        args = resolved(as_args(args, function, len(self._variables) + len(data)))
        self._data = tuple(_column(column, f"data[{k}]") for k, column in enumerate(data))
        self._args = tuple(map(cleaned, unmasked(args, "args")))
        self._count = self._common_length()
        self._size = 0 if size is None else whole_size("size", size)
        arguments = len(self._variables) + len(data) + len(args)
        self._fills = takes_out(self._function, arguments, self._name)
        self._jac_fills = self._jac is not None and takes_out(self._jac, arguments, "jac")
        if self._fills and size is None:
            raise TypeError(f"{self._name} fills out, so size must say how long that is")
        self._roots = None if weights is None else _roots(weights, self._count)
        self._loss = -1 if loss is None else choose("loss", loss, LOSS_CODES)
        if not (f_scale is None or (isinstance(f_scale, numbers.Real) and 0 < f_scale < math.inf)):
            raise ValueError(f"f_scale must be positive and finite, not {f_scale!r}")
        self._f_scale = float(f_scale or 0.0)

    def _common_length(self) -> int:
        listed: dict[str, Any]
        listed = {f"variables[{k}]": choice.indices for k, choice in enumerate(self._variables)}
        listed |= {f"data[{k}]": column for k, column in enumerate(self._data)}
        lengths = [(name, len(array)) for name, array in listed.items() if np.ndim(array)]
        for name, length in lengths:
            if length != lengths[0][1]:
                raise ValueError(
                    f"{name} has {length} rows but {lengths[0][0]} has {lengths[0][1]}; each needs "
                    "one for each term"
                )
        return lengths[0][1] if lengths else 1

    def __repr__(self) -> str:
        return f"<{self._count} Terms of {self._name}>"


def kinds_in(residual: Any) -> list[Terms]:
    """The kinds of term that a residual consists of: none, if it is not given so."""
    kinds = list(residual) if isinstance(residual, list | tuple) else [residual]
    are_terms = [isinstance(kind, Terms) for kind in kinds]
    if any(are_terms) and not all(are_terms):
        raise TypeError(f"residual[{are_terms.index(False)}] must be Terms, as the others are")
    return kinds if all(are_terms) else []
