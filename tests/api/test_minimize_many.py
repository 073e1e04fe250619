"""Many problems in one call: on threads, and on a Dask cluster."""

import os
import pickle
import signal
import sys
import threading
import time

import numpy as np
import pytest
import threadpoolctl
from numba import njit
from support.problems import METHODS, brockett, brockett_data, brockett_egrad, brockett_ehess

import rgeo
from rgeo import Each, Status, orthogonal, product, sphere, stiefel
from rgeo._autodiff import by_tape

MANIFOLD = stiefel.manifold(5, 2)
DERIVATIVES = {"egrad": brockett_egrad, "ehess": brockett_ehess}
MATRICES, WEIGHTS, STARTS, LEAST = map(np.array, zip(*(brockett_data(5, 2, s) for s in range(300))))


def solve(x0=STARTS, matrices=MATRICES, cost=brockett, **options):
    args = (Each(matrices), WEIGHTS[0])
    return rgeo.minimize_many(cost, x0, MANIFOLD, args=args, **DERIVATIVES | options)


def assert_same(first, second):
    for a, b in zip(first, second):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("method", METHODS)
def test_each_item_is_what_a_single_solve_gives(method):
    result = solve(method=method, gtol=1e-7)
    assert result.success.all() and result.x.shape == (300, 5, 2)
    np.testing.assert_allclose(result.fun, LEAST, rtol=1e-11)
    for i in 0, 137, 299:
        settings = DERIVATIVES | {"args": (MATRICES[i], WEIGHTS[0]), "method": method, "gtol": 1e-7}
        assert_same(
            rgeo.minimize(brockett, STARTS[i], MANIFOLD, **settings)[:9], [f[i] for f in result[:9]]
        )


def test_results_do_not_depend_on_the_threads():
    assert_same(solve(None, rng=3, workers=1), solve(None, rng=3, workers=5))
    assert_same(solve(randomize=True, workers=1), solve(randomize=True, workers=2))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cma"},
        {"batch_egrad": lambda x, i: i.mean() * x - 1, "samples": 99, "batch_size": 9},
    ],
    ids=["cma", "adam"],
)
def test_nor_do_those_of_methods_that_use_chance(options):
    plane, settings = rgeo.euclidean.manifold(2), {"count": 9, "max_iter": 3, "rng": 0} | options
    one, three = (
        rgeo.minimize_many(lambda x: x @ x, None, plane, workers=n, **settings) for n in (1, 3)
    )
    assert np.all(one.nit == 3)
    assert_same(one, three)


@pytest.mark.main_thread
@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="sends a POSIX signal")
def test_ctrl_c_waits_for_no_item_and_starts_no_other():
    returned, begun, in_hand = threading.Event(), set(), []

    def cost(x, k):
        begun.add(k)
        if not in_hand:
            in_hand.append(threading.current_thread())
            time.sleep(0.05)  # for the caller to begin its wait
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            in_hand.append(returned.wait(30))
        return (x[0] - k) ** 2

    line, usual = (
        rgeo.euclidean.manifold(1),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        with pytest.raises(KeyboardInterrupt):
            rgeo.minimize_many(
                cost,
                [9],
                line,
                args=Each(np.arange(8.0)),
                gtol=1e-6,
                workers=1,
                autodiff="differences",
            )
    finally:
        returned.set()
        signal.signal(signal.SIGINT, usual)
    while in_hand[0] in threading.enumerate():  # after an interrupted join, another may not wait
        time.sleep(0.01)
    assert in_hand[1] and begun == {0}


def test_python_callables_and_untidy_input():
    expected = solve(STARTS[0], MATRICES[:9].round(), max_iter=3)
    assert_same(solve(STARTS[0].tolist(), MATRICES[:9].round().astype(int), max_iter=3), expected)
    slow = solve(STARTS[0], MATRICES[:9].round(), brockett.py_func, max_iter=3)
    np.testing.assert_allclose(slow.x, expected.x, atol=1e-12)


def test_multistart_finds_the_other_component():
    target = np.diag([1.0, 1, -1])
    cost, egrad = njit(lambda x, t: np.sum((x - t) ** 2)), njit(lambda x, t: 2 * (x - t))
    result = rgeo.minimize_many(
        cost, None, orthogonal.manifold(3), egrad=egrad, args=target, count=12, rng=0
    )
    assert set(result.fun.round(9)) == {0, 4}


def test_tuple_points_and_a_scalar_for_each():
    manifold = product.manifold((sphere.manifold(2), sphere.manifold(3)))
    cost = njit(lambda x, s: s * (x[0][0] + x[1][2]))
    egrad = njit(lambda x, s: (s * np.eye(2)[0], s * np.eye(3)[2]))
    result = rgeo.minimize_many(cost, None, manifold, egrad=egrad, args=Each([1.0, -2.0]), rng=0)
    np.testing.assert_allclose(result.x[1], [[0, 0, -1], [0, 0, 1]], atol=1e-9)
    np.testing.assert_allclose(result.fun, [-2, -4])


@njit
def touchy(x, a, w):
    if a[0, 0] == 99:
        raise ArithmeticError("bad item")
    return brockett(x, a, w)


@pytest.mark.parametrize("cost", [touchy, touchy.py_func], ids=["jitted", "python"])
def test_a_failing_item_spoils_no_other(cost):
    matrices, starts = MATRICES[:20].copy(), STARTS[:20].copy()
    matrices[0, 0, 0], matrices[7, 1, 1], starts[8], starts[19, 0, 0] = 99, np.nan, 0, np.nan
    result = solve(starts, matrices, cost)
    assert list(result.status[[0, 7, 8, 19]]) == [
        Status.ERROR,
        Status.NOT_FINITE,
        *[Status.ERROR] * 2,
    ]
    assert result.success.sum() == 16 and np.isnan(result.x[0]).all()
    np.testing.assert_allclose(result.fun[result.success], LEAST[:20][result.success])
    assert "[3 items] This item raised" in repr(pickle.loads(pickle.dumps(result)))
    with pytest.raises(ArithmeticError, match="bad item"):
        solve(starts[:1], matrices[:1], cost)


class Unpicklable(Exception):
    def __init__(self, *, value=3):
        super().__init__(f"{value} > 2")


class Locked(Exception):
    def __init__(self):
        super().__init__(threading.Lock())


def statuses(error, failing, **options):
    def cost(x, k):
        if k in failing:
            raise error
        return (x[0] - k) ** 2

    line = rgeo.euclidean.manifold(1)
    result = rgeo.minimize_many(cost, [9], line, args=Each(np.arange(4.0)), gtol=1e-6, **options)
    np.testing.assert_array_equal(np.isnan(result.x[:, 0]), ~result.success)
    return list(result.status)


@pytest.mark.parametrize("kind", [SystemExit, KeyboardInterrupt, StopIteration, BaseException])
def test_whatever_an_item_raises_is_its_own_error(kind):
    by_tape._recent.clear()  # so that the first item is traced
    assert statuses(kind(), [0]) == [Status.ERROR, 0, 0, 0]
    assert statuses(kind(), [1]) == [0, Status.ERROR, 0, 0]
    with pytest.raises(kind):
        statuses(kind(), range(4))


def test_on_dask_too_and_even_if_it_does_not_pickle():
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    cluster = distributed.LocalCluster(dashboard_address=None, **settings)

    with cluster, distributed.Client(cluster) as client:
        for error in SystemExit, Unpicklable, Locked:
            assert statuses(error, [2], client=client) == [0, 0, Status.ERROR, 0]
        with pytest.raises(RuntimeError, match=r"(?s)does not pickle.*Locked: <unlocked"):
            statuses(Locked, range(4), client=client)
        with pytest.raises(ZeroDivisionError):
            statuses(ZeroDivisionError, range(4), client=client)


def test_a_batch_within_an_item():
    def cost(x):
        return solve(STARTS[0], MATRICES[:2]).fun[0] + x[0] ** 2

    outer = rgeo.minimize_many(cost, [0], rgeo.euclidean.manifold(1), count=2)
    np.testing.assert_allclose(outer.fun, LEAST[0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x0": STARTS[:7]}, ValueError, "disagree.*300.*7"),
        ({"x0": np.eye(4, 2)}, ValueError, r"x0 has shape \(4, 2\)"),
        ({"matrices": MATRICES[:0], "x0": None}, ValueError, "at least 1"),
        ({"matrices": 3.0}, TypeError, "Each needs an array"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"kappa": 2}, ValueError, "kappa must be"),
        ({"history": True}, TypeError, "no history"),
        ({"progress": True}, TypeError, "no option 'progress'"),
        ({"bounds": (0, 1)}, TypeError, "bounds only for least squares"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, TypeError, "takes no constraints"),
        ({"client": "localhost"}, TypeError, "client must be"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        solve(**options)


def test_blas_keeps_to_one_thread_meanwhile():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            # Other packages may have loaded the system's BLAS, which rgeo never calls.
            if pool["user_api"] == "blas" and pool["filepath"].startswith(sys.prefix)
        }

    seen = []
    solve(STARTS[0], MATRICES[:2], max_iter=1)  # which may load another BLAS
    with threadpoolctl.threadpool_limits(2, "blas"):
        solve(STARTS[0], MATRICES[:2], callback=lambda state: seen.append(threads()), max_iter=1)
        assert seen == [{1}, {1}] and threads() == {2}


def count_tables():
    from rgeo._native import tables

    return tables.table.cache_info().currsize


def test_dask_cluster_survives_the_loss_of_a_worker():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    matrices, starts = np.tile(MATRICES, (200, 1, 1)), np.tile(STARTS, (200, 1, 1))
    expected = solve(starts, matrices)
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert_same(solve(client=client), solve())
        compiled = client.run(count_tables)
        assert_same(solve(client=client), solve())
        assert client.run(count_tables) == compiled and max(compiled.values()) == 2

        class Killer(distributed.SchedulerPlugin):
            victim, finished = next(iter(client.run(os.getpid).values())), 0

            def transition(self, key, start, finish, *args, **kwargs):
                if finish == "memory" and "solve_chunk" in key:
                    Killer.finished += 1
                    if Killer.finished == 4:
                        os.kill(self.victim, signal.SIGKILL)

        cluster.scheduler.add_plugin(Killer())
        assert_same(solve(starts, matrices, client=client), expected)
        assert Killer.finished > 16  # some of the 16 chunks were solved twice


@pytest.mark.parametrize("method", ["lm", "gn"])
def test_least_squares_problems(method):
    targets, residual = np.array([[1.0, 2], [3, 4], [5, 6]]), njit(lambda x, t: np.exp(x) - t)
    plane = rgeo.euclidean.manifold(2)
    result = rgeo.minimize_many(
        None, [0, 0], plane, residual=residual, args=Each(targets), method=method
    )
    np.testing.assert_allclose(result.x, np.log(targets), atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"method": "cma"}, {"batch_egrad": lambda x, rows: x - rows.mean(), "samples": 99}]
)
def test_each_item_has_its_own_chance(options):
    def ends(rng):
        given = {"count": 4, "max_iter": 3, "rng": rng} | options
        return rgeo.minimize_many(lambda x: x @ x, [9, 9], rgeo.euclidean.manifold(2), **given).x

    assert len(np.unique([ends(0), ends(1)], axis=1).reshape(-1, 2)) == 8
    assert len(set(ends(None)[:, 0])) == 4 and np.array_equal(ends(None), ends(None))
    assert not np.array_equal(ends(0), ends(1)) and np.array_equal(ends(1), ends(1))


def test_the_least_cost_is_never_that_of_a_start_without_one():
    def cost(x):
        return 1 / 0 if x[0] < -5 else np.nan if x[0] > 5 else (x[0] - 1) ** 2

    result = rgeo.minimize_many(cost, [[-9], [9], [0]], rgeo.euclidean.manifold(1))
    assert result.status[:2].tolist() == [Status.ERROR, Status.NOT_FINITE]
    assert result.x[result.fun.argmin()] == pytest.approx(1)


class Counted(np.ndarray):
    """An array that counts how often the very first is pickled."""

    first, pickles = None, 0

    def __reduce_ex__(self, protocol):
        Counted.pickles += self is Counted.first
        return np.asarray, (self.view(np.ndarray),)


@pytest.mark.filterwarnings("error::UserWarning")
def test_dask_maps_solvers_and_resolves_futures():
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    line, large = rgeo.euclidean.manifold(1), np.full(2_000_000, 3.0)

    def cost(x, data, shift):
        return (x[0] - data["y"][0] - shift) ** 2

    def solve_with(data, shifts, client):
        given = {"args": ({"y": data}, Each(shifts)), "client": client}
        return rgeo.minimize_many(cost, [0], line, **given).x[:, 0]

    cluster = distributed.LocalCluster(n_workers=1, dashboard_address=None, **settings)
    with cluster, distributed.Client(cluster) as client:
        data, shifts = client.scatter(large), client.submit(np.arange, 20)
        Counted.first = large.view(Counted)
        for given in (
            (data, shifts, client),
            (data, shifts, None),
            (Counted.first, range(20), client),
        ):
            np.testing.assert_allclose(solve_with(*given), np.arange(3, 23))
        assert Counted.pickles == 1
        assert rgeo.minimize(cost, [0], line, args=({"y": data}, 1)).x == pytest.approx(4)
        problems = [rgeo.Problem(line, cost, args=({"y": large[:1]}, k)) for k in range(3)]
        results = client.gather(client.map(rgeo.rtr.solve, problems, [np.zeros(1)] * 3))
        assert [result.x[0] for result in results] == pytest.approx([3, 4, 5])
        tasks = [
            client.submit(m.norm, np.ones(2) / 2, np.ones(2)) for m in (rgeo.positive, rgeo.sphere)
        ]
        assert client.gather(tasks) == pytest.approx([8**0.5, 2**0.5])
