"""Traced costs as compiled code. Each new one takes the compiler some seconds, so they are few."""

import numpy as np
import pytest
from numba import njit
from support.problems import brockett_data
from support.processes import script

import rgeo
from rgeo import Each, euclidean, rtr, spd, stiefel

pt = pytest.importorskip("pytensor.tensor")


def solved(cost, x0, manifold, *args):
    result = rgeo.minimize(cost, x0, manifold, args=args, autodiff="pytensor")
    assert result.success
    return result


def brockett(x, a, n):
    return np.trace(x.T @ a @ x @ n)


def test_products_of_every_shape_use_matmul():
    for n, p in (6, 2), (40, 3), (40, 35):
        a, w, x0, least = brockett_data(n, p)
        result = solved(brockett, x0, stiefel.manifold(n, p), a, np.diag(w))
        assert result.fun == pytest.approx(least, rel=1e-12)
    from rgeo._autodiff import graphs, operations

    x, a = pt.dmatrix(), pt.dmatrix()
    function = graphs.pytensor.function([x, a], x.T @ a @ x, graphs._MODE)
    kinds = [type(node.op) for node in function.maker.fgraph.apply_nodes]
    assert kinds.count(operations.Product) == 2 and pt.math.Dot not in kinds


def test_a_second_process_compiles_nothing(tmp_path):
    source = """
        import numpy as np
        from numba.core import event
        import rgeo

        def cost(x, a, n):
            return np.trace(x.T @ a @ x @ n)

        args = np.diag(np.arange(5.0)), np.diag([2.0, 1])
        with event.install_recorder("numba:run_pass") as passes:
            result = rgeo.minimize(
                cost, None, rgeo.stiefel.manifold(5, 2), args=args, autodiff="pytensor", rng=0
            )
        print(round(result.fun, 9), len(passes.buffer))
    """
    script(tmp_path, source)
    assert script(tmp_path, source) == "1.0 0"


def test_data_from_outside_args_are_no_part_of_the_program():
    def problem(target, weight):
        def cost(x):
            return weight * np.linalg.norm(x - target) ** 2

        return rgeo.Problem(euclidean.manifold(len(target)), cost, autodiff="pytensor")

    first, second = problem(np.ones(2), 1.0), problem(np.arange(3.0), 0.5)
    assert first._functions == second._functions
    for start in np.zeros(3), np.arange(3.0):  # at the second, the norm has no derivative
        result = njit(lambda problem, x: rtr.solve(problem, x))(second, start)
        assert result.success and result.x == pytest.approx([0, 1, 2])


def test_equal_eigenvalues_at_the_start_and_at_the_minimum():
    def cost(x, level):
        return np.sum((np.log(np.linalg.eigvalsh(x)) - level) ** 2)

    for x0 in np.eye(3), np.diag([1.0, 2, 3]):
        result = solved(cost, x0, spd.manifold(3), 1.0)
        np.testing.assert_allclose(result.x, np.e * np.eye(3), atol=1e-7)


def test_a_batch_with_indices_of_its_own_for_each_item():
    def cost(x, place):
        return np.sum(x**2) - 2 * x[place]

    settings = {"args": Each(np.array([2, 0, 7, -1])), "autodiff": "pytensor"}
    result = rgeo.minimize_many(cost, np.zeros(3), euclidean.manifold(3), **settings)
    assert list(result.success) == [True, True, False, True]
    np.testing.assert_allclose(result.x[result.success], np.eye(3)[[2, 0, 2]], atol=1e-12)


def test_a_rewrite_that_fails_costs_only_speed(monkeypatch):
    from pytensor.graph.rewriting.basic import in2out, node_rewriter

    from rgeo._autodiff import graphs

    @node_rewriter(None)
    def broken(graph, node):
        calls.append(node)
        raise KeyError

    calls, x = [], pt.dvector()
    monkeypatch.setattr(graphs, "_MODE", graphs._MODE.register((in2out(broken), 47.0)))
    function, _ = graphs.jitted(*graphs.derivatives("cost", pt.sin(x).sum(), x)["egrad"])
    assert len(calls) == 1
    assert njit(lambda y: function(y)[0])(np.ones(1)) == pytest.approx(np.cos(1))


def test_a_mistake_that_only_pytensor_sees_names_its_line():
    def cost(x):
        return np.reshape(x, -1, order="A").sum()

    line = cost.__code__.co_firstlineno + 1
    with pytest.raises(TypeError, match=f"line {line} of .*order='A' is not supported"):
        solved(cost, np.ones(2), euclidean.manifold(2))


def test_a_cost_in_pytensors_own_words():
    target = np.array([2.0, 3])
    result = solved(lambda x, a: pt.sum(pt.exp(x) - a * x), [0, 0], euclidean.manifold(2), target)
    np.testing.assert_allclose(result.x, np.log(target), 1e-9)


def test_a_cost_in_pytensors_own_words_is_refused_at_its_line_too():
    def cost(x):
        y = pt.exp(x)
        return y[0] if y[1] > 0 else y[1]

    with pytest.raises(TypeError, match=f"line {cost.__code__.co_firstlineno + 2} of"):
        solved(cost, np.ones(2), euclidean.manifold(2))
