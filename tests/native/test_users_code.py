"""What a user's jitted code may do without harm, and that rgeo leaves all other code alone."""

import gc
import weakref
from typing import NamedTuple

import numpy as np
import pytest
from numba import njit, objmode, prange, typed, typeof
from numba.core.registry import cpu_target
from support.processes import python, script

import rgeo
from rgeo import Status, euclidean, product, rtr, sphere, tcg
from rgeo._native.copies import may_write
from rgeo._native.jit import compile_for

TARGET = np.array([1.0, 2, 3])


def spoiling(function):
    """It writes to its first argument, once that has left the origin."""
    inner = njit(function)

    @njit
    def spoil(x, *rest):
        answer = inner(x, *rest)
        if x.any():
            x[...] = 7.0
        return answer

    return spoil


@pytest.mark.parametrize("n", [3, 1000], ids=["stack", "heap"])
@pytest.mark.parametrize("method", ["rtr", "lbfgs"])
def test_functions_may_change_x_and_u(n, method):
    @njit
    def cost(x, a):
        x -= a
        return x @ x

    @njit
    def ehess(x, u, a):
        x[0] = np.nan
        u *= 2
        return u

    a, functions = np.arange(n) + 1.0, {"egrad": spoiling(lambda x, a: 2 * (x - a)), "ehess": ehess}
    result = rgeo.minimize(cost, 0 * a, euclidean.manifold(n), args=a, method=method, **functions)
    assert result.success and np.allclose(result.x, a)


@njit
def shifted_parts(x):
    first, second = x
    second -= 2j
    return np.concatenate((first - 1, second.real, second.imag))


def test_so_may_residuals_terms_batches_and_operators():
    plane = euclidean.manifold(3)
    fit = rgeo.least_squares(
        spoiling(lambda x: x - TARGET), np.ones(3), jac=spoiling(lambda x: np.eye(3))
    )
    terms = rgeo.Terms(
        spoiling(lambda v, t: v - t),
        [np.arange(3)],
        TARGET,
        jac=spoiling(lambda v, t: (np.ones((1, 1)),)),
    )
    batches = {"batch_egrad": spoiling(lambda x, indices: x - TARGET), "samples": 9}
    found = [
        fit.x,
        rgeo.least_squares(terms, np.ones(3)).x,
        rgeo.minimize(None, np.ones(3), plane, method="sgd", batch_size=1, rng=0, **batches).x,
        tcg.solve(spoiling(lambda u: u / TARGET), -np.ones(3), 9.0, kappa=1e-12).eta,
        rgeo.eigenspace(spoiling(lambda x: np.diag(np.arange(1.0, 41)) @ x), 3, n=40).values,
    ]
    np.testing.assert_allclose(found, [TARGET] * 5, 1e-6)
    both = product.manifold((plane, euclidean.manifold(2, dtype=complex)))
    x = rgeo.least_squares(shifted_parts, None, both, autodiff="differences").x
    np.testing.assert_allclose(np.concatenate(x), [1, 1, 1, 2j, 2j], atol=1e-7)


def test_so_may_the_kernels_of_a_manifold():
    @njit
    def project(x, u):
        u -= x * (x @ u)
        return u

    @njit
    def retract(x, u):
        x += u
        return x / np.linalg.norm(x)

    own = rgeo.Manifold(3, 2, project=project, retract=retract)
    result = rgeo.minimize(lambda x: -x @ TARGET, [1, 0, 0], own)
    np.testing.assert_allclose(result.x, TARGET / np.linalg.norm(TARGET))


SEEN = []


@njit
def logs_in_a_list(x, log):
    log.append(x)
    return (x - TARGET) @ (x - TARGET)


@njit
def logs_in_python(x, log):
    with objmode():
        SEEN.append(x)
    return (x - TARGET) @ (x - TARGET)


@pytest.mark.filterwarnings("ignore:Code running in object mode")
@pytest.mark.parametrize("cost", [logs_in_a_list, logs_in_python])
def test_a_function_may_keep_x(cost):
    log = typed.List.empty_list(typeof(TARGET))
    given = {"egrad": njit(lambda x, _: 2 * (x - TARGET)), "gtol": 1e-9}
    given |= {"args": (log if cost is logs_in_a_list else 0,)}
    result = rgeo.minimize(cost, np.zeros(3), euclidean.manifold(3), **given)
    kept = log if cost is logs_in_a_list else SEEN
    assert len(kept) == result.nfev and not kept[0].any() and np.allclose(kept[-1], TARGET)


def test_a_product_that_jitted_code_builds_does_not_keep_its_factors():
    @njit
    def stack(base):
        return product.manifold((product.power(base, 3), sphere.manifold(2)))

    for n in 4, 5, 4:
        base = rgeo.generalized_stiefel.manifold(n, 1, np.eye(n))
        gone, built = weakref.ref(base), stack(base)
        del base
        gc.collect()
        assert built.dim == 3 * (n - 1) + 1 and built.random_point(0)[0].shape == (3, n, 1)
        last = weakref.ref(built)
        del built
        gc.collect()
        assert gone() is None and last() is None


def test_a_loop_that_only_reads_gets_no_copy():
    @njit
    def mixed(x, scale, u):
        total = 0.0
        for i in range(len(u)):
            total += x[0][i] * x[1][i, 0]
            u[i] = scale
        return total

    compiled = compile_for(mixed, list(map(typeof, ((TARGET, np.eye(3)), 1.0, TARGET))))
    assert [may_write(cpu_target.target_context, compiled, i) for i in (0, 2)] == [False, True]


ROW = np.dtype([("target", "f8"), ("vector", "f8", 2)])
to_record = njit(lambda x, row: (x[0] - row.target) ** 2)
to_vector = njit(lambda x, pair: (x[0] - pair[1][1]) ** 2)


@njit
def solve_after_other_arrays(problem):
    others = [np.full(size, 777.0) for size in (3, 3, 300_000)]
    return rtr.solve(problem, np.zeros(1)).x[0] + 0 * len(others)


@pytest.mark.parametrize("rows", [1, 100_000])
def test_a_record_lasts_as_long_as_its_problem(rows):
    @njit
    def of_own_array():
        table = np.zeros(rows, ROW)
        table[0].target, table[0].vector[1] = 3.0, 3.0
        row, line = table[0], euclidean.manifold(1)
        pair = 0, row.vector
        return rgeo.Problem(line, to_record, args=(row,)), rgeo.Problem(
            line, to_vector, args=(pair,)
        )

    @njit
    def of_argument(row):
        return rgeo.Problem(euclidean.manifold(1), to_record, args=(row,))

    problems = *of_own_array(), of_argument(np.full(rows, 3.0, ROW)[0])
    assert list(map(solve_after_other_arrays, problems)) == pytest.approx([3, 3, 3])


def test_a_record_of_the_callers_array_is_referred_to():
    @njit
    def change_and_solve(table):
        problem = rgeo.Problem(euclidean.manifold(1), to_record, args=(table[1],))
        table[1].target = 5.0
        return rtr.solve(problem, np.zeros(1)).x[0]

    assert change_and_solve(np.zeros(4, ROW)[::-2]) == pytest.approx(5)


height, up = njit(lambda x: x[0]), njit(lambda x: np.array([1.0, 0, 0]))


@njit
def status_from(x0):
    return rtr.solve(rgeo.Problem(sphere.manifold(3), height, up), x0).status.value


@njit(parallel=True)
def statuses_from(problem, starts):
    given, through_callee = np.full(len(starts), -1), np.full(len(starts), -1)
    for i in prange(len(starts)):
        given[i] = rtr.solve(problem, starts[i]).status.value
    for i in prange(len(starts)):
        through_callee[i] = status_from(starts[i])
    return given, through_callee


@pytest.mark.parametrize("bad", [0, 7])
def test_under_prange_a_bad_start_on_any_thread_is_an_error_of_its_own(bad):
    problem, starts = rgeo.Problem(sphere.manifold(3), height, up), np.tile([0, 0.6, 0.8], (8, 1))
    starts[bad] *= 2
    for statuses in statuses_from(problem, starts):
        assert statuses[bad] == Status.ERROR
        assert set(np.delete(statuses, bad)) <= {Status.CONVERGED, Status.ROUNDING}
    with pytest.raises(ValueError, match="x0 has shape"):
        statuses_from(problem, np.ones((8, 4)))
    with pytest.raises(ValueError, match="not on the manifold"):  # once the loop is over
        status_from(starts[bad])


@pytest.mark.parametrize("bad", [0, 7])
def test_any_other_exception_in_a_prange_loop_reaches_its_caller(bad):
    @njit(parallel=True)
    def total_distance(points, sizes):
        total = 0.0
        for i in prange(len(sizes)):
            total += sphere.dist(points[0], points[1, : sizes[i]])
        return total

    sizes = np.full(8, 3)
    assert total_distance(np.eye(3), sizes) == pytest.approx(4 * np.pi)
    sizes[bad] = 2
    with pytest.raises(ValueError, match=r"y has shape \(2,\)"):
        total_distance(np.eye(3), sizes)


class Gas(NamedTuple):
    T: float
    count: int


def test_a_field_named_t_is_still_a_field():
    assert njit(lambda gas: gas.T * gas.count)(Gas(1.5, 2)) == 3


def test_code_that_does_not_use_rgeo_is_compiled_and_cached_as_without_it(tmp_path):
    text = """
    import gc, os, re, signal, sys, threading, warnings
    import numba, numpy as np

    def settings():
        collector = gc.isenabled(), gc.get_threshold(), gc.callbacks[:]
        of_numpy = np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()
        handlers = signal.getsignal(signal.SIGINT), sys.excepthook, warnings.filters[:]
        return collector, of_numpy, handlers, dict(os.environ), threading.active_count()

    before = settings()
    if os.environ["WITH_RGEO"]:
        from rgeo import *
    assert settings() == before

    from kinds import Gas

    @numba.njit(cache=True, parallel=True)
    def energy(gas, a):
        total, table = (a @ a.T)[0, 0], gas.table
        for i in numba.prange(3):
            total += gas.T * table[0].weight
        return total

    value = energy(Gas(2.0, np.ones(1, [("weight", float)])), np.eye(2))
    code = "" if energy.stats.cache_hits else energy.inspect_llvm(energy.signatures[0])
    print(value, len(energy.stats.cache_hits), len(re.findall(r"rgeo|call ", code)))
    """
    kinds = "import collections; Gas = collections.namedtuple('Gas', 'T table')"
    (tmp_path / "kinds.py").write_text(kinds)
    without = script(tmp_path, text, WITH_RGEO="", NUMBA_CACHE_DIR=tmp_path / "cache")
    beside = {"WITH_RGEO": "1", "NUMBA_CACHE_DIR": tmp_path / "with"}
    assert script(tmp_path, text, **beside) == without
    # Not written again, since an older Numba goes by the file's time.
    assert python("script.py", cwd=tmp_path, **beside).stdout.strip() == "7.0 1 0"
