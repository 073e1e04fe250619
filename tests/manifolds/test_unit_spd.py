import numpy as np
import pytest

import rgeo
from manifolds.cases import COMPLEX, CONE, Case, definite_defect
from manifolds.conformance import conformance
from rgeo import unit_spd


def unit_defect(x):
    return max(definite_defect(x), abs(np.linalg.det(x) - 1) / np.linalg.cond(x))


CASES = [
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
]

TestConformance = conformance(CASES)


def test_a_start_needs_its_determinant():
    with pytest.raises(ValueError, match="determinant 1"):
        rgeo.minimize(np.sum, 2 * np.eye(2), unit_spd.manifold(2), egrad=np.ones_like)
