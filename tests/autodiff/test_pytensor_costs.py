"""Costs in PyTensor's own operations, and how they are told from NumPy's."""

import collections
import sys
import warnings

import numpy as np
import pytest
from support.processes import script

import rgeo
from rgeo import Each, euclidean, spd
from rgeo._autodiff.backends import BACKENDS, differentiate
from rgeo._autodiff.by_pytensor import is_written_for
from rgeo._autodiff.task import Occasion, Task

PLANE, TARGET = euclidean.manifold(2), np.array([2.0, 3])


@pytest.fixture
def pt():
    return pytest.importorskip("pytensor.tensor")


def task(cost, *args):
    return Task("cost", cost, PLANE._form, args, Occasion())


def derived(cost, *args):
    return differentiate(BACKENDS["pytensor"], {"cost": cost}, PLANE._form, args, Occasion())


def solved(cost, *args, x0=(1, 1), manifold=PLANE):
    result = rgeo.minimize(cost, x0, manifold, args=args, autodiff="pytensor")
    assert result.success
    return result


NUMPY_COSTS = [
    lambda x: ((x - 2 * (TARGET == 2)) ** 2).mean(dtype="float64"),
    lambda x: np.log(-x).sum(),
    lambda x: warnings.warn("mine", stacklevel=1) or x[0],
    lambda x: np.linalg.cholesky(-np.diag(x)).sum(),
    lambda x: x.summ(),
    lambda x: TARGET.tolist().dimshuffle(0),
    lambda x: {}["mine"],
    lambda x, y: x @ y,
]


@pytest.mark.parametrize("cost", NUMPY_COSTS)
def test_a_numpy_cost_meets_only_arrays_and_nothing_escapes(cost, recwarn):
    seen = set()
    assert derived(lambda x: seen.add(type(x)) or cost(x)) is None
    assert seen == {np.ndarray} and not recwarn


def test_without_pytensor_nothing_is_written_for_it(monkeypatch):
    for module in "pytensor", "pytensor.tensor":
        monkeypatch.setitem(sys.modules, module, None)
    assert not any(is_written_for(task(cost)) for cost in [*NUMPY_COSTS, lambda x: x.exp()])


def test_every_way_to_write_for_pytensor_is_recognised(pt):
    for cost in (
        lambda x: pt.sum(x),
        lambda x: [x[0], pt.exp(x[1])],
        lambda x: x.dimshuffle(0, "x").sum(),
        lambda x: x[0].exp(),
        lambda x: x[pt.argmax(x)],
        lambda x: pt.set_subtensor(x[0], 1).sum(),
        lambda x: pt.grad(pt.sum(x**3), x).sum(),
    ):
        assert is_written_for(task(cost))
    assert not is_written_for(task(lambda x: pt.sum(x).eval(mode="FAST_COMPILE")))


def test_a_cost_in_pytensors_own_words(pt):
    for cost in lambda x, a: pt.sum(pt.exp(x) - a * x), lambda x, a: (x.exp() - a * x).sum():
        np.testing.assert_allclose(solved(cost, TARGET).x, np.log(TARGET), 1e-9)


def test_arguments_may_nest(pt):
    model = collections.namedtuple("Model", "target weight")(TARGET, 0.1)

    def cost(x, parts):
        return pt.sum(parts["model"].weight * (x - parts["model"].target) ** parts["power"])

    assert derived(cost, {"model": model, "power": 2}).original(np.zeros(2)) == pytest.approx(1.3)


def test_mistakes_are_named(pt):
    with pytest.raises(ValueError, match=r"real scalar, but has shape \(2,\)"):
        solved(lambda x: pt.exp(x))
    with pytest.raises(TypeError, match="TensorVariable cannot be converted to Python boolean"):
        solved(lambda x: x[0] if pt.exp(x)[1] > 0 else x[1])
    with pytest.raises(TypeError, match=r"write pt\.eq"):
        solved(lambda x, labels: pt.sum((x - 2 * (labels == 1)) ** 2), np.array([0, 1]))


def test_a_missing_second_derivative_is_left_to_differences(pt):
    from pytensor.compile.ops import wrap_py

    slope = wrap_py([pt.dvector], [pt.dvector])(lambda y: np.exp(y))

    class Exp(type(slope)):
        def pullback(self, inputs, outputs, cotangents):
            return [slope(*inputs) * cotangents[0]]

    exp = Exp(lambda y: np.exp(y), [pt.dvector], [pt.dvector], None)

    def cost(x):
        return pt.sum(exp(pt.as_tensor(x)) - TARGET * x)

    assert np.isnan(derived(cost).functions["ehess"](TARGET, TARGET)).all()
    np.testing.assert_allclose(solved(cost).x, np.log(TARGET), 1e-7)


def test_a_product_has_a_second_derivative(pt):
    ehess = derived(lambda x: pt.prod(x)).functions["ehess"]
    assert ehess(TARGET, np.array([5.0, 7])) == pytest.approx([7, 5])


def test_equal_eigenvalues_at_the_minimum(pt):
    def cost(x, level):
        return pt.sum((pt.log(pt.linalg.eigh(x)[0]) - level) ** 2)

    result = solved(cost, 1.0, x0=np.diag([1.0, 2, 3]), manifold=spd.manifold(3))
    np.testing.assert_allclose(result.x, np.e * np.eye(3), atol=1e-7)


def test_a_batch_with_indices_of_its_own_compiles_once(pt, monkeypatch):
    def cost(x, place):
        return pt.sum(x**2) - 2 * x[place]

    def minimisers(*places):
        settings = {"args": Each(np.array(places)), "autodiff": "pytensor"}
        return rgeo.minimize_many(cost, np.zeros(3), euclidean.manifold(3), **settings)

    assert minimisers(1).x[0] == pytest.approx([0, 1, 0])
    monkeypatch.setattr("pytensor.function", None)
    result = minimisers(2, 0, 7, -1)
    assert list(result.success) == [True, True, False, True]
    np.testing.assert_allclose(result.x[result.success], np.eye(3)[[2, 0, 2]], atol=1e-12)


def test_it_is_imported_only_at_need_and_wants_no_home_or_compiler(pt, tmp_path):
    source = """
        import os, sys
        import numpy as np
        from numba.core import event
        import rgeo
        from rgeo._autodiff.backends import BACKENDS, differentiate
        from rgeo._autodiff.task import Occasion

        def derived(cost):
            return differentiate(BACKENDS["pytensor"], {"cost": cost}, form, (), Occasion())

        def cost(x):
            y = x.exp()
            import pytensor.tensor as pt
            return pt.einsum("ij,ij", y, y) + pt.trace(pt.linalg.kron(x, x))

        form, x = rgeo.euclidean.manifold((2, 2))._form, np.zeros((2, 2))
        assert derived(np.sum) is derived(lambda x: x[5]) is None and "pytensor" not in sys.modules
        functions = derived(cost).functions
        with event.install_recorder("numba:compile") as compilations:
            product = functions["ehess"](x, np.eye(2))
        print(product.tolist(), len(compilations.buffer), "PYTENSOR_FLAGS" in os.environ)
    """
    (tmp_path / "file").touch()  # in which not even root can make a folder
    printed = script(tmp_path, source, HOME=tmp_path / "file" / "home", PYTENSOR_FLAGS=None)
    assert printed == "[[8.0, 0.0], [0.0, 8.0]] 0 False"
