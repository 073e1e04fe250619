import numpy as np

from geometry import Case, orthonormality
from rgeo import euclidean, grassmann, orthogonal, product, rotations, sphere, stiefel

COMPLEX = {"dtype": np.complex128}


def unit_length(x):
    return abs(np.linalg.norm(x) - 1)


def rotation_defect(x):
    return max(orthonormality(x), abs(np.linalg.det(x) - 1) / 10)


def subspace_gap(x, y):
    return np.linalg.norm(x @ x.conj().T - y @ y.conj().T)


def subspace_cost(rng, x):
    """trace(M + M M) for M = x'Ax, which depends on the span alone."""
    a = rng.standard_normal((len(x), len(x)))
    a = (a + a.T) / len(x)

    def cost(x):
        m = x.conj().T @ a @ x
        return np.trace(m + m @ m).real

    def egrad(x):
        return 2 * a @ x + 4 * a @ x @ (x.conj().T @ a @ x)

    def ehess(x, u):
        change = u.conj().T @ a @ x + x.conj().T @ a @ u
        return 2 * a @ u + 4 * a @ u @ (x.conj().T @ a @ x) + 4 * a @ x @ change

    return cost, egrad, ehess


def combined(name, manifold, defect):
    return Case(name, product, (), defect, data=(manifold,), build=lambda: manifold)


SUBSPACES = {"quotient": subspace_gap, "cost": subspace_cost}
PAIR = product.manifold((sphere.manifold(4), rotations.manifold(3)))

CASES = [
    Case("euclidean", euclidean, ((3, 4),), lambda x: 0.0, twin=lambda m: m.Euclidean(3, 4)),
    Case("complex-euclidean", euclidean, (5,), lambda x: 0.0, options=COMPLEX),
    Case("sphere", sphere, (7,), unit_length, twin=lambda m: m.Sphere(7)),
    Case("complex-sphere", sphere, (4,), unit_length, options=COMPLEX),
    Case("stiefel", stiefel, (7, 3), orthonormality, twin=lambda m: m.Stiefel(7, 3)),
    Case("stiefel-wide", stiefel, (90, 70), orthonormality, twin=lambda m: m.Stiefel(90, 70)),
    Case("stiefel-tall", stiefel, (1500, 9), orthonormality),
    Case("complex-stiefel", stiefel, (5, 3), orthonormality, options=COMPLEX),
    Case(
        "grassmann",
        grassmann,
        (7, 3),
        orthonormality,
        twin=lambda m: m.Grassmann(7, 3),
        skip=("retract",),
        **SUBSPACES,
    ),
    Case("grassmann-fat", grassmann, (5, 4), orthonormality, **SUBSPACES),
    Case("projective", grassmann, (5, 1), orthonormality, **SUBSPACES),
    Case(
        "complex-grassmann",
        grassmann,
        (6, 2),
        orthonormality,
        options=COMPLEX,
        twin=lambda m: m.ComplexGrassmann(6, 2),
        skip=("retract",),
        **SUBSPACES,
    ),
    Case("orthogonal", orthogonal, (4,), orthonormality, twin=lambda m: m.Stiefel(4, 4)),
    Case("rotations-2", rotations, (2,), rotation_defect),
    Case("rotations-3", rotations, (3,), rotation_defect),
    Case("rotations-5", rotations, (5,), rotation_defect),
    combined("product", PAIR, lambda x: max(unit_length(x[0]), rotation_defect(x[1]))),
    combined(
        "power",
        product.power(rotations.manifold(3), 4),
        lambda x: max(map(rotation_defect, x)),
    ),
    combined(
        "power-of-product",
        product.power(PAIR, 3),
        lambda x: max(*map(unit_length, x[0]), *map(rotation_defect, x[1])),
    ),
]
