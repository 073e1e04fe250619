"""`expm`, `sqrtm` and `logm` on the tape, against SciPy's."""

import numpy as np
import pytest
from scipy.linalg import expm, logm, sqrtm

from autodiff.tapes import Taped, assert_derivatives
from rgeo._tracing.traces import Refusal

A, W = np.random.default_rng(0).standard_normal((2, 5, 5))
Q = np.linalg.qr(A)[0]
TURN = (A - A.T) / np.linalg.norm(A - A.T, 2)
WITH_ROOTS = {
    "definite": A @ A.T + np.eye(5),
    "wide spectrum": Q * np.logspace(-1.5, 1.5, 5) @ Q.T,
    "skewed": A + 4 * np.eye(5),
    "huge": 1e12 * (A + 4 * np.eye(5)),
    "tiny": 1e-12 * (A + 4 * np.eye(5)),
    "nearly a half turn": expm(3.1 * TURN),
    "complex": A + 1j * W,
}
ANY = {
    "small": 1e-9 * A,
    "plain": A,
    "large": 20 * A,
    "turns": 90 * TURN,
    "decays": -A @ A.T - 30 * np.eye(5),
}
ANY |= {
    "far from normal": np.diag([1.0, -1, 2, 0, 1]) + 1e4 * np.eye(5, k=4),
    "complex": A + 1j * W,
}
CASES = [pytest.param(expm, a, id=f"expm, {name}") for name, a in ANY.items()]
for function in sqrtm, logm:
    CASES += [
        pytest.param(function, a, id=f"{function.__name__}, {n}") for n, a in WITH_ROOTS.items()
    ]


def weighted(function):
    return lambda x: np.sum(W * function(x)).real


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
@pytest.mark.parametrize(("function", "a"), CASES)
def test_values_are_scipys(function, a):
    value = Taped(weighted(function), a)(a, a)[0]
    assert abs(value - weighted(function)(a)) < 2e-13 * np.linalg.norm(function(a))


@pytest.mark.parametrize("function", [expm, sqrtm, logm])
def test_one_tape_serves_a_range_and_fails_beyond_it(function):
    a = np.eye(5) + A / 4
    cost = weighted(function)
    taped = Taped(cost, a)
    assert taped(1.5 * a, a)[0] == pytest.approx(cost(1.5 * a), rel=1e-12)
    assert taped(Q * np.logspace(-7, 2, 5) @ Q.T, a) is None


def test_a_stack_may_mix_sizes():
    assert_derivatives(
        lambda x: np.sum(W * expm(np.stack([x / 100, 30 * (x - x.T)]))), A, tolerance=1e-5
    )


@pytest.mark.parametrize("function", [sqrtm, logm])
def test_a_negative_eigenvalue_is_refused(function):
    with pytest.raises(Refusal, match=function.__name__):
        Taped(weighted(function), Q * [-2.0, 1, 2, 3, 4] @ Q.T)


@pytest.mark.filterwarnings("ignore:.*singular")
def test_the_root_of_singular_data_is_scipys():
    v = np.diag([1.0, 2, 0, 4, 3])  # for a double zero, SciPy 1.18 itself gives NaN
    assert_derivatives(lambda x, v: np.sum(np.sin(sqrtm(v @ v) @ x)), A, v)
