"""Rules for the entrywise functions of `scipy.special`."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.pairs import Pair
from rgeo._tape.partials import PARTIALS, RECURRENCES, call
from rgeo._tracing.entrywise_rules import of_complex, through_partials
from rgeo._tracing.registry import Unsupported, add_rule, named, rule, words
from rgeo._tracing.stand_ins import is_moving, node_of, pinned, widened

# Below this argument the series of a spherical Bessel function is exact in that many terms.
_SERIES_END, _SERIES_TERMS = 1.0, 10


def special(name: str, *args: Any) -> Any:
    """A call of one of SciPy's functions, which a cost has imported if it leads here."""
    return named(f"scipy.special.{name}")(*args)


for _name in PARTIALS:
    if not (isinstance(getattr(np, _name, None), np.ufunc) or _name.startswith("_")):
        add_rule(f"scipy.special.{_name}", through_partials(_name))
for _name in words("expm1 log1p exp2 cbrt"):
    add_rule(f"scipy.special.{_name}", through_partials(_name))
add_rule("scipy.special.yn", lambda n, x: special("yv", np.trunc(widened(n)), widened(x)))
add_rule("scipy.special.kn", lambda n, x: special("kv", np.trunc(widened(n)), widened(x)))
add_rule("scipy.special.softplus", lambda x: np.logaddexp(0.0, widened(x)))
for _name in "hankel1", "hankel2":
    add_rule(f"scipy.special.{_name}", functools.partial(of_complex, _name))


def _bessel_derivative(name: str, below: float, above: float) -> Any:
    def derivative_rule(v: Any, z: Any, n: int = 1) -> Any:
        v, z, n = widened(v), widened(z), pinned(n)
        weights = (math.comb(n, k) * below ** (n - k) * above**k for k in range(n + 1))
        return sum(weight * special(name, v - n + 2 * k, z) for k, weight in enumerate(weights))

    return derivative_rule


for _name, _weights in RECURRENCES.items():
    add_rule(f"scipy.special.{_name}p", _bessel_derivative(_name, *_weights))
for _kind in "12":
    add_rule(f"scipy.special.h{_kind}vp", _bessel_derivative(f"hankel{_kind}", *RECURRENCES["jv"]))


@rule("scipy.special.multigammaln")
def _multigammaln(a: Any, d: Any) -> Any:
    d = int(pinned(d))
    terms = special("gammaln", widened(a)[..., None] - np.arange(d) / 2)
    return np.sum(terms, -1) + d * (d - 1) / 4 * math.log(math.pi)


@rule("scipy.special.polygamma")
def _polygamma(n: Any, x: Any) -> Pair:
    n = pinned(n)
    if np.ndim(n):
        raise Unsupported
    if n == 0:
        return Pair(call("psi", node_of(x)))
    return Pair(op.mul(call("_zeta", n + 1, node_of(x)), (-1) ** (n + 1) * math.gamma(n + 1)))


@rule("scipy.special.huber")
def _huber(delta: Any, r: Any) -> Any:
    delta, r = widened(delta), widened(r)
    loss = np.where(abs(r) <= delta, r * r / 2, delta * (abs(r) - delta / 2))
    return np.where(delta < 0, np.inf, loss)


def _series(n: Any, z: Any, sign: float) -> Any:
    """Of j (sign -1) or i (sign 1) at 0, as in Abramowitz and Stegun, 10.1.2 and 10.2.5."""
    total = 1.0
    for k in range(_SERIES_TERMS, 0, -1):
        total = 1 + sign * z * z / (2 * k * (2 * n + 2 * k + 1)) * total
    odd_factorial = 2.0 ** (n + 1) * special("gamma", n + 1.5) / math.sqrt(math.pi)
    return z**n / odd_factorial * total


def _add_spherical(letter: str, sign: float, is_regular: bool) -> None:
    """From the cylindrical function of order n + 1/2. `sign` is that of n + 1 in the derivative."""

    @rule(f"scipy.special.spherical_{letter}n")
    def spherical(n: Any, z: Any, derivative: bool = False) -> Any:
        if is_moving(widened(n)) or np.iscomplexobj(widened(z)):
            raise Unsupported
        n, z = pinned(widened(n)), widened(z)
        if np.any(n % 1) or np.any(n < 0) or (letter == "k" and np.any(z < 0)):
            raise Unsupported
        if derivative:
            below = n * spherical(np.maximum(n - 1, 0), z) * (-1 if letter == "k" else 1)
            return (below + sign * (n + 1) * spherical(n + 1, z)) / (2 * n + 1)
        size = np.where(abs(z) < _SERIES_END, _SERIES_END, abs(z)) if is_regular else abs(z)
        found = np.sqrt(math.pi / 2 / size) * special(f"{letter}v", n + 0.5, size)
        found = found * np.where(z < 0, (-1.0) ** (n + (letter == "y")), 1.0)
        return np.where(abs(z) < _SERIES_END, _series(n, z, sign), found) if is_regular else found


_add_spherical("j", -1.0, True)
_add_spherical("i", 1.0, True)
_add_spherical("y", -1.0, False)
_add_spherical("k", -1.0, False)
