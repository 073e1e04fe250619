"""Every rule against NumPy for its value, and against differences for both derivatives."""

import pytest

from autodiff.expressions import EXPRESSIONS, as_cost, example
from autodiff.tapes import assert_derivatives


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_value_and_derivatives(name):
    assert_derivatives(as_cost(EXPRESSIONS[name]), *example())
