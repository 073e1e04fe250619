"""A `jac` that returns SciPy's `LinearOperator`, as products with it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.residual_forms import OperatorReturned
from rgeo._native.layouts import WRONG_SHAPE, entries_of, entry_count, split_like


def once_a_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function of x and one solve's args, with its latest answer remembered."""
    latest: list[Any] = [None, None]

    def remembering(x: Any, *args: Any) -> Any:
        if not np.array_equal(entries := entries_of(x), latest[0]):
            latest[:] = entries, function(x, *args)
        return latest[1]

    return remembering


def _products(jac: Callable[..., Any], form: Any) -> dict[str, Any]:
    from scipy.sparse.linalg import aslinearoperator

    operator_at = once_a_point(lambda x, *args: aslinearoperator(jac(x, *args)))

    def jvp(x: Any, u: Any, *args: Any) -> Any:
        return operator_at(x, *args).matvec(entries_of(u))

    def vjp(x: Any, v: Any, *args: Any) -> Any:
        operator, shape = operator_at(x, *args), (len(v), entry_count(form))
        if operator.shape != shape:
            raise ValueError(WRONG_SHAPE.format("what jac returned", operator.shape, shape))
        return split_like(operator.rmatvec(v), form)

    return {"jac": None, "jvp": jvp, "vjp": vjp}


def taking_operators(
    call: Callable[[Mapping[str, Any]], Any], functions: Mapping[str, Any], manifold: Manifold
) -> Any:
    """`call(functions)`. Only the first answer of `jac` can show that it gives an operator."""
    try:
        return call(functions)
    except OperatorReturned:
        if functions.get("jac") is None:  # it came from a solve within the user's function
            raise
    return call({**functions, **_products(functions["jac"], manifold._form)})
