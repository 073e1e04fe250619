"""Which functions may go without a new trace."""

import numpy as np
import scipy.sparse

from rgeo._autodiff.self_contained import identity

SPARSE = scipy.sparse.eye_array(3, format="csr")


def helper(x, a):
    return x * a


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
        helper.__call__,
        lambda x, a: x * held[0],
        lambda x, a: [SPARSE @ y for y in x],
        lambda x, a: helper(x, a),
        lambda x, a: x * np.random.rand(),
        lambda x, a, b=held: x * b[0],
    ):
        assert identity(function, (a,)) is None
    assert identity(scaled_by(2.0), (np.arange(2),)) is identity(scaled_by(2.0), ({},)) is None
