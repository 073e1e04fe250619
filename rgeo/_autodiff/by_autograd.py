"""Derivatives by Autograd, as Python functions."""

from typing import Any

import numpy as np

from rgeo._autodiff.task import AtLastPoint, Derived, Task, in_form
from rgeo._autodiff.through_factors import on_manifold
from rgeo._numerics.extras import optional


def _plain(tree: Any) -> Any:
    """Autograd takes no named tuples."""
    return tuple(map(_plain, tree)) if isinstance(tree, tuple) else tree


def derive(task: Task) -> Derived:
    autograd, form = optional("autograd", "autograd", "autodiff='autograd'"), task.form
    args = task.reading()

    def function(x: Any) -> Any:
        return task.call(in_form(form, x), *args())

    def conjugate(tree: Any) -> Any:
        """Autograd gives d/dRe - i d/dIm."""
        return in_form(form, tree, np.conj)

    def flat(x: Any) -> Any:
        """A residual as real numbers."""
        anp = optional("autograd.numpy", "autograd", "")
        values = anp.ravel(function(x))
        if not anp.iscomplexobj(values):
            return values
        return anp.ravel(anp.stack([anp.real(values), anp.imag(values)], axis=1))

    if task.role == "cost":
        gradient = autograd.grad(function)
        products = AtLastPoint(lambda x: autograd.make_vjp(gradient)(_plain(x))[0])
        raw = {
            "egrad": products.forgetting(lambda x: conjugate(gradient(_plain(x)))),
            "ehess": lambda x, u: conjugate(products.at(x)(_plain(u))),
        }
    elif task.wants_jacobian and not isinstance(form, tuple):
        raw = {"jac": autograd.jacobian(flat)}
    else:
        raw = {
            "jvp": lambda x, u: autograd.make_jvp(flat)(_plain(x))(_plain(u))[1],
            "vjp": lambda x, w: conjugate(autograd.make_vjp(flat)(_plain(x))[0](w)),
        }
    functions = on_manifold(form, {task.role: function} | raw)
    return Derived(functions, original=lambda x: task.as_value(function(x)))
