import numpy as np

from geometry import Case, orthonormality
from geometry.core import COMPLEX, rotation_defect
from rgeo import product, rigid, spd, unit_spd, unitary


def definite_defect(x):
    if not np.linalg.eigvalsh(x)[0] > 0:
        return np.inf
    return np.abs(x - x.conj().T).max()


def unit_defect(x):
    return max(definite_defect(x), abs(np.linalg.det(x) - 1) / np.linalg.cond(x))


def motion_defect(x):
    return max(rotation_defect(x[:-1, :-1]), np.abs(x[-1] - np.eye(len(x))[-1]).max())


def barrier_cost(rng, x):
    """trace(Ax) + trace(B inv(x)), summed over any stack. Its minimiser is positive definite."""
    g = rng.standard_normal((2, *x.shape))
    if np.iscomplexobj(x):
        g = g + 1j * rng.standard_normal(g.shape)
    a, b = (g @ g.conj().mT / x.shape[-1] + np.eye(x.shape[-1])) / 4

    def cost(x):
        return np.vdot(a, x).real + np.vdot(b, np.linalg.inv(x)).real

    def egrad(x):
        inverse = np.linalg.inv(x)
        return a - inverse @ b @ inverse

    def ehess(x, u):
        inverse = np.linalg.inv(x)
        half = inverse @ u @ inverse @ b @ inverse
        return half + half.conj().mT

    return cost, egrad, ehess


CONE = {"cost": barrier_cost, "longest_step": 8.0}
STACK = product.power(spd.manifold(3), 3)


def real_case(n):
    def twin(manifolds):
        return manifolds.SymmetricPositiveDefinite(n)

    return Case(f"spd-{n}", spd, (n,), definite_defect, twin=twin, **CONE)


CASES = [
    *map(real_case, (2, 3, 5, 40)),
    Case(
        "hermitian",
        spd,
        (3,),
        definite_defect,
        options=COMPLEX,
        twin=lambda m: m.HermitianPositiveDefinite(3),
        skip=("dim",),  # Pymanopt says n (n + 1), not n^2
        **CONE,
    ),
    Case("unit-spd-2", unit_spd, (2,), unit_defect, **CONE),
    Case("unit-spd-4", unit_spd, (4,), unit_defect, **CONE),
    Case(
        "unit-hermitian",
        unit_spd,
        (3,),
        unit_defect,
        options=COMPLEX,
        twin=lambda m: m.SpecialHermitianPositiveDefinite(3),
        skip=("dim",),
        **CONE,
    ),
    Case(
        "spd-power",
        product,
        (),
        lambda x: max(map(definite_defect, x)),
        data=(STACK,),
        build=lambda: STACK,
        **CONE,
    ),
    Case("unitary-1", unitary, (1,), orthonormality),
    Case("unitary-3", unitary, (3,), orthonormality),
    Case("rigid-2", rigid, (2,), motion_defect),
    Case("rigid-3", rigid, (3,), motion_defect),
    Case("rigid-4", rigid, (4,), motion_defect),
]
