import numpy as np
import pytest
import scipy.linalg
from eigen.test_eigenspace import with_spectrum
from numba import njit

from rgeo import sylvester

VALUES = np.arange(1.0, 31)


@pytest.mark.parametrize("columns", [[26, 27, 28, 29], [0], [3, 14, 15]])
def test_converges_cubically_to_the_nearby_subspace(columns, rng):
    a, q = with_spectrum(VALUES, rng)
    x0 = q[:, columns] + 4e-3 * rng.standard_normal((30, len(columns)))
    errors = [
        scipy.linalg.subspace_angles(sylvester.refine(a, x0, 0.0, steps).vectors, q[:, columns])[0]
        for steps in range(2)
    ]
    assert errors[1] < 30 * errors[0] ** 3
    result = sylvester.refine(a, x0)
    assert result.success and result.nit <= 3
    np.testing.assert_allclose(result.values, VALUES[columns], 1e-13)


def test_a_step_is_that_of_the_sylvester_equation(rng):
    a, q = with_spectrum(VALUES, rng)
    x0 = q[:, -3:] + 0.05 * rng.standard_normal((30, 3))
    q = scipy.linalg.qr(x0)[0]
    n = q.T @ a @ q
    z = scipy.linalg.solve_sylvester(-n[:3, :3], n[3:, 3:], n[:3, 3:])
    result = sylvester.refine(a, x0, 1e-14, 1)
    assert not result.success
    assert scipy.linalg.subspace_angles(result.vectors, q[:, :3] - q[:, 3:] @ z.T)[0] < 1e-12


def test_multiple_values_ties_and_the_whole_space(rng):
    a, q = with_spectrum(np.r_[1, 1, 1, VALUES[3:]], rng)
    result = sylvester.refine(a, q[:, :2] + 1e-3 * rng.standard_normal((30, 2)))
    assert result.success and result.values == pytest.approx([1, 1])
    assert sylvester.refine(np.diag([1.0, 2.0]), np.ones((2, 1))).success
    assert sylvester.refine(np.diag([3.0, 1.0]), np.eye(2)).values == pytest.approx([1, 3])


def test_runs_in_jitted_code():
    lowest = njit(lambda a, x: sylvester.refine(a, x).values[0])
    assert lowest(np.diag(VALUES), np.eye(30, 1) + 0.01) == pytest.approx(1)


@pytest.mark.parametrize(
    ("a", "x0", "message"),
    [
        (np.ones((3, 4)), np.ones((3, 1)), "a has shape"),
        (np.eye(3), np.ones((4, 1)), "x0 has shape"),
        (np.eye(3), np.ones(3), "x0 has shape"),
        (np.eye(3), np.ones((3, 4)), "from 1 to 3 columns"),
        (np.tri(3), np.ones((3, 1)), "not symmetric"),
        (np.eye(3) * np.nan, np.ones((3, 1)), "a holds NaN"),
        (np.eye(3), np.ones((3, 2)), "column 1 of x0"),
    ],
)
def test_bad_input(a, x0, message):
    with pytest.raises(ValueError, match=message):
        sylvester.refine(a, x0)
