"""What rgeo's own manifolds can say of themselves beyond the arguments of `Manifold`."""

from collections.abc import Callable
from dataclasses import replace

from rgeo._bundle.manifold import Manifold, Part, assemble
from rgeo._bundle.options import Kernel
from rgeo._native.layouts import Factors


def _changed(manifold: Manifold, change: Callable[[Part], Part]) -> Manifold:
    name, parts, *rest = manifold.__getstate__()
    return assemble(name, list(map(change, parts)), *rest)


def along_curves(manifold: Manifold, retract: Kernel) -> Manifold:
    """Note that a manifold's Hessian is the second derivative along this retraction's curves, not
    along geodesics. The two agree at critical points, so only the checks need to know."""
    return _changed(manifold, lambda part: replace(part, curves=retract))


def unconstrained(manifold: Manifold) -> Manifold:
    """Note that a manifold is a whole space of arrays, so that each number is a variable."""
    return _changed(manifold, lambda part: replace(part, is_flat=True))


def cone(manifold: Manifold) -> Manifold:
    """Note that lengths on a manifold are in the units of its points, so that 1 means nothing."""
    return _changed(manifold, lambda part: replace(part, is_cone=True))


def made_of_frames(manifold: Manifold, rows: int, columns: int) -> Manifold:
    """Note that a point's entries are a row of matrices of this shape, and that all the manifold
    asks of them nearby is orthonormal columns."""
    return _changed(manifold, lambda part: replace(part, frames=(rows, columns)))


def turning(manifold: Manifold, n: int) -> Manifold:
    """Note that a point begins with an (n, n) rotation, whose coordinates come first. Any others
    are those of a translation."""
    return _changed(manifold, lambda part: replace(part, turns=n * (n - 1) // 2))


def factored(manifold: Manifold, factorize: Kernel) -> Manifold:
    """Note that a point stands for one array, and give the function from any such to a point."""
    return _changed(manifold, lambda part: replace(part, factorize=factorize))


def with_kernel(manifold: Manifold, role: str, kernel: Kernel) -> Manifold:
    """Add a kernel that `Manifold` does not take: "precondition", `(x, u)`, which solvers use
    unless they have a better, or "carry_momentum", `(x, y, u)`, for stochastic steps."""
    return _changed(manifold, lambda part: replace(part, kernels=(*part.kernels, (role, kernel))))


def taking_tangents(manifold: Manifold) -> Manifold:
    """The manifold for a problem whose egrad and ehess give, for each point held as `Factors`, what
    only needs projecting to be the Riemannian derivative."""

    def projecting(part: Part) -> Part:
        kernels = tuple(pair for pair in part.kernels if not pair[0].startswith("riemannian_"))
        kernels += (("project_ehess", dict(kernels)["project"]),)
        return replace(part, kernels=kernels) if isinstance(part.form, Factors) else part

    return _changed(manifold, projecting)
