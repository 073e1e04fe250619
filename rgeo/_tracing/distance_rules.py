"""Rules for `scipy.spatial.distance`."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import Node, summed, transposed
from rgeo._tape.pairs import Pair, derivable
from rgeo._tracing.registry import Unsupported, add_rule, rule, words
from rgeo._tracing.stand_ins import Traced, array_of, concrete, node_of, pair_of, pinned, widened

_MOST_KEPT = 3  # coordinates whose differences are all kept, each as large as the result


def _centred_tangent(a: Pair, b: Pair, da: Pair, db: Pair) -> list[Pair]:
    """Of the squared distances, by products. They are taken about a point of b, to cancel less."""
    origin = b.mT.columns(0, 1).mT
    a, b = a - origin, b - origin
    own, other = summed((da * a).real, [-1]), transposed(summed((db * b).real, [-1]))
    return [Pair(op.mul(op.sub(op.add(own, other), (da @ b.mT + a @ db.mT).real), 2.0))]


def _squared_distances(a: Any, b: Any) -> Any:
    """The values come from differences, a coordinate at a time, which is exact for near points."""
    p, q = pair_of(a), pair_of(b)
    values, total = np.zeros((len(a), len(b))), p.real.graph.constant(0.0, (len(a), len(b)))
    for k in range(a.shape[1]):
        gap: Node = (p.columns(k, k + 1) - q.columns(k, k + 1).mT).real
        total = op.add(total, op.mul(gap, gap))
        values += np.subtract.outer(concrete(a)[:, k], concrete(b)[:, k]) ** 2
    if a.shape[1] <= _MOST_KEPT:
        return Traced(values, Pair(total))
    return Traced(values, derivable([Pair(total)], _centred_tangent, [p, q])[0])


def _directions(a: Any, is_centred: bool) -> Any:
    a = a - np.mean(a, 1, keepdims=True) if is_centred else a
    return a / np.linalg.norm(a, axis=1, keepdims=True)


def _powers(a: Any, b: Any, metric: Any, **options: Any) -> tuple[Any, float]:
    """A power of each distance, and its exponent."""
    if metric == "minkowski":
        order = pinned(options.pop("p", 2))
        metric = {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}.get(order, metric)
    if metric == "seuclidean" and "V" in options:
        metric, options["w"] = "euclidean", 1 / widened(options.pop("V"))
    if metric == "mahalanobis" and options.keys() == {"VI"}:
        form = widened(options["VI"])
        factor = np.linalg.cholesky((form + form.T) / 2)
        return _squared_distances(a @ factor, b @ factor), 2
    weights = options.pop("w", None)
    if options or (weights is not None and metric in ("cosine", "correlation", "chebyshev")):
        raise Unsupported
    if metric in ("cosine", "correlation"):
        return 1 - _directions(a, metric != "cosine") @ _directions(b, metric != "cosine").T, 1
    exponent = 2 if metric == "euclidean" else 1
    if metric in ("euclidean", "sqeuclidean") and weights is None:
        return _squared_distances(a, b), exponent
    gaps = (a[:, k, None] - b[:, k] for k in range(a.shape[1]))
    if metric == "chebyshev":
        return functools.reduce(np.maximum, map(abs, gaps)), 1
    if metric == "minkowski":
        terms, exponent = (abs(gap) ** order for gap in gaps), order
    elif metric in ("euclidean", "sqeuclidean", "cityblock"):
        terms = (abs(gap) if metric == "cityblock" else gap * gap for gap in gaps)
    else:
        raise Unsupported
    return sum(terms if weights is None else map(np.multiply, terms, widened(weights))), exponent


@rule("scipy.spatial.distance.cdist")
def _cdist(XA: Any, XB: Any, metric: Any = "euclidean", **options: Any) -> Any:
    a, b = widened(XA), widened(XB)
    is_own = node_of(a) is node_of(b)
    powers, exponent = _powers(a, b, metric, **options)
    if not is_own:
        return powers ** (1 / exponent)
    diagonal = np.eye(len(a), dtype=bool)  # which is 0 for good, where a root has no derivative
    return np.where(diagonal, 0.0, np.where(diagonal, 1.0, powers) ** (1 / exponent))


@rule("scipy.spatial.distance.pdist")
def _pdist(X: Any, metric: Any = "euclidean", **options: Any) -> Any:
    x = widened(X)
    if np.iscomplexobj(x):
        raise Unsupported
    powers, exponent = _powers(x, x, metric, **options)
    return powers[np.triu_indices(len(x), 1)] ** (1 / exponent)


@rule("scipy.spatial.distance.squareform")
def _squareform(X: Any, force: str = "no", checks: bool = True) -> Any:
    x = widened(X)
    if x.ndim == 2:
        return x[np.triu_indices(len(x), 1)]
    n = math.isqrt(2 * len(x)) + 1
    places = np.zeros((n, n), int)
    places[np.triu_indices(n, 1)] = np.arange(1, len(x) + 1)
    return np.pad(x, (1, 0))[places + places.T]


def _of_two_points(metric: str) -> Any:
    def distance_rule(u: Any, v: Any) -> Any:
        u, v = array_of(u), array_of(v)
        if not (u.dtype in (float, int) and v.dtype in (float, int)):  # SciPy would not widen them
            raise Unsupported
        return _cdist(u[None], v[None], metric)

    return distance_rule


for _name in words("euclidean sqeuclidean cityblock chebyshev cosine correlation"):
    add_rule(f"scipy.spatial.distance.{_name}", _of_two_points(_name))
add_rule("scipy.spatial.distance_matrix", lambda x, y, p=2: _cdist(x, y, "minkowski", p=p))
