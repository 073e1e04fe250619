import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from rgeo import Status, linalg, linear_cg, tcg
from solvers.operators import jacobi, symmetric, times


def test_linear_cg_keeps_pace_with_scipy(rng):
    a = scipy.sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (400, 400), "csr")
    b, iterations = rng.standard_normal(400), []
    expected, _ = scipy.sparse.linalg.cg(a, b, rtol=1e-10, callback=iterations.append)
    result = linear_cg.solve(times, b, (linalg.csr(a),))
    assert result.success and abs(result.nit - len(iterations)) <= 1
    assert result.grad_norm == pytest.approx(np.linalg.norm(a @ result.x - b), rel=1e-3)
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


def test_linear_cg_on_a_complex_block(rng):
    g = rng.standard_normal((6, 6)) + 1j * rng.standard_normal((6, 6))
    a, b = g @ g.conj().T + np.eye(6), g[:, :2]
    np.testing.assert_allclose(linear_cg.solve(times, b, (a,)).x, np.linalg.solve(a, b), atol=1e-8)


def test_linear_cg_tells_the_truth(rng):
    a, b = symmetric(rng, np.logspace(0, 3, 20)), rng.standard_normal(20)
    assert linear_cg.solve(times, b, (a,), max_iter=3).status == Status.MAX_ITER
    assert linear_cg.solve(times, b, (a,), rtol=1e-18, max_iter=10**4).status == Status.STALLED
    assert linear_cg.solve(times, 0 * b, (a,)).success
    assert linear_cg.solve(times, b, (np.diag(np.diag(a)),), jacobi).nit == 1
    with pytest.raises(ValueError, match="operator must be positive definite"):
        linear_cg.solve(times, b, (-a,))


@pytest.mark.parametrize(
    "form",
    [
        lambda a: lambda u, *args: a @ u,
        np.asarray,
        scipy.sparse.csr_array,
        scipy.sparse.linalg.aslinearoperator,
    ],
)
def test_python_operators_do_as_jitted_ones(form, rng):
    a, b = symmetric(rng, np.logspace(0, 1, 20)), rng.standard_normal(20)
    inverse = form(np.diag(1 / np.diag(a)))
    for given in (form(a), list(b)), (form(a), b, (), inverse), (times, b, (a,), inverse):
        np.testing.assert_allclose(linear_cg.solve(*given).x, np.linalg.solve(a, b), atol=1e-9)
    step, expected = (
        tcg.solve(form(a), b, 0.5, (a,), jacobi),
        tcg.solve(times, b, 0.5, (a,), jacobi),
    )
    assert step[2:] == pytest.approx(expected[2:])
    np.testing.assert_allclose(step.eta, expected.eta)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (np.eye(4), r"operator has shape \(4, 4\)"),
        (lambda u: u[1:], "operator returned has shape"),
        (lambda u: 1j * u, "operator returned is complex"),
        (lambda u, a: u, r"called as operator\(x\)"),
        (None, "operator must be a function"),
    ],
)
def test_a_python_operator_that_does_not_fit_is_named(operator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        linear_cg.solve(operator, np.ones(3))
