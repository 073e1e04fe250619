"""What cannot be traced is refused, at its line. None of this needs PyTensor."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numba import njit

import rgeo
from rgeo._autodiff.self_contained import identity

SPARSE = scipy.sparse.eye_array(3, format="csr")
jitted = njit(lambda x: x.sum())


def branches(x, a):
    y = x * 2
    if y[0] > 0:
        return y[0]
    return y[1]


def fills_a_plain_array(x, a):
    r = np.zeros(3)
    r[0] = x[0]
    return r.sum()


def adds_to_a_plain_array(x, a):
    r = np.zeros(3)
    r += x
    return r.sum()


def writes_to_x(x, a):
    y = x[:2]
    y *= 2
    return x.sum()


def reads_an_outdated_view(x, a):
    y = x * 2
    head = y[:2]
    y += 1
    return head.sum()


def writes_to_its_entries(x, a):
    y = x * 2
    np.asarray(y)[0] = 0
    return y.sum()


REFUSED = [
    (branches, 2, "branches on a value"),
    (fills_a_plain_array, 2, "np.stack or np.zeros_like"),
    (adds_to_a_plain_array, 2, r"use a = a \+ b"),
    (writes_to_x, 2, "it changes x, args"),
    (reads_an_outdated_view, 4, "changed in place through another"),
    (writes_to_its_entries, 2, "read-only"),
    (lambda x, a: x[0] if x[1] == 0 else x[2], 0, "branches on a value"),
    (lambda x, a: x[0] if a[0, 0] else x[2], 0, "branches on a value"),
    (lambda x, a: max(x[0], x[1]), 0, "branches on a value"),
    (lambda x, a: math.exp(x[0]), 0, "asks for a plain number"),
    (lambda x, a: x.sum().item(), 0, "asks for a plain number"),
    (lambda x, a: np.median(x), 0, "numpy.median is not supported"),
    (lambda x, a: np.linalg.svd(a * x)[1][0], 0, "linalg.svd is not supported"),
    (lambda x, a: np.linalg.trace(a * x), 0, "linalg.trace is not supported"),
    (lambda x, a: np.cbrt(x).sum(), 0, "cbrt is not supported"),
    (lambda x, a: np.add.reduce(x), 0, "add.reduce is not supported"),
    (lambda x, a: np.sum(x, where=[True, False, True]), 0, "sum is not supported with these"),
    (lambda x, a: np.exp(x, dtype=np.float32).sum(), 0, "exp is not supported with these"),
    (lambda x, a: scipy.linalg.expm(a * x)[0, 0], 0, ""),
    (lambda x, a: np.asarray(x, dtype=float).sum(), 0, "makes a plain array"),
    (lambda x, a: jitted(x), 0, "call its py_func"),
    (lambda x, a: abs(np.exp(1j * x).sum()), 0, "complex numbers"),
    (lambda x, a: x.sum() / len(x[x > 0]), 0, "what a mask selects"),
    (lambda x, a: (x + SPARSE).sum(), 0, "sparse matrix can take part in @"),
    (lambda x, a: x @ np.ones(4), 0, "mismatch"),
    (lambda x, a: x[np.array([3])].sum(), 0, "out of bounds"),
]


@pytest.mark.parametrize(("cost", "offset", "cause"), REFUSED)
def test_a_refusal_names_the_line(cost, offset, cause):
    line = cost.__code__.co_firstlineno + offset
    with pytest.raises(TypeError, match=rf"line {line} of .*test_tracing.py, `.*`: .*{cause}"):
        rgeo.minimize(cost, None, rgeo.sphere.manifold(3), args=np.eye(3), autodiff="pytensor")


def test_the_users_own_exception_arrives():
    def cost(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        rgeo.Problem(rgeo.sphere.manifold(3), cost, autodiff="pytensor")


def test_a_cost_must_be_a_number():
    with pytest.raises(ValueError, match=r"real scalar, but has shape \(3,\)"):
        rgeo.Problem(rgeo.sphere.manifold(3), lambda x: x * x, autodiff="pytensor")


def test_a_long_loop_is_warned_of_and_an_endless_one_refused():
    def cost(x):
        while True:
            x = np.sin(x)

    with pytest.raises(TypeError, match="over 5000 steps"), pytest.warns(match="compiles slowly"):
        rgeo.Problem(rgeo.sphere.manifold(3), cost, autodiff="pytensor")


def test_only_a_function_that_reads_nothing_else_goes_without_a_new_trace():
    a, held = np.eye(2), [1.0]

    def imports(x, a):
        import os

        return x * os.getpid()

    def scaled_by(factor):
        return lambda x, a: sum(np.sin(y) * factor for y in x)

    assert identity(scaled_by(2.0), (a,)) == identity(scaled_by(2.0), (2 * a,)) is not None
    others = [(scaled_by(3.0), (a,)), (scaled_by(2), (a,)), (scaled_by(2.0), (np.eye(3),))]
    assert identity(scaled_by(2.0), (a,)) not in [identity(*other) for other in others]
    arrays = a, 2 * a, a.ravel(), a.view(int), a.copy()
    keys = [identity(scaled_by(array), (a,)) for array in arrays]
    assert None not in keys and keys[0] == keys[-1] and len(set(keys)) == 4
    for function in (
        scaled_by(np.ones(5000)),
        scaled_by(a.astype(object)),
        scaled_by(np.ma.array(a)),
        lambda x, b: x * a.base,
        imports,
        branches.__call__,
        lambda x, a: x * held[0],
        lambda x, a: [SPARSE @ y for y in x],
        lambda x, a: branches(x, a),
        lambda x, a: x * np.random.rand(),
        lambda x, a, b=held: x * b[0],
    ):
        assert identity(function, (a,)) is None
    assert identity(scaled_by(2.0), (np.arange(2),)) is identity(scaled_by(2.0), ({},)) is None
