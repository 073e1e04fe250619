"""Numerical checks of derivatives and manifolds, by the rate at which Taylor's remainder falls."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._api.hessian_spectrum import require_problem
from rgeo._api.progress import axes_or_new
from rgeo._bundle import manifold_methods
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.manifold import Manifold, assemble, require_manifold
from rgeo._bundle.roles import Function
from rgeo._native.layouts import Factors, leaves, mapped
from rgeo._native.mistakes import generator
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import EPS, Array, Point
from rgeo._problem.problem import Problem
from rgeo._solver.lifecycle import NOT_TANGENT
from rgeo._solver.pointwise import normal_part_at

_STEPS = np.logspace(-10, 0, 41)
_DIRECTIONS = 5


@pickled_as("rgeo")
@dataclasses.dataclass(frozen=True)
class Check:
    """A verdict, which is true if all is well.

    slopes : for each remainder, its order in the step. It is infinite where the remainder is mere
        rounding, as for an exact quadratic.
    curves : for each remainder, the steps, its sizes there, and the order that it should have.
    """

    passed: bool
    message: str
    slopes: dict[str, float]
    curves: dict[str, tuple[Array, Array, int]] = dataclasses.field(repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.message

    def plot(self, axes: Any = None) -> Any:
        """Draw each remainder beside a line of the right slope, and return the axes."""
        axes = axes_or_new(axes, "plotting a check")
        for name, (steps, errors, order) in self.curves.items():
            (line,) = axes.loglog(steps, np.where(errors > 0, errors, np.nan), ".-", label=name)
            guide = errors[-8] * (steps / steps[-8]) ** order
            shown = guide > 1e-2 * EPS * np.nanmax(errors)
            style = {"color": line.get_color(), "label": f"slope {order}"}
            axes.loglog(steps[shown], guide[shown], "--", **style)
        axes.set(xlabel="step", ylabel="remainder")
        axes.legend()
        return axes


class _Examiner:
    """Works on flat vectors near one point, and collects what it finds."""

    def __init__(self, manifold: Manifold, x: Any, rng: Any) -> None:
        require_manifold(manifold)
        self.manifold, self.rng = manifold, generator(0 if rng is None else rng)
        given = manifold.random_point(self.rng) if x is None else x
        self.x = as_arrays(given, manifold._form, "x")
        self.here = self.flat(self.x)
        if not np.isfinite(self.here).all():
            raise ValueError("x holds NaN or infinity")
        if manifold._gap(self.x) > 1e-5:
            raise ValueError(manifold._describe_fault(self.here.ctypes.data, "x"))
        self.x = manifold.retract(self.x, self.tree(0 * self.here))
        self.here = self.flat(self.x)
        self.reach = manifold.norm(self.x, manifold.project(self.x, self.x))
        self.reach = self.reach if self.reach > 1e-9 * np.linalg.norm(self.here) else 1.0
        self.is_free = np.ones(len(self.here), bool)
        self.faults: list[str] = []
        self.trials: dict[str, list[tuple[float, Array, int]]] = {}

    def flat(self, tree: Point) -> Array:
        return manifold_methods.flat_copy(tree, self.manifold)

    def tree(self, flat: Array) -> Point:
        return mapped(np.copy, self.manifold._layout.view(flat.ctypes.data))

    def project(self, u: Array) -> Array:
        return self.flat(self.manifold.project(self.x, self.tree(u)))

    def inner(self, u: Array, v: Array) -> float:
        return self.manifold.inner(self.x, self.tree(u), self.tree(v))

    def tangents(self) -> list[Array]:
        draw = self.manifold.random_tangent
        return [
            self.reach * self.is_free * self.flat(draw(self.rng, self.x))
            for _ in range(_DIRECTIONS)
        ]

    def retracted(self, u: Array) -> Callable[[float], Point]:
        return lambda t: self.manifold.retract(self.x, self.tree(t * u))

    def geodesic(self, u: Array) -> Callable[[float], Point]:
        """A curve along u with no acceleration: by exp, or by a retraction rid of its own."""
        manifold, parts, corrected = self.manifold, [], np.zeros(len(u), bool)
        for part, binding in zip(manifold._parts, manifold._bindings):
            kernels, layout = dict(part.kernels), binding.placement.layout
            kernels["retract"] = part.curves or kernels.get("exp", kernels["retract"])
            parts.append(dataclasses.replace(part, kernels=tuple(kernels.items())))
            # The retraction of factors is of second order, but their differences mean nothing.
            exact = part.curves is not None or "exp" in kernels or isinstance(part.form, Factors)
            corrected[layout.start : layout.end] = not exact
        twin, h = assemble("", parts, manifold._form, 1.0, None), 1e-4
        ahead, behind = (self.flat(twin.retract(self.x, self.tree(t * u))) for t in (h, -h))
        acceleration = corrected * self.project(
            (ahead - self.here + behind - self.here) / (2 * h * h)
        )
        return lambda t: twin.retract(self.x, self.tree(t * u - t * t * acceleration))

    def require(self, error: Any, size: Any, fault: str) -> None:
        if not error <= 1e-7 * size:
            self.faults.append(f"{fault} (relative error {error / size if size else error:.1e})")

    def remainder(
        self, name: str, measure: Function, curve: Function, terms: list[Any], slack: float = 0.0
    ) -> None:
        """Find the order of `measure(curve(t))` less its Taylor polynomial with the given terms."""

        def values(t: float) -> Any:
            return measure(curve(t))

        with np.errstate(all="ignore"):
            samples = np.array([values(t) for t in 1e-10 * np.arange(12.0)])
            polynomials = (sum(term * t**k for k, term in enumerate(terms, 1)) for t in _STEPS)
            errors = np.array(
                [np.linalg.norm(values(t) - samples[0] - p) for t, p in zip(_STEPS, polynomials)]
            )
        if not np.isfinite(samples).all() or not all(np.isfinite(term).all() for term in terms):
            raise ValueError(f"the {name} check met NaN or infinity at x")
        noise = max(np.linalg.norm(np.diff(samples, 3, axis=0)), EPS * np.linalg.norm(samples[0]))
        # Judge by the shortest steps whose remainder stands clear of the rounding.
        clear = np.flatnonzero(errors > 1e2 * noise + slack * _STEPS ** len(terms))[:5]
        slope = math.inf
        if len(clear) >= 3:
            slope = float(
                np.median(np.diff(np.log(errors[clear])) / np.diff(np.log(_STEPS[clear])))
            )
        self.trials.setdefault(name, []).append((slope, errors, len(terms) + 1))

    def gradient(self, name: str, cost: Callable[[Point], float], grad: Array) -> None:
        for u in self.tangents():
            self.remainder(name, cost, self.retracted(u), [self.inner(grad, u)])

    def hessian(
        self, name: str, cost: Callable[[Point], float], grad: Array, product: Callable[..., Array]
    ) -> None:
        slack = 1e-6 * self.reach * math.sqrt(self.inner(grad, grad))  # the curve's own error
        for u in self.tangents():
            terms = [self.inner(grad, u), self.inner(product(u), u) / 2]
            self.remainder(name, cost, self.geodesic(u), terms, slack)

    def verdict(self, subject: str, plot: bool) -> Check:
        notes: list[str] = []
        slopes, curves = {}, {}
        for name, trials in self.trials.items():
            # The median, since along a few directions two higher terms happen to cancel.
            slope, errors, order = sorted(trials, key=lambda trial: trial[0])[len(trials) // 2]
            slopes[name], curves[name] = slope, (self.reach * _STEPS, errors, order)
            found = "is rounding" if slope == math.inf else f"has slope {slope:.2f}"
            note = f"the {name}'s remainder {found}, where {order} or more is right"
            (notes if slope > order - 0.5 else self.faults).append(note)
        said = (
            f"is wrong: {'; '.join(self.faults)}"
            if self.faults
            else f"is right: {'; '.join(notes)}"
        )
        check = Check(not self.faults, f"The {subject} {said}.", slopes, curves)
        if plot:
            check.plot()
        return check


def _examine_gradient(
    problem: Problem, x: Any, rng: Any, needs: set[str]
) -> tuple[_Examiner, Array]:
    require_problem(problem)
    if not problem._roles & needs:
        raise ValueError(
            f"the problem has nothing to check: it lacks {' and '.join(sorted(needs))}"
        )
    examiner = _Examiner(problem.manifold, x, rng)
    if problem._terms:
        examiner.is_free = ~problem._terms.fixed
    grad = examiner.flat(problem.gradient(examiner.x))
    examiner.gradient("gradient", problem.cost, grad)
    if "grad" in problem._functions:
        near = examiner.retracted(examiner.tangents()[0])(1e-2)  # x may be critical
        if normal_part_at(problem, near) * examiner.reach > 1e-9 * abs(problem.cost(near)):
            examiner.faults.insert(0, NOT_TANGENT)
    return examiner, grad


def check_gradient(
    problem: Problem, x: Any = None, *, rng: Any = None, plot: bool = False
) -> Check:
    """Check a problem's gradient against its cost, at x or at a random point.

    Along random directions, f(retract(x, t u)) - f(x) - t <grad, u> must fall as t^2.
    """
    needs = {"egrad", "grad", "cost_and_egrad", "jac", "vjp"}
    return _examine_gradient(problem, x, rng, needs)[0].verdict("gradient", plot)


def check_hessian(problem: Problem, x: Any = None, *, rng: Any = None, plot: bool = False) -> Check:
    """Check a problem's Hessian, and the gradient that it rests on, at x or at a random point.

    Along geodesics the remainder of the quadratic model must fall as t^3, and the Hessian must be
    linear and symmetric. Neither a critical point nor a second-order retraction is needed.
    """
    examiner, grad = _examine_gradient(problem, x, rng, {"ehess", "hess"})

    def product(u: Array) -> Array:
        return examiner.flat(problem.hessian(examiner.x, examiner.tree(u)))

    examiner.hessian("Hessian", problem.cost, grad, product)
    u, v, *_ = examiner.tangents()
    hu, hv, inner = product(u), product(v), examiner.inner
    # The floor is for Hessians that vanish, in which terms as large as the cost cancel.
    size = examiner.reach * math.sqrt(inner(hu, hu) + inner(hv, hv))
    size += 1e-6 * abs(problem.cost(examiner.x))
    examiner.require(abs(inner(hu, v) - inner(u, hv)), size, "it is not symmetric")
    excess = product(2 * u - 3 * v) - 2 * hu + 3 * hv
    examiner.require(
        examiner.reach * math.sqrt(inner(excess, excess)), size, "it is not linear in u"
    )
    return examiner.verdict("Hessian", plot)


def _embedded(x: Point) -> Point:
    """The point as Euclidean gradients see it: factors stand for their product."""
    if isinstance(x, Factors):
        return x.u @ x.s @ x.v.conj().mT
    return tuple(map(_embedded, x)) if isinstance(x, tuple) else x


def check_manifold(
    manifold: Manifold, x: Any = None, *, rng: Any = None, plot: bool = False
) -> Check:
    """Check that a manifold's functions fit together, at x or at a random point.

    It tests the projection, the dimension, the metric, the retraction and the transport, and then
    the gradient and Hessian conversions on a linear cost.
    """
    examiner = _Examiner(manifold, x, rng)
    x, flat, tree, length = examiner.x, examiner.flat, examiner.tree, np.linalg.norm
    count = min(manifold.dim + 3, 200)
    draws = examiner.rng.standard_normal((count, len(examiner.here)))
    images = np.array([examiner.project(draw) for draw in draws])
    (a, b), (u, v) = draws[:2], images[:2]
    examiner.require(length(examiner.project(u) - u), length(a), "project is not idempotent")
    if manifold._record.euclidean_metric:  # else any projection serves, given the right gradient
        examiner.require(abs(u @ b - a @ v), length(a) * length(b), "project is not self-adjoint")
    rank = np.linalg.matrix_rank(images, 1e-8 * length(draws))
    if rank != min(manifold.dim, count):
        examiner.faults.append(f"dim is {manifold.dim}, but projections span {rank} dimensions")
    uu, lopsided = examiner.inner(u, u), abs(examiner.inner(u, v) - examiner.inner(v, u))
    if manifold.dim and not (uu > 0 and lopsided <= 1e-7 * uu):
        examiner.faults.append("inner is not symmetric and positive")
    if examiner.faults or manifold.dim == 0:
        return examiner.verdict("manifold", plot)

    step = 0.3 * examiner.tangents()[0]
    y = manifold.retract(x, tree(step))
    examiner.require(manifold._gap(y), 1.0, "retract leaves the manifold")
    moved = flat(manifold.transport(x, y, tree(u)))
    off = length(flat(manifold.project(y, tree(moved))) - moved)
    examiner.require(off, length(u), "transport does not give a tangent")
    if not any(isinstance(part.form, Factors) for part in manifold._parts):
        examiner.remainder("retraction", flat, examiner.retracted(step), [step])

    weights = mapped(lambda leaf: examiner.rng.standard_normal(leaf.shape), _embedded(x))

    def cost(y: Point) -> float:
        return sum(np.sum(w * part.real) for w, part in zip(leaves(weights), leaves(_embedded(y))))

    def product(u: Array) -> Array:
        return flat(
            manifold.riemannian_hessian(x, weights, mapped(np.zeros_like, weights), tree(u))
        )

    if manifold._offers("riemannian_gradient"):
        grad = flat(manifold.riemannian_gradient(x, weights))
        examiner.gradient("gradient", cost, grad)
        if manifold._offers("riemannian_hessian"):
            examiner.hessian("Hessian", cost, grad, product)
    return examiner.verdict("manifold", plot)
