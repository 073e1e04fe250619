"""The choice of a library, and what is asked of all of them."""

from collections.abc import Callable, Mapping
from typing import Any

from rgeo._autodiff import by_autograd, by_jax, by_pytensor, by_torch
from rgeo._autodiff.task import Derived, Function, Occasion, Task, cleaned_args
from rgeo._native.masks import unmasked

BACKENDS = {
    "pytensor": by_pytensor.derive,
    "jax": by_jax.derive,
    "torch": by_torch.derive,
    "autograd": by_autograd.derive,
}


def differentiate(
    derive: Callable[[Task], Derived],
    functions: Mapping[str, Function],
    form: Any,
    args: tuple[Any, ...],
    occasion: Occasion,
) -> Derived | None:
    """What takes the place of the cost or residual among `functions`. None if PyTensor is asked
    for one that is not written in its operations."""
    role = "residual" if "residual" in functions else "cost"
    if others := functions.keys() - {role, "preconditioner", "callback"}:
        raise TypeError(f"autodiff makes the derivatives, so leave out {', '.join(sorted(others))}")
    if not callable(functions.get(role)):
        raise TypeError(f"autodiff needs a function as {role}")
    source = getattr(functions[role], "py_func", functions[role])
    given = unmasked(args, "args")
    task = Task(role, source, form, cleaned_args(given), occasion, given)
    if derive is by_pytensor.derive and not by_pytensor.is_written_for(task):
        return None
    return derive(task)
