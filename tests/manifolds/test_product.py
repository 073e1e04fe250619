import pytest

from manifolds.cases import CONE, Case, definite_defect, rotation_defect, unit_length
from manifolds.conformance import conformance
from rgeo import flag, product, rotations, spd, sphere

PAIR = product.manifold((sphere.manifold(4), rotations.manifold(3)))
STACK = product.power(spd.manifold(3), 3)


def combined(name, manifold, defect):
    return Case(name, product, (), defect, data=(manifold,), build=lambda: manifold)


CASES = [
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
    Case(
        "spd-power",
        product,
        (),
        lambda x: max(map(definite_defect, x)),
        data=(STACK,),
        build=lambda: STACK,
        **CONE,
    ),
]
MISTAKES = [
    (lambda: product.power(sphere.manifold(2), 0), "k must be at least 1"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)


def test_geodesics_need_those_of_every_factor(rng):
    manifold = product.manifold((sphere.manifold(4), flag.manifold(4, (1, 2))))
    x = manifold.random_point(rng)
    u = manifold.random_tangent(rng, x)
    assert manifold.exp(x, u)[0] == pytest.approx(sphere.exp(x[0], u[0]))
    for name in "log", "dist":
        with pytest.raises(TypeError, match=f"has no {name}"):
            getattr(manifold, name)(x, x)
