"""From a tape to a PyTensor graph. Importing this imports PyTensor."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from rgeo._autodiff.decompositions import stacked_cholesky, stacked_eigh, stacked_slogdet
from rgeo._autodiff.operations import SparseProduct
from rgeo._autodiff.tape import Place, Step, refusal
from rgeo._autodiff.vocabulary import RULES


def _tensor_of(value: Any) -> Any:
    """Left to itself, PyTensor would give a number the narrowest type that holds it."""
    if isinstance(value, list | tuple):
        return pt.stack([_tensor_of(part) for part in value]) if value else pt.zeros(0, "int64")
    return pt.constant(np.asarray(value)) if isinstance(value, int | float) else value


_WORDS = SimpleNamespace(
    **vars(pt),
    tensor_of=_tensor_of,
    reals_of=lambda value: _tensor_of(value).astype("float64"),
    stacked_cholesky=stacked_cholesky,
    stacked_eigh=stacked_eigh,
    stacked_slogdet=stacked_slogdet,
)


def _value(operand: Any, values: Sequence[Any]) -> Any:
    tag, *rest = operand
    if tag in ("step", "constant"):
        return values[rest[0]] if tag == "step" else rest[1]
    parts = [_value(part, values) for part in rest]
    if tag == "sparse":
        return lambda x, turn: SparseProduct(parts[0] != turn)(*parts[1:], x.astype("float64"))
    return slice(*parts) if tag == "slice" else tuple(parts) if tag == "tuple" else parts


def _as_numpy_has_it(value: Any, step: Step) -> Any:
    if step.dtype == "O":  # several results
        return value
    if value.ndim != len(step.pattern):
        raise NotImplementedError(f"{step.name} is not supported with these arguments")
    pairs = zip(step.pattern, value.type.shape, strict=True)
    if any(is_one and n != 1 for is_one, n in pairs):
        value = pt.specify_shape(value, [1 if is_one else None for is_one in step.pattern])
    return value.astype(np.dtype(step.dtype).name)


def replay(role: str, steps: Sequence[Step], places: Sequence[Place]) -> tuple[Any, Any]:
    """The inputs, and the result of every step."""
    inputs, values = [], []
    for step, place in zip(steps, places, strict=True):
        if step.name == "input":
            shape = [1 if is_one else None for is_one in step.pattern]
            inputs.append(pt.tensor(dtype=np.dtype(step.dtype).name, shape=shape))
            values.append(inputs[-1])
            continue
        operands = [_value(operand, values) for operand in step.operands]
        keywords = {key: _value(operand, values) for key, operand in step.keywords}
        try:
            values.append(_as_numpy_has_it(RULES[step.name](_WORDS, *operands, **keywords), step))
        except Exception as error:  # PyTensor raises all sorts
            raise refusal(role, place, error) from error
    return inputs, values
