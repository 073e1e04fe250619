"""Derivatives by PyTorch, as Python functions."""

from typing import Any

import numpy as np

from rgeo._autodiff.task import AtLastPoint, Derived, Function, Task
from rgeo._autodiff.through_factors import on_manifold
from rgeo._native.layouts import leaves, mapped
from rgeo._numerics.extras import optional
from rgeo._numerics.sparse import is_scipy_sparse


def _tensor(torch: Any, arg: Any) -> Any:
    """An argument as a tensor of double precision, if it is any kind of array."""
    if is_scipy_sparse(arg):
        entries = arg.tocoo()
        places, values = np.array(entries.coords, np.int64), entries.data * np.float64(1)
        return torch.sparse_coo_tensor(places, values, arg.shape, check_invariants=True).coalesce()
    if isinstance(arg, np.ndarray) and arg.dtype.kind in "biufc":
        return torch.from_numpy(np.require(arg, requirements="W"))
    if isinstance(arg, torch.Tensor) and (arg.is_floating_point() or arg.is_complex()):
        return arg.detach().to(
            torch.promote_types(arg.dtype, torch.float64), copy=arg.is_inference()
        )
    return arg


def _array(tensor: Any) -> np.ndarray:
    return tensor.numpy(force=True)


class _Differentiator:
    def __init__(self, task: Task) -> None:
        self.torch = torch = optional("torch", "torch", "autodiff='torch'")
        with torch.inference_mode(False):  # sparse ones take too long to convert at each call
            sparse = {i: _tensor(torch, a) for i, a in enumerate(task.args) if is_scipy_sparse(a)}

        def tensors(args: tuple[Any, ...]) -> list[Any]:
            with torch.inference_mode(False):
                return [sparse[i] if i in sparse else _tensor(torch, a) for i, a in enumerate(args)]

        self.task, self.args = task, task.reading(tensors)

    def recording(self, function: Function) -> Function:
        """The caller may have turned gradients off."""
        return self.torch.inference_mode(False)(self.torch.enable_grad()(function))

    def call(self, x: Any) -> Any:
        role, value = self.task.role, self.task.call(x, *self.args())
        if isinstance(value, list | tuple) and all(map(self.torch.is_tensor, value)):
            value = self.torch.stack(value)
        if not self.torch.is_tensor(value):
            raise TypeError(f"what {role} returned must be a tensor, not {type(value).__name__}")
        return value.reshape(-1)

    def value(self, x: Any) -> np.ndarray:
        with self.torch.no_grad():
            return _array(self.call(mapped(self.torch.from_numpy, x)))

    def recorded(self, x: Any) -> tuple[list[Any], Any]:
        point = mapped(lambda leaf: self.torch.tensor(leaf, requires_grad=True), x)
        inputs, value = list(leaves(point)), self.call(point)
        if not value.requires_grad:  # whose gradient of zero would pass for a minimum
            raise TypeError(
                f"PyTorch cannot follow what {self.task.role} returned back to x; "
                "leave out detach(), item(), numpy() and torch.tensor([...])"
            )
        if value.is_complex() and self.task.role == "residual":
            value = self.torch.stack((value.real, value.imag), 1).reshape(-1)
        return inputs, value

    def pulled(self, outputs: Any, weights: Any, inputs: Any, again: bool = False) -> list[Any]:
        """The gradient of the weighted sum of the outputs, of which some may be constant."""
        pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
        if not pairs:
            return [self.torch.zeros_like(leaf) for leaf in inputs]
        live, weights = zip(*pairs, strict=True)
        settings = {"retain_graph": True, "create_graph": again, "materialize_grads": True}
        return self.torch.autograd.grad(live, inputs, weights, **settings)

    def as_point(self, tensors: Any) -> Any:
        arrays = map(_array, tensors)
        return mapped(lambda _: next(arrays), self.task.form)

    def tensors(self, tree: Any) -> list[Any]:
        return [self.torch.from_numpy(leaf) for leaf in leaves(tree)]

    def egrad(self, x: Any) -> Any:
        inputs, value = self.recorded(x)
        return self.as_point(self.pulled([value], [self.torch.ones_like(value)], inputs))

    def differentiable_gradient(self, x: Any) -> tuple[Any, Any, Any, Any]:
        """That of the sum of the values. Its derivative in x is the Hessian, and in the sum's
        weights the Jacobian."""
        inputs, value = self.recorded(x)
        weights = self.torch.ones_like(value, requires_grad=self.task.role == "residual")
        return inputs, value, weights, self.pulled([value], [weights], inputs, again=True)


def derive(task: Task) -> Derived:
    work = _Differentiator(task)
    graph = AtLastPoint(work.recording(work.differentiable_gradient))

    def ehess(x: Any, u: Any) -> Any:
        inputs, _, _, gradient = graph.at(x)
        return work.as_point(work.pulled(gradient, work.tensors(u), inputs))

    def jvp(x: Any, u: Any) -> np.ndarray:
        _, _, weights, gradient = graph.at(x)
        return _array(work.pulled(gradient, work.tensors(u), [weights])[0])

    def vjp(x: Any, w: np.ndarray) -> Any:
        inputs, value, *_ = graph.at(x)
        return work.as_point(work.pulled([value], work.tensors(w), inputs))

    raw = {task.role: graph.forgetting(work.value)}
    if task.role == "cost":
        raw |= {"egrad": work.recording(work.egrad), "ehess": ehess}
    else:
        raw |= {"jvp": jvp, "vjp": vjp}
    return Derived(on_manifold(task.form, raw), original=lambda x: task.as_value(work.value(x)))
