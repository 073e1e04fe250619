"""Views and writes in place: a tape sees what NumPy would, or is refused."""

import numpy as np
import pytest

from autodiff.expressions import as_cost, example
from autodiff.tapes import Taped, assert_derivatives
from rgeo._tracing.traces import Refusal


def parts(x, a, w):
    z = np.zeros(3, complex)
    imaginary = z.imag
    z.real[1:] = x[0, 1:] ** 2
    z += 1j * np.sin(x[1])
    imaginary *= x[2]
    return z, imaginary


def pieces(x, a, w):
    y = x.copy()
    top, bottom = np.split(y, 2)
    top *= bottom
    np.einsum("ii->i", y[1:])[:] += np.sin(x[0])
    y.flat[::5] *= x[0, 0]
    return y, bottom


@pytest.mark.parametrize("expression", [parts, pieces])
def test_writes_reach_all_views(expression):
    assert_derivatives(as_cost(expression), *example())


def write_to_picked_row(x):
    x[np.argmax(x[:, 0])][1] = 0.0


def write_behind_other_type(x):
    pairs = x.ravel().view(complex)
    x[0] = 0.0
    return pairs


def write_to_turned_flat(x):
    x.T.flat[1] = 0.0


def clean_in_place(x):
    np.nan_to_num(x, copy=False)


@pytest.mark.parametrize(
    "write", [write_to_picked_row, write_behind_other_type, write_to_turned_flat, clean_in_place]
)
def test_a_write_that_would_be_lost_is_refused(write):
    with pytest.raises(Refusal):
        Taped(lambda x: (write(x), x.sum())[1], example()[0])


def test_a_picked_row_follows_its_index():
    def cost(x):
        return np.sum(x[np.argmax(x[:, 0])] ** 2)

    x = example()[0]
    assert Taped(cost, x)(x[::-1].copy(), x)[0] == pytest.approx(cost(x))


def test_a_function_without_a_rule_holds_while_its_data_do():
    """The machine's sum rounds otherwise than NumPy's, so the guard must be on the data."""

    def cost(x, data):
        return np.sum(x * np.spacing(np.sum(np.exp(data))))

    x, data = np.ones(2), np.random.default_rng(0).random(1000)
    taped = Taped(cost, x, data)
    assert taped(x, x)[0] == cost(x, data)
    data[3] += 1
    assert taped(x, x) is None
