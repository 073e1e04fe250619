"""Whatever Numba accepts as an argument works in `args`, by every way in."""

import array
import collections
import enum
from ctypes import CFUNCTYPE, c_double

import numpy as np
import pytest
from numba import cfunc, float64, njit, typed
from numba.experimental import jitclass

import rgeo
from rgeo import euclidean, rtr

SECOND = np.timedelta64(1, "s")
LINE = euclidean.manifold(1)
Pair = collections.namedtuple("Pair", "record flag")
RECORDS = np.array([(1, 3.0, (0, 3))], [("tag", "i1"), ("k", "f8"), ("v", "f8", 2)])


class Level(enum.Enum):
    THREE = 3


@jitclass([("k", float64)])
class Box:
    def __init__(self, k):
        self.k = k


def dictionary():
    made = typed.Dict()
    made["k"] = 3.0
    return made


# How to make each, and how to read the number 3 from it.
KINDS = {
    "record": (lambda: RECORDS.copy()[0], lambda p: p.k + p.v[0]),
    "records": (lambda: RECORDS, lambda p: p[0].k),
    "nested": (lambda: (Pair(RECORDS[0], True), None), lambda p: p[0].record.k * p[0].flag),
    "boolean": (lambda: True, lambda p: 3 * p),
    "float32": (lambda: np.float32(3), lambda p: p),
    "0-d array": (lambda: np.array(3.0), lambda p: p[()]),
    "text": (lambda: "abé", lambda p: len(p)),
    "numpy text": (lambda: np.str_("abc"), lambda p: len(p)),
    "bytes": (lambda: b"\x03", lambda p: p[0]),
    "buffer": (lambda: array.array("d", [3]), lambda p: p[0]),
    "time": (lambda: 3 * SECOND, lambda p: p / SECOND),
    "type": (lambda: np.float32, lambda p: p(3)),
    "list of text": (lambda: ["a", "abc"], lambda p: len(p[1])),
    "C function": (lambda: CFUNCTYPE(c_double)(lambda: 3.0), lambda p: p()),
    "slice": (lambda: slice(3, 9), lambda p: p.start),
    "dtype": (lambda: np.dtype("f4"), lambda p: np.ones(3, p).sum()),
    "enum": (lambda: Level.THREE, lambda p: p.value),
    "set": (lambda: {1, 5, 7}, lambda p: len(p)),
    "typed list": (lambda: typed.List([3.0]), lambda p: p[0]),
    "typed dict": (dictionary, lambda p: p["k"]),
    "jitclass": (lambda: Box(3.0), lambda p: p.k),
    "function": (lambda: njit(lambda t: t + 1), lambda p: p(2.0)),
    "cfunc": (lambda: cfunc("f8(f8)")(lambda t: t + 1), lambda p: p(2.0)),
    "generator": (lambda: np.random.default_rng(0), lambda p: 3 + 0 * p.random()),
    "manifold": (lambda: rgeo.sphere.manifold(4), lambda p: p.dim),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaWarning")  # about sets and cfuncs
def test_each_kind(kind):
    make, read = KINDS[kind][0], njit(KINDS[kind][1])
    cost, x0 = njit(lambda x, p: (x[0] - read(p)) ** 2), np.zeros(1)
    bound = rgeo.Problem(LINE, cost, args=(make(),))
    found = [rtr.solve(bound, x0).x, rgeo.minimize(cost, x0, LINE, args=(make(),)).x]
    found += list(rgeo.minimize_many(cost, x0, LINE, args=(make(),), count=2, workers=1).x)
    found += [njit(lambda p: rtr.solve(rgeo.Problem(LINE, cost, args=(p,)), x0).x)(make())]
    np.testing.assert_allclose(found, 3)


def test_a_record_is_referred_to_as_an_array_is():
    record = RECORDS.copy()[0]
    problem = rgeo.Problem(LINE, njit(lambda x, p: (x[0] - p.k) ** 2), args=(record,))
    record["k"] = 5
    assert rtr.solve(problem, np.zeros(1)).x == pytest.approx(5)
