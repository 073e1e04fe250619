"""Runs a traced function on the machine alone, where no differences can mend a wrong rule."""

import functools

import numpy as np
from numba import njit

from rgeo._autodiff import by_tape
from rgeo._native.layouts import Leaf, flattened, mapped, unflattened
from rgeo._tape import machine
from rgeo._tracing.traces import traced


@njit
def execute(step, bases):
    return machine.execute(step, bases, True)


class Taped:
    """A cost, traced at x. It can then be run anywhere that its guards hold."""

    def __init__(self, cost, x, *args):
        self.form = mapped(lambda a: Leaf(a.shape, a.dtype), x)
        outputs = functools.partial(by_tape.of_cost, self.form, True)
        self.recording = by_tape.recorded(traced(cost, x, args), outputs, ("test", self.form))

    def __call__(self, x, u):
        """The value, the gradient and the Hessian's product with u; or None if a guard fails."""
        record, data = self.recording.program.record, self.recording.data
        flat, direction = (flattened(point, self.form, "x") for point in (x, u))
        work, outs = np.full(record.room + 1, np.nan), [np.empty(1), *np.empty((2, len(flat)))]
        bases = np.zeros(machine.DATA + len(data), np.intp)
        bases[machine.DATA :] = [array.ctypes.data for array in data]
        bases[[machine.WORK, machine.NUMBERS]] = work.ctypes.data, record.numbers
        bases[[machine.POINT, machine.DIRECTION]] = flat.ctypes.data, direction.ctypes.data
        for k, start in enumerate(self.recording.program._starts):
            bases[machine.OUT] = outs[(k - 1) // 2].ctypes.data
            if not execute(start, bases.ctypes.data):
                return None
        return outs[0][0], *(unflattened(out, self.form) for out in outs[1:])


def gaussian(rng, x):
    return rng.standard_normal(x.shape) + (
        1j * rng.standard_normal(x.shape) if x.dtype == complex else 0
    )


def assert_derivatives(cost, x, *args, tolerance=2e-6):
    """Against NumPy for the value, at the traced point and beside it, and against differences."""
    taped, u = Taped(cost, x, *args), gaussian(np.random.default_rng(1), x)
    value, gradient, product = taped(x, u)
    h = 1e-6
    with np.errstate(all="ignore"):
        behind, here, ahead = (cost(x + t * u, *args) for t in (-h, 0, h))
    (near, after, _), (_, before, _) = taped(x + h * u, u), taped(x - h * u, u)
    np.testing.assert_allclose([value, near], [here, ahead], rtol=1e-11, atol=1e-12)
    size = np.abs(gradient).max() + 1e-3 * abs(here) + 1e-6
    slope = np.vdot(gradient, u).real
    np.testing.assert_allclose(slope, (ahead - behind) / (2 * h), rtol=0, atol=tolerance * size)
    size += np.abs(product).max()
    np.testing.assert_allclose(product, (after - before) / (2 * h), rtol=0, atol=tolerance * size)
    assert np.isfinite([value, size]).all()
