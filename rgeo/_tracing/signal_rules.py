"""Rules for convolutions, Fourier transforms, interpolation and polynomials."""

import itertools
import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import c_strides, interleaved, moved, strided, summed
from rgeo._tape.pairs import Pair, as_complex
from rgeo._tracing.registry import Unsupported, add_rule, ignoring, rule
from rgeo._tracing.stand_ins import array_of, concrete, pair_of, pinned, widened

_LONGEST_DIRECT = 64  # entries of a kernel, beyond which transforms take less work than sums


@rule("numpy.searchsorted")
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """By bisection on the tape, since a guard would fail whenever a value passed a knot."""
    a, v = widened(a), widened(v)
    count = np.zeros(v.shape, int)
    for step in (1 << k for k in reversed(range(len(a).bit_length()))):
        knot = a[np.minimum(count + step, len(a)) - 1]
        is_past = (knot < v if side == "left" else knot <= v) | np.isnan(v)
        count = count + step * (is_past & (count + step <= len(a)))
    return count


@rule("numpy.interp")
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = widened(x), widened(xp), widened(fp)
    if len(xp) < 2:
        raise Unsupported
    k = np.clip(np.searchsorted(xp, x, "right") - 1, 0, len(xp) - 2)
    inside = fp[k] + (fp[k + 1] - fp[k]) / (xp[k + 1] - xp[k]) * (x - xp[k])
    inside = np.where(x > xp[-1], fp[-1] if right is None else right, inside)
    return np.where(x < xp[0], fp[0] if left is None else left, inside)


@rule("numpy.polyval")
def _polyval(p: Any, x: Any) -> Any:
    x = array_of(x)
    total = np.zeros_like(x)
    for coefficient in array_of(p):
        total = total * x + coefficient
    return total


@rule("numpy.vander")
def _vander(x: Any, N: Any = None, increasing: bool = False) -> Any:
    x = widened(x)
    powers = [np.ones(len(x))]
    for _ in range((len(x) if N is None else N) - 1):
        powers.append(powers[-1] * x)
    return np.stack(powers if increasing else powers[::-1], 1)


def _trapezia(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """Their areas, along the last axis."""
    y = array_of(y)
    if x is not None:
        x = array_of(x)
        if x.ndim not in (1, y.ndim):
            raise Unsupported
        x = x if x.ndim == 1 else np.moveaxis(x, axis, -1)
        dx = x[..., 1:] - x[..., :-1]
    elif np.ndim(concrete(dx)):
        raise Unsupported
    y = np.moveaxis(y, axis, -1)
    return dx * (y[..., 1:] + y[..., :-1]) / 2


@rule("numpy.trapezoid", "scipy.integrate.trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return np.sum(_trapezia(y, x, dx, axis), -1)


@rule("scipy.integrate.cumulative_trapezoid")
def _running_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = np.cumsum(_trapezia(y, x, dx, axis), -1)
    if initial is not None:
        sums = np.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(1, 0)])
    return np.moveaxis(sums, -1, axis)


def _direct_convolution(a: Any, b: Any, starts: Any, shape: Any) -> Pair:
    """A box of the full one, as sums of products, which the machine takes without forming them."""
    a, b = sorted((a, b), key=lambda t: -t.size)
    padded = np.pad(a, [(n - 1, n - 1) for n in b.shape])
    steps = c_strides(padded.shape)
    first = sum(start * step for start, step in zip(starts, steps))
    windows = pair_of(padded).each(lambda p: strided(p, first, (*shape, *b.shape), steps * 2))
    axes = range(-b.ndim, 0)
    return windows.bilinear(pair_of(np.flip(b)), lambda p, q: summed(op.mul(p, q), axes))


@rule("scipy.signal.convolve", "scipy.signal.fftconvolve", "scipy.signal.oaconvolve")
def _signal_convolve(in1: Any, in2: Any, mode: str = "full", *, method: Any = None) -> Any:
    """Long kernels by transforms, as SciPy has them."""
    if np.result_type(array_of(in1), array_of(in2)).kind not in "fc":
        raise Unsupported
    a, b = widened(in1), widened(in2)
    full = [m + n - 1 for m, n in zip(a.shape, b.shape)]
    valid = [abs(m - n) + 1 for m, n in zip(a.shape, b.shape)]
    shape = {"full": tuple(full), "same": a.shape, "valid": tuple(valid)}[mode]
    starts = [(whole - n) // 2 for whole, n in zip(full, shape)]
    if min(a.size, b.size) <= _LONGEST_DIRECT:
        return _direct_convolution(a, b, starts, shape)
    axes = range(a.ndim)
    found = np.fft.ifftn(np.fft.fftn(a, full, axes) * np.fft.fftn(b, full, axes))
    return found[tuple(slice(start, start + n) for start, n in zip(starts, shape))]


@rule("scipy.signal.correlate")
def _signal_correlate(in1: Any, in2: Any, mode: str = "full", method: Any = None) -> Any:
    return _signal_convolve(in1, np.flip(array_of(in2)).conj(), mode)


@rule("numpy.convolve")
def _convolve(a: Any, v: Any, mode: str = "full", *, is_late: bool = False) -> Pair:
    """`is_late` moves the middle part on, where it could start at either of two places."""
    a, v = np.atleast_1d(widened(a)), np.atleast_1d(widened(v))
    k, n = sorted((len(a), len(v)))
    boxes = {
        "full": (0, n + k - 1),
        "same": ((k - 1 + is_late) // 2, n),
        "valid": (k - 1, n - k + 1),
    }
    start, count = boxes[mode]
    return _direct_convolution(a, v, (start,), (count,))


@rule("numpy.correlate")
def _correlate(a: Any, v: Any, mode: str = "valid") -> Pair:
    return _convolve(a, widened(v)[::-1].conj(), mode, is_late=len(a) < len(v))


def _resized(a: Any, n: int, axis: int) -> Any:
    """Cut or padded with zeros along an axis, which becomes the last."""
    a = np.moveaxis(widened(a), axis, -1)[..., :n]
    return a if a.shape[-1] == n else np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, n - a.shape[-1])])


def _transform(is_inverse: bool) -> Any:
    def transform_rule(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Pair:
        n = np.shape(concrete(a))[axis] if n is None else pinned(n)
        pairs = op.fourier(interleaved(as_complex(pair_of(_resized(a, n, axis))).parts), is_inverse)
        shape, strides = pairs.shape[:-1], c_strides(pairs.shape)[:-1]
        found = Pair(*(moved(strided(pairs, k, shape, strides), -1, axis) for k in (0, 1)))
        is_scaled = is_inverse != (norm == "forward")
        return found / (math.sqrt(n) if norm == "ortho" else n if is_scaled else 1.0)

    return transform_rule


def _rfft(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    whole = np.moveaxis(np.fft.fft(widened(a), n, axis, norm), axis, 0)
    return np.moveaxis(whole[: len(whole) // 2 + 1], 0, axis)


def _irfft(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    n = 2 * (np.shape(concrete(a))[axis] - 1) if n is None else pinned(n)
    places = np.arange(n // 2 + 1)
    halves = _resized(a, len(places), axis) * np.where((places == 0) | (2 * places == n), 1.0, 2.0)
    return np.moveaxis(np.fft.ifft(halves, n, -1, norm).real, -1, axis)


def _over_axes(name: str, usual: Any) -> Any:
    """A transform along several axes. That of real numbers is halved along the last."""

    def transform_rule(a: Any, s: Any = None, axes: Any = usual, norm: Any = None) -> Any:
        a = widened(a)
        if s is not None and min(s) < 0:
            raise Unsupported
        axes = range(-(a.ndim if s is None else len(s)), 0) if axes is None else axes
        whole = np.fft.ifft if name.startswith("i") else np.fft.fft
        plan = [(whole, n, axis) for n, axis in zip([None] * len(axes) if s is None else s, axes)]
        plan[-1] = getattr(np.fft, name), *plan[-1][1:]
        for function, n, axis in plan[:: -1 if name == "rfft" else 1]:
            a = function(a, n, axis, norm)
        return a

    return transform_rule


_TURNED = {None: "forward", "backward": "forward", "forward": "backward", "ortho": "ortho"}
_TRANSFORMS = {"fft": _transform(False), "ifft": _transform(True), "rfft": _rfft, "irfft": _irfft}
for _name, _usual in itertools.product(list(_TRANSFORMS), ((-2, -1), None)):
    _TRANSFORMS[_name + ("2" if _usual else "n")] = _over_axes(_name, _usual)
_TRANSFORMS["hfft"] = lambda a, n=None, axis=-1, norm=None: _irfft(
    np.conj(a), n, axis, _TURNED[norm]
)
_TRANSFORMS["ihfft"] = lambda a, n=None, axis=-1, norm=None: np.conj(
    _rfft(a, n, axis, _TURNED[norm])
)
for _name, _rule in _TRANSFORMS.items():
    add_rule(f"numpy.fft.{_name}", _rule)
    add_rule(f"scipy.fft.{_name}", ignoring(_rule, "workers"))
