"""The manifolds `symmetric` and `skew`, which differ by the sign in a = sign a'."""

import functools
import sys
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import field, size
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import kernel
from rgeo._geometry.mirrored import SKEW, mirror, mirrored_dim, pack, unpack
from rgeo._geometry.nearest_points import finite
from rgeo._geometry.shapes import check_size, gaussian
from rgeo._native.jit import belonging_to, helper, public
from rgeo._numerics.annotations import Array
from rgeo._numerics.vectors import combine, gaussian_like, unit_or_zero

_ROLES = ["project", "retract", "transport", "riemannian_hessian", "exp", "log", "dist"]
_ROLES += ["to_coordinates", "from_coordinates", "nearest"]


def kernels_for(module: str, sign: float) -> tuple[Any, ...]:
    """The kernels that involve the sign, as the module's own."""
    own = belonging_to(module)

    @helper
    def dim(x: Array) -> int:
        return mirrored_dim(sign, len(x), x)

    @kernel(square)
    @own
    def project(x: Array, u: Array, out: Array) -> None:
        """(u + u') / 2, or for skew matrices (u - u') / 2."""
        mirror(sign, u, out)

    @kernel(square)
    @own
    def retract(x: Array, u: Array, out: Array) -> None:
        """x + u, projected to remove its rounding."""
        combine(1.0, x, 1.0, u, out)
        mirror(sign, out, out)

    @kernel(square, dim)
    @own
    def to_coordinates(x: Array, u: Array, out: Array) -> None:
        """The lower triangle of u by rows, times sqrt(2) off the diagonal, as real numbers."""
        pack(sign, u, out)

    @kernel(square, dim)
    @own
    def from_coordinates(x: Array, c: Array, out: Array) -> None:
        """The tangent with the coordinates c."""
        unpack(sign, c, out)

    @kernel(square)
    @own
    def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
        """The projection of the Euclidean gradient."""
        mirror(sign, egrad, out)

    @kernel(square)
    @own
    def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
        """The projection of ehess, the Euclidean Hessian applied to u."""
        mirror(sign, ehess, out)

    @kernel(finite(square))
    @own
    def nearest(x: Array, out: Array) -> None:
        """The projection of any square x."""
        mirror(sign, x, out)

    @public
    @own
    def random_point(
        rng: np.random.Generator, n: int, dtype: Any = np.float64, out: Array | None = None
    ) -> Array:
        """The projection of a matrix of standard normal numbers."""
        check_size(n)
        x = gaussian(rng, (n, n), dtype, out)
        mirror(sign, x, x)
        return x

    @kernel(square)
    @own
    def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
        """A uniformly distributed tangent of length 1."""
        mirror(sign, gaussian_like(rng, x), out)
        unit_or_zero(out)

    return (
        *(project, retract, to_coordinates, from_coordinates),
        *(riemannian_gradient, riemannian_hessian, nearest, random_point, random_tangent),
    )


def assemble(module: str, sign: float, n: int, dtype: Any) -> Manifold:
    """The manifold of the module's kernels."""
    n, dtype, kernels = size("n", n), field(dtype), sys.modules[module]
    kind = "skew-" * (sign == SKEW) + ("Hermitian" if dtype.kind == "c" else "symmetric")
    return Manifold(
        (n, n),
        n * n if dtype.kind == "c" else n * (n + int(sign)) // 2,
        **{role: getattr(kernels, role) for role in _ROLES},
        random_point=functools.partial(kernels.random_point, n=n, dtype=dtype),
        dtype=dtype,
        name=f"{module.removeprefix('rgeo.')}({n})",
        requirement=f"be {kind}",
    )
