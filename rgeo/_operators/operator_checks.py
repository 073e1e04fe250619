"""Checks that an operator is Hermitian and finite. Its products are enough for them."""

import math
import threading
import warnings
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.jit import public
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.sparse import is_scipy_sparse
from rgeo._operators.block_operator import Operator, as_operator
from rgeo._operators.mirrored_entries import is_mirrored

_PROBES = 6
_FILTERS = threading.RLock()  # of warnings, which all threads share


class Symmetric(NamedTuple):
    """An operator that equals its adjoint."""

    operator: Operator
    row_sizes: Array  # estimates of the rows' Euclidean lengths
    sample: tuple[Array, Array] | None  # the first probe and its product, if there were probes
    diagonal: Array | None = None  # if the check came across it


@public(lean=True)
def _row_means(parts: Matrix, count: int, out: Vector) -> None:
    for i in range(len(parts)):
        top = total = 0.0
        for j in range(parts.shape[1]):
            top = max(top, abs(parts[i, j]))
        inverse = 1.0 / max(top, 1e-300)
        for j in range(parts.shape[1]):
            total += (parts[i, j] * inverse) ** 2
        out[i] = math.sqrt(total / count) / inverse


def root_mean_squares(block: Array) -> Array:
    """Of each row, however large or small. NaN for a row that is not finite."""
    means = np.empty(len(block))
    _row_means(np.ascontiguousarray(block).view(float), block.shape[1], means)
    return means


def inverse_roots(sizes: Array) -> Array:
    """1 / sqrt(sizes), or 0 where they are not positive."""
    return 1.0 / np.sqrt(np.where(sizes > 0.0, sizes, np.inf))


def real_or_complex(operator: Operator, x: Array) -> tuple[Operator, Array]:
    """The operator, and its product with a real block. A function turns out to be complex if it
    gives complex numbers for that, cannot take it, or has to drop imaginary parts."""
    if operator.is_complex or operator.matrix is not None:
        return operator, operator @ x
    try:
        with _FILTERS, warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            return operator, operator @ x
    except (TypeError, ValueError, np.exceptions.ComplexWarning) as error:
        has_dropped, gave_complex = isinstance(error, Warning), "must be real" in str(error)
    widened = operator.called_with(complex)
    widened.handle.columns = operator.handle.columns = x.shape[1]
    try:
        image = widened @ x
    except (TypeError, ValueError):
        if gave_complex:
            raise
        image = None
    if image is None:  # its fault lies elsewhere, and is best told for real numbers
        return operator, operator @ x
    # A real function may well drop rounding, as after a Fourier transform.
    if has_dropped and (root_mean_squares(image.imag) <= 1e-13 * root_mean_squares(image)).all():
        return operator, image.real.copy()
    return widened, image


def as_real(operator: Operator) -> Operator:
    """Refuse a complex matrix. A function is refused only once it gives complex numbers."""
    if operator.is_complex and operator.matrix is not None:
        raise ValueError(f"{operator.name} is complex but must be real")
    return operator.called_with(float) if operator.is_complex else operator


def symmetric(value: Any, name: str, n: int) -> Symmetric:
    """`hermitian`, for what must be real."""
    operator, probes = as_real(as_operator(value, name, n)), _probes(n)
    return _checked(value, operator, probes, operator @ probes)


def hermitian(value: Any, name: str, n: int, args: tuple[Any, ...]) -> Symmetric:
    """A finite operator that equals its adjoint. A matrix that does so only to rounding is replaced
    by the mean of the two."""
    operator = as_operator(value, name, n, args)
    if is_scipy_sparse(operator.matrix):
        lengths, diagonal = np.empty(n), np.empty(n)
        if is_mirrored(operator.matrix, lengths, diagonal):
            return Symmetric(operator, lengths, None, diagonal)
    probes = _probes(n)
    operator, images = real_or_complex(operator, probes)
    return _checked(value, operator, probes, images)


def _probes(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, _PROBES))


def _form(probes: Array, images: Array) -> Array:
    """probes' images, in real arithmetic."""
    return (probes.T @ images.view(float)).view(images.dtype)


def _checked(value: Any, operator: Operator, probes: Array, images: Array) -> Symmetric:
    name, n = operator.name, operator.n
    row_sizes = root_mean_squares(images)
    top, sample = row_sizes.max(), (probes[:, :1].copy(), images[:, :1].copy())
    if not top < np.inf:
        raise ValueError(f"{name} holds NaN or infinity")
    if top == 0.0:
        return Symmetric(operator, np.zeros(n), sample)
    unit = 1.0 if 1e-100 < top < 1e100 else top  # so that no sum or square leaves the range
    form = _form(probes, images if unit == 1.0 else images / unit)
    asymmetry = np.abs(form - form.conj().T).max() / np.linalg.norm(row_sizes / unit)
    coarse = operator.matrix is None or getattr(value, "dtype", None) in ("f4", "c8")
    allowed = 1e-5 if coarse else 1e-9
    kind, mirror = ("Hermitian", "adjoint") if operator.is_complex else ("symmetric", "transpose")
    if operator.is_complex and _is_complex_symmetric(operator, form, probes, row_sizes, allowed):
        raise ValueError(
            f"{name} is not Hermitian: it is complex symmetric, which is to say equal to its "
            "transpose and not to its conjugate transpose"
        )
    if asymmetry > allowed:
        raise ValueError(
            f"{name} is not {kind}: it differs from its {mirror} by about "
            f"{asymmetry / 4:.0e} of its norm"
        )
    if asymmetry > 1e-13 and operator.matrix is not None:
        weights = inverse_roots(row_sizes)
        adjoint = operator.matrix.T.conj()
        if (weights * (abs(operator.matrix - adjoint) @ weights)).max() > 1e-2:
            raise ValueError(f"{name} is not {kind}: its small rows differ from their columns")
        operator = as_operator(0.5 * (operator.matrix + adjoint), name, n)
    return Symmetric(operator, row_sizes, sample)


def _is_complex_symmetric(
    operator: Operator, form: Array, probes: Array, row_sizes: Array, allowed: float
) -> bool:
    """Whether it is its transpose but not its adjoint, given its form on the real probes."""
    if row_sizes.max() > 1e4 * row_sizes.min():  # a few large rows would hide the rest
        probes = inverse_roots(row_sizes)[:, None] * probes[:, :2]
        form = _form(probes, operator @ probes)
    imaginary = np.abs(form.imag).max()
    return bool(
        imaginary > allowed * np.abs(form).max() and np.abs(form - form.T).max() < 1e-4 * imaginary
    )
