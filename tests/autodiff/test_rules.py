"""Every rule against NumPy. PyTensor runs the graphs in Python here, which needs no compiler."""

import numpy as np
import pytest

from autodiff.expressions import EXPRESSIONS, as_cost, example
from rgeo._autodiff.tape import Tape
from rgeo._autodiff.tracing import Traced, stacked
from rgeo._autodiff.vocabulary import RULES


def traced(function):
    tape = Tape()
    inputs = [
        Traced(tape, tape.add_datum(array)[1], array, i == 0) for i, array in enumerate(example())
    ]
    with np.errstate(all="ignore"):
        return tape, stacked(tape, function(*inputs))._step


def test_the_expressions_use_every_rule():
    used = {step.name for e in EXPRESSIONS.values() for step in traced(as_cost(e))[0].steps}
    assert set(RULES) - used == set()


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_value_and_derivatives(name, rng):
    pytensor = pytest.importorskip("pytensor")
    from rgeo._autodiff.graphs import _MODE, derivatives, simplified
    from rgeo._autodiff.replay import replay

    cost, (x, a, w), u = as_cost(EXPRESSIONS[name]), example(), rng.standard_normal((4, 3))
    tape, result = traced(cost)
    inputs, values = replay("cost", tape.steps, tape.places)
    graphs = derivatives("cost", values[result], inputs[0])
    outputs = [graphs[role][1] for role in ("cost", "egrad", "ehess")]
    mode = pytensor.compile.Mode("py", None)
    run = pytensor.function(
        [graphs["ehess"][0][1], *inputs], outputs, mode, on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        value, egrad, ehess = run(u, *tape.data)
        along = [cost(x + t * u, a, w) for t in (-1e-6, 0, 1e-6)]
        behind, ahead = (run(u, x + t * u, *tape.data[1:])[1] for t in (-1e-6, 1e-6))
    # Every rewrite holds up on the largest of the graphs.
    assert simplified([graphs["ehess"][0][1], *inputs], outputs[2:]).maker.mode is _MODE
    assert value == pytest.approx(along[1], rel=1e-12)
    assert np.sum(egrad * u) == pytest.approx((along[2] - along[0]) / 2e-6, rel=1e-6)
    np.testing.assert_allclose(ehess, (ahead - behind) / 2e-6, atol=1e-6 * abs(ehess).max())
