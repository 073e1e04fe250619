"""What JAX compiles of one traced function.

Even a trivial call of JAX takes as long as some twenty of a small jitted gradient, and each array
that is handed over adds to that. So the point and small data travel in one vector, and the cost
comes with its gradient and, if that is small, its whole Hessian.
"""

import functools
import hashlib
import math
from typing import Any

import numpy as np

from rgeo._autodiff.jax_precision import apart_in_float64, in_float64
from rgeo._autodiff.programs import remembered
from rgeo._native.layouts import leaves

_WHOLE_SIZE, _WHOLE_FLOPS = 128, 5e5  # up to which a Hessian takes no longer than a call does
_PACKED_SIZE = 2000
_SMALL_FLOPS = 1e6  # below which waking XLA's threads takes longer than the work


def _flops(lowered: Any) -> float:
    work = lowered.cost_analysis()
    if not work or "while" in lowered.as_text():  # whose turns are not counted
        return math.inf
    return work.get("flops", 0) + 20 * work.get("transcendentals", 0)


def _executable(lowered: Any) -> Any:
    def compile_it() -> Any:
        is_small = _flops(lowered) < _SMALL_FLOPS
        return lowered.compile({"xla_cpu_multi_thread_eigen": False} if is_small else None)

    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function that is
        return compile_it()
    return remembered(hashlib.sha256(text.encode()).digest(), compile_it)


class Program:
    """Its data are the traced constants and then the arguments. The methods that `run` names take a
    flat point, in which a complex number is two real ones, then the data, and perhaps a vector."""

    def __init__(self, jax: Any, jaxpr: Any, form: Any) -> None:
        self.jax, self.jaxpr, self.form = jax, jaxpr, form
        self.size = sum(leaf.doubles for leaf in leaves(form))
        arguments = jaxpr.invars[len(list(leaves(form))) :]
        self._kinds = [variable.aval for variable in (*jaxpr.constvars, *arguments)]
        self.is_packed = [k.dtype == np.float64 and k.size <= _PACKED_SIZE for k in self._kinds]
        self._executables: dict[str, Any] = {}

    def values(self, flat: Any, data: Any) -> Any:
        jnp, parts, start, count = self.jax.numpy, [], 0, len(self.jaxpr.constvars)
        for leaf in leaves(self.form):
            part, start = flat[start : start + leaf.doubles], start + leaf.doubles
            part = self.jax.lax.complex(part[::2], part[1::2]) if leaf.dtype.kind == "c" else part
            parts.append(part.reshape(leaf.shape))
        outputs = self.jax.core.eval_jaxpr(self.jaxpr, data[:count], *parts, *data[count:])
        return jnp.concatenate([jnp.ravel(output) for output in outputs])

    def _reals(self, flat: Any, data: Any) -> Any:
        jnp, values = self.jax.numpy, self.values(flat, data)
        return (
            jnp.stack((values.real, values.imag), 1).ravel() if jnp.iscomplexobj(values) else values
        )

    def _cost(self, flat: Any, data: Any) -> Any:
        return self.values(flat, data)[0].astype(float)

    def first_order(self, flat: Any, data: Any) -> Any:
        return self.jax.numpy.hstack(self.jax.value_and_grad(self._cost)(flat, data))

    def second_order(self, flat: Any, data: Any) -> Any:
        hessian = self.jax.hessian(self._cost)(flat, data)
        return self.jax.numpy.hstack((self.first_order(flat, data), hessian.ravel()))

    def ehess(self, flat: Any, data: Any, u: Any) -> Any:
        return self.jax.jvp(lambda y: self.jax.grad(self._cost)(y, data), (flat,), (u,))[1]

    def jac(self, flat: Any, data: Any) -> Any:
        return self.jax.jacfwd(self._reals)(flat, data)

    def jvp(self, flat: Any, data: Any, u: Any) -> Any:
        return self.jax.jvp(lambda y: self._reals(y, data), (flat,), (u,))[1]

    def vjp(self, flat: Any, data: Any, w: Any) -> Any:
        return self.jax.vjp(lambda y: self._reals(y, data), flat)[1](w)[0]

    def _lowered(self, name: str, length: int) -> Any:
        def unpacking(packet: Any, *large: Any) -> Any:
            others, data, start = iter(large), [], self.size
            for kind, is_packed in zip(self._kinds, self.is_packed, strict=True):
                end = start + kind.size * is_packed
                data.append(packet[start:end].reshape(kind.shape) if is_packed else next(others))
                start = end
            vector = [packet[start:]] * (start < length)
            return getattr(self, name)(packet[: self.size], data, *vector)

        pairs = zip(self._kinds, self.is_packed, strict=True)
        kinds = [((length,), float), *((k.shape, k.dtype) for k, packed in pairs if not packed)]
        shapes = (self.jax.ShapeDtypeStruct(*kind) for kind in kinds)
        with apart_in_float64(self.jax):
            return self.jax.jit(unpacking, keep_unused=True).lower(*shapes)

    def run(self, name: str, small: tuple[Any, ...], large: list[Any]) -> np.ndarray:
        """`small` has the flat point, the data that are packed, and any vector."""
        packet = np.concatenate(small)
        with in_float64(self.jax):
            if name not in self._executables:
                self._executables[name] = _executable(self._lowered(name, len(packet)))
            return np.asarray(self._executables[name](packet, *large))

    @functools.cached_property
    def has_small_hessian(self) -> bool:
        if self.size > _WHOLE_SIZE:
            return False
        length = self.size + sum(k.size * packed for k, packed in zip(self._kinds, self.is_packed))
        with in_float64(self.jax):
            if self.size * _flops(self._lowered("first_order", length)) > _WHOLE_FLOPS:
                return False
            try:
                self._executables["second_order"] = _executable(
                    self._lowered("second_order", length)
                )
            except Exception:  # a custom rule may allow none, and the method may need none
                return False
        return True
