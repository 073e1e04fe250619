"""The generated code that calls Python functions reads only what it may, and keeps nothing."""

import sys
import weakref

import numpy as np
import pytest

import rgeo
from rgeo import euclidean, product

TARGET = np.arange(6.0).reshape(2, 3)
PLANE = euclidean.manifold((2, 3))


class Subclass(np.ndarray):
    pass


def cost(x, *_):
    return np.sum((x - TARGET) ** 2)


def egrad(x, *_):
    return 2 * (x - TARGET)


def unaligned(g):
    return np.frombuffer(b"\0" + g.tobytes(), offset=1).reshape(g.shape)


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        unaligned,
        lambda g: g.astype(">f8"),
        lambda g: g.astype(np.longdouble),
        lambda g: g.view(Subclass),
        lambda g: np.repeat(g, 2, axis=1)[:, ::2],
    ],
)
def test_any_kind_of_array_is_read_rightly(disguise):
    result = rgeo.minimize(cost, -TARGET, PLANE, egrad=lambda x: disguise(egrad(x)), gtol=1e-9)
    np.testing.assert_allclose(result.x, TARGET, atol=1e-9)


@pytest.mark.parametrize("wrong", [np.ravel, np.transpose, lambda g: g[:1], lambda g: g[..., None]])
def test_a_wrong_shape_is_refused(wrong):
    with pytest.raises(ValueError, match="what egrad returned has shape"):
        rgeo.minimize(cost, -TARGET, PLANE, egrad=lambda x: wrong(egrad(x)).copy())


def test_functions_and_callbacks_may_spoil_their_x_and_u():
    def spoiling(function):
        def spoil(*arrays):
            answer = function(*arrays)
            for array in arrays:
                array.fill(np.nan)
            return answer

        return spoil

    functions = {"egrad": egrad, "ehess": lambda x, u: 2 * u, "preconditioner": lambda x, u: u / 3}
    functions = {name: spoiling(function) for name, function in functions.items()}
    functions["callback"] = lambda state: state.x.fill(np.nan)
    result = rgeo.minimize(spoiling(cost), -TARGET, PLANE, **functions)
    assert result.success and result.nit > 1
    np.testing.assert_allclose(result.x, TARGET, atol=1e-9)


def test_a_tuple_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="tuple of 2 parts"):
        rgeo.minimize(lambda x: 0.0, None, product.manifold((PLANE, PLANE)), egrad=lambda x: x[:1])


@pytest.mark.parametrize("fails", [False, True])
def test_no_reference_is_kept_or_lost(fails):
    marker, seen = object(), []

    def watched(x, marker):
        answer = egrad(x[0]), egrad(x[1])
        seen.extend(map(weakref.ref, (*x, *answer)))
        return answer[: 1 if fails and len(seen) > 8 else 2]

    def solve():
        pair = product.manifold((PLANE, PLANE))
        try:
            rgeo.minimize(lambda x, _: cost(np.array(x)), None, pair, egrad=watched, args=marker)
        except ValueError:
            return False
        return True

    solve()  # the compiler may keep a frame
    before = sys.getrefcount(marker)
    seen.clear()
    assert solve() != fails
    assert sys.getrefcount(marker) == before and seen and not any(ref() is not None for ref in seen)
