"""Threads, forks and imports, each in a process of its own, since the failure is its death."""

import os
import textwrap

import pytest
from support.processes import python, script

TWO = {"NUMBA_NUM_THREADS": 2}
WATCHDOG = "import faulthandler; faulthandler.dump_traceback_later(200, exit=True)\n"

PRODUCTS = """
    import multiprocessing, os, sys
    import numpy as np, scipy.sparse
    from numba import njit

    @njit(parallel=True)
    def parallel_sum(a):
        return (a * a).sum()

    def mine():
        assert parallel_sum(np.ones(1000)) == 1000

    def products():
        from rgeo.linalg import csr, matmul

        a, x = np.random.default_rng(0).random((2, 800, 800))
        for matrix in a, csr(scipy.sparse.csr_array(a)):
            assert np.allclose(matmul(matrix, x[:, :4].copy()), a @ x[:, :4])

    def in_child(call):
        child = multiprocessing.get_context("fork").Process(target=call)
        child.start()
        child.join(200)
        child.kill()
        assert child.exitcode == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    "steps",
    [
        "products(); in_child(mine); in_child(products); products()",
        "mine(); in_child(products)",
        "mine(); products(); in_child(lambda: in_child(products))",
    ],
)
def test_fork(steps, tmp_path):
    assert script(tmp_path, f"{PRODUCTS}\n    {steps}; print('done')", **TWO) == "done"


def test_threaded_products_come_from_the_cache_and_leave_numbas_threads_alone(tmp_path):
    text = f"""{PRODUCTS}
    import numba, pytest
    with numba.core.event.install_recorder("numba:compile") as recorder:
        products()
    pytest.raises(ValueError, numba.threading_layer)
    print(len(recorder.buffer), len(sys.modules["rgeo._native.pool"]._started))
    """
    script(tmp_path, text, **TWO)
    assert script(tmp_path, text, **TWO) == "0 1"
    assert script(tmp_path, text, NUMBA_NUM_THREADS=1) == "0 0"


def test_the_pool_does_each_part_once_with_more_threads_than_cores(tmp_path):
    text = """
    import time
    import numba, numpy as np
    from rgeo._native import pool
    from rgeo.linalg import matmul

    rng = np.random.default_rng(0)
    a, out = rng.integers(9, size=(701, 600)).astype(float), np.empty((701, 3))
    for turn in range(1500):
        x = rng.integers(9, size=(600, 3)).astype(float)
        assert np.array_equal(matmul(a, x, out).sum(0), a.sum(0) @ x)
        time.sleep(2 * pool._WAKEFUL * (turn % 30 == 0))
    print(pool._state.threads)
    numba.set_num_threads(2)
    time.sleep(2 * pool._COUNT_LASTS)
    assert np.array_equal(matmul(a, x), a @ x)
    print(pool._state.threads)
    """
    assert script(tmp_path, text, NUMBA_NUM_THREADS=7).split() == ["7", "2"]


@pytest.mark.parametrize(
    "choice",
    [
        {"NUMBA_THREADING_LAYER": "workqueue"},
        {"NUMBA_THREADING_LAYER": None, "NUMBA_THREADING_LAYER_PRIORITY": "workqueue omp tbb"},
    ],
)
def test_parallel_functions_in_a_batch_under_workqueue(choice, tmp_path):
    text = """
    from concurrent.futures import ThreadPoolExecutor
    import numpy as np, rgeo
    from numba import njit, prange

    @njit(parallel=True, cache=True)
    def dot(a, b):
        total = 0.0
        for i in prange(len(a)):
            total += a[i] * b[i]
        return total

    a, sphere = np.arange(1.0, 9), rgeo.sphere.manifold(8)
    serial, egrad = njit(lambda x: x[0]), njit(lambda x: a)
    project = njit(lambda x, u: u - x * dot(x, u))
    own = rgeo.Manifold((8,), 7, project=project, retract=rgeo.sphere.retract)

    def batch(cost, manifold=sphere):
        result = rgeo.minimize_many(cost, np.eye(8)[0], manifold, egrad=egrad, count=60)
        assert np.allclose(result.fun, -np.linalg.norm(a))

    batch(lambda x: dot(a, x))  # first, before the layer is known
    nested = njit(lambda x: dot(a, x))
    batch(nested)
    batch(njit(lambda x: np.sum(a * x)), own)
    with ThreadPoolExecutor(3) as pool:  # as on a Dask worker
        list(pool.map(batch, [nested] * 6))

    @njit(parallel=True)
    def statuses(problem, x0):
        found = np.zeros(4)
        for i in prange(4):
            found[i] = rgeo.rtr.solve(problem, x0).status.value
        return found

    assert set(statuses(rgeo.Problem(sphere, nested, egrad), np.eye(8)[0])) == {rgeo.Status.ERROR}
    print(rgeo.Problem(sphere, serial, egrad)._may_be_parallel())
    """
    assert script(tmp_path, text, **TWO, **choice) == "False"


WARMS_UP = """
    import numpy as np
    from numba import njit, prange
    import rgeo
    from rgeo import rtr, sphere

    class Refusal(Exception):
        pass

    @njit
    def cost(x, k):
        if k == 6:
            raise Refusal("item", k)
        return x[0]

    @njit(cache=True, parallel=True)
    def statuses(manifold, x0):
        found = np.empty(8)
        for i in prange(8):
            # The first half stop at once, so a worker thread is the first to need the transport.
            problem = rgeo.Problem(manifold, cost, args=(np.intp(i),))
            found[i] = rtr.solve(problem, x0, gtol=9.0 if i < 4 else 1e-5).status.value
        return found

    def own():
        transport = njit(lambda x, y, u: sphere.project(y, u))
        kernels = {"project": sphere.project, "retract": sphere.retract, "transport": transport}
        return rgeo.Manifold((2,), 1, **kernels)

    X0, first = np.array([0.0, 1.0]), njit(lambda x: x[0])
    print(*statuses(own(), X0).astype(int), len(statuses.stats.cache_hits))
    print(*rgeo.minimize_many(lambda x: first(x), X0, own(), count=2).success)
"""


def test_a_module_that_warms_up_as_it_is_imported(tmp_path):
    (tmp_path / "warm.py").write_text(textwrap.dedent(WARMS_UP))
    for hits, layer in (0, "workqueue"), (1, "workqueue"), (1, "default"):
        settings = {"cwd": tmp_path, "NUMBA_THREADING_LAYER": layer, **TWO}
        output = python("-c", WATCHDOG + "import warm", **settings).stdout
        assert output.splitlines() == [f"0 0 0 0 0 0 8 0 {hits}", "True True"]
