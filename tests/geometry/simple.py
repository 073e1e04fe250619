import numpy as np

from geometry import Case
from rgeo import (
    circle,
    hyperboloid,
    oblique,
    poincare,
    positive,
    psd,
    simplex,
    skew,
    subsphere,
    symmetric,
)

COMPLEX = {"dtype": np.complex128}
SPAN = np.random.default_rng(1).standard_normal((8, 3))
COMPLEX_SPAN = SPAN[:, :2] + 1j * SPAN[::-1, 1:]


class Transposed:
    """Pymanopt's oblique manifold has unit columns."""

    def __init__(self, twin):
        self.twin, self.dim = twin, twin.dim

    def __getattr__(self, name):
        return lambda *arrays: np.transpose(getattr(self.twin, name)(*(a.T for a in arrays)))


def unit_rows(x):
    return np.abs(np.linalg.norm(x, axis=1) - 1).max()


def unit_moduli(x):
    return np.abs(np.abs(x) - 1).max()


def mirrored(sign):
    return lambda x: np.abs(x - sign * x.conj().T).max()


def holds(condition):
    return 0.0 if np.all(condition) else np.inf


def positivity(x):
    return holds((x > 0) & (x < np.inf))


def probabilities(x):
    return positivity(x) + abs(x.sum() - 1)


def in_ball(x):
    return holds(x @ x < 1)


def on_sheet(x):
    return abs(x[0] / np.sqrt(1 + x[1:] @ x[1:]) - 1)


def restricted(name, span, complement, twin=None):
    def defect(x):
        inside = span @ np.linalg.lstsq(span, x)[0]
        return max(abs(np.linalg.norm(x) - 1), np.linalg.norm(inside if complement else x - inside))

    data = (subsphere.subspace(span, complement=complement),)
    return Case(name, subsphere, (), defect, data=data, twin=twin)


def bowl(rng, x):
    """sum(w (x - c)^2) / 2 for a nearby c, since a wilder cost may fall for ever."""
    weights, centre = rng.uniform(0.5, 2, x.shape), x * rng.uniform(0.3, 0.9, x.shape)
    return (
        lambda x: 0.5 * np.sum(weights * (x - centre) ** 2),
        lambda x: weights * (x - centre),
        lambda x, u: weights * u,
    )


def gram_cost(rng, x):
    """|x x' - A|^2 / 4n, for a positive definite A."""
    root = rng.standard_normal((len(x), len(x)))
    a, n = root @ root.T + np.eye(len(x)), len(x)
    return (
        lambda x: np.linalg.norm(x @ x.conj().T - a) ** 2 / (4 * n),
        lambda x: (x @ x.conj().T - a) @ x / n,
        lambda x, u: ((u @ x.conj().T + x @ u.conj().T) @ x + (x @ x.conj().T - a) @ u) / n,
    )


def factors(name, n, k, **more):
    return Case(
        name,
        psd,
        (n, k),
        lambda x: holds(np.isfinite(x)),
        quotient=lambda x, y: np.linalg.norm(x @ x.conj().T - y @ y.conj().T),
        cost=gram_cost,
        injectivity=lambda x: np.linalg.svd(x)[1][-1],
        **more,
    )


CASES = [
    Case("oblique", oblique, (5, 3), unit_rows, twin=lambda m: Transposed(m.Oblique(3, 5))),
    Case("oblique-2", oblique, (9, 2), unit_rows, twin=lambda m: Transposed(m.Oblique(2, 9))),
    Case("oblique-17", oblique, (3, 17), unit_rows, twin=lambda m: Transposed(m.Oblique(17, 3))),
    Case("complex-oblique", oblique, (3, 4), unit_rows, options=COMPLEX),
    # Pymanopt's exp drops the imaginary part, and its transport is a projection.
    Case(
        "circle",
        circle,
        (6,),
        unit_moduli,
        twin=lambda m: m.ComplexCircle(6),
        skip=("exp", "transport"),
    ),
    restricted("subsphere", SPAN, False, lambda m: m.SphereSubspaceIntersection(SPAN)),
    restricted("complement", SPAN, True, lambda m: m.SphereSubspaceComplementIntersection(SPAN)),
    restricted("complex-complement", COMPLEX_SPAN, True),
    Case("symmetric", symmetric, (4,), mirrored(1), twin=lambda m: m.Symmetric(4)),
    Case("hermitian", symmetric, (3,), mirrored(1), options=COMPLEX),
    Case("skew", skew, (4,), mirrored(-1), twin=lambda m: m.SkewSymmetric(4)),
    Case("skew-hermitian", skew, (3,), mirrored(-1), options=COMPLEX),
    Case(
        "positive",
        positive,
        ((3, 2),),
        positivity,
        twin=lambda m: m.Positive(3, 2, use_parallel_transport=True),
        skip=("retract",),
        cost=bowl,
    ),
    Case("simplex", simplex, (6,), probabilities, injectivity=lambda x: 2 * np.sqrt(x.min())),
    Case(
        "poincare",
        poincare,
        (4,),
        in_ball,
        twin=lambda m: m.PoincareBall(4),
        skip=("transport",),
        cost=bowl,
    ),
    Case("hyperboloid", hyperboloid, (4,), on_sheet),
    factors("psd", 7, 3, twin=lambda m: m.PSDFixedRank(7, 3)),
    factors("psd-square", 3, 3, twin=lambda m: m.PSDFixedRank(3, 3)),
    factors("complex-psd", 5, 2, options=COMPLEX, twin=lambda m: m.PSDFixedRankComplex(5, 2)),
]
