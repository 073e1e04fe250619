"""The semidefinite bound on a graph's maximum cut.

python examples/maxcut.py [G1.txt] [--plot FILE]

The bound is the maximum of trace(L X) / 4 over positive semidefinite X with a unit diagonal. With
X = Y Y' for a thin Y with unit rows (Burer and Monteiro), it is a problem on the oblique manifold.

The file is in the Gset format: a line `n m`, then m lines `i j weight`, counted from 1. The
certificate is a sparse factorisation, which is cheap for grids and fills in for random graphs.
With no file the graph is a small random one.
"""

import argparse
import math
import sys

import numpy as np
import scipy.sparse
from numba import njit
from reading import read_fields
from scipy.sparse.linalg import splu

import rgeo
from rgeo import linalg, oblique

GAP = 1e-6  # between the objective and the certified bound, relative to the objective


def read_graph(path):
    """The sparse adjacency matrix. Repeated edges add up, and loops cross no cut."""
    n, edges = None, []
    for number, words in read_fields(path):
        try:
            if n is None:
                wanted = "the numbers of vertices and of edges"
                n, m = map(int, words)
                valid = 1 <= n < 2**31 and m >= 0
            else:
                wanted = f"two vertices from 1 to {n} and a finite weight"
                i, j, weight = words
                edges.append((int(i) - 1, int(j) - 1, float(weight)))
                valid = 1 <= int(i) <= n and 1 <= int(j) <= n and math.isfinite(float(weight))
        except ValueError:
            valid = False
        if not valid:
            sys.exit(f"{path}, line {number}: expected {wanted}, not {' '.join(words)[:60]!r}")
        if len(edges) > m:
            sys.exit(f"{path}, line {number}: more edges than the {m} that the header announces")
    if n is None:
        sys.exit(f"{path} is empty")
    if len(edges) < m:
        sys.exit(f"{path}, line {number}: the file ends after {len(edges)} of {m} edges")
    i, j, weights = np.reshape([edge for edge in edges if edge[0] != edge[1]], (-1, 3)).T
    half = scipy.sparse.csr_array((weights, (i.astype(np.int32), j.astype(np.int32))), (n, n))
    return half + half.T


def random_graph(rng, n=60, degree=4):
    half = scipy.sparse.csr_array(np.triu(rng.random((n, n)) < degree / n, 1).astype(float))
    return half + half.T


@njit
def cost_and_egrad(y, a):
    """trace(Y'AY) / 2, which falls as trace(L Y Y') rises."""
    ay = linalg.matmul(a, y)
    return 0.5 * oblique.inner(y, y, ay), ay


@njit
def ehess(y, u, a, out):
    linalg.matmul(a, u, out)


def descend(a, y, gtol):
    manifold = oblique.manifold(*y.shape)
    functions = {"cost_and_egrad": cost_and_egrad, "ehess": ehess}
    return rgeo.minimize(None, y, manifold, args=(a,), gtol=gtol, **functions)


def upper_bound(a, multipliers, shift):
    """A bound that holds for every X, or infinity if the multipliers prove none.

    If S = A - diag(multipliers - shift) is positive definite, then trace(S X) >= 0, which bounds
    trace(L X) = sum(A) - trace(A X). Positive pivots prove that it is, whereas an iterative
    eigensolver can miss a negative eigenvalue.
    """
    slack = (a - scipy.sparse.diags_array(multipliers - shift)).tocsc()
    try:
        factors = splu(slack, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a zero pivot
        return math.inf
    upper = factors.U
    if (factors.perm_r != factors.perm_c).any() or not (upper.diagonal() > 0).all():
        return math.inf
    # The factors are exact for a matrix this near to S (Higham, Accuracy and Stability, 10.1).
    rounding = (np.diff(upper.indptr).max() + 2) * np.finfo(float).eps * slack.trace()
    return (a.sum() - multipliers.sum() + len(multipliers) * (shift + rounding)) / 4


def solve(adjacency, rank=None, log=print):
    """Returns Y, its objective, and an upper bound on the objective of every X."""
    n, rng, gtol = adjacency.shape[0], np.random.default_rng(0), 3e-4
    y = oblique.random_point(rng, n, rank or (16 if n < 2000 else 24))  # enough for most graphs
    if adjacency.count_nonzero() == 0:
        return y, 0.0, 0.0
    unit = np.abs(adjacency.data).mean()
    a = adjacency / unit
    for _ in range(40):
        result = descend(a, y, gtol)
        y, multipliers = result.x, np.sum(result.x * (a @ result.x), axis=1)
        objective = (a.sum() - multipliers.sum()) / 4
        allowed = GAP * max(objective, 0.01 * a.nnz)  # negative weights can make the objective 0
        bound = upper_bound(a, multipliers, 0.9 * 4 * allowed / n)
        verdict = "certified" if bound < math.inf else "not certified"
        log(f"rank {y.shape[1]}, {result.nhev} Hessian products: {verdict}")
        if bound < math.inf:
            return y, unit * objective, unit * bound
        spectrum = np.linalg.eigvalsh(y.T @ y)
        if spectrum[0] > 1e-4 * spectrum[-1]:  # every column is in use, so add some
            y = np.hstack([y, 0.02 * rng.standard_normal((n, 8))])
            y /= np.linalg.norm(y, axis=1, keepdims=True)
        else:
            gtol /= 5
    sys.exit(f"found no certificate; the bound is at least {unit * objective:.10g}")


def rounded_cuts(adjacency, y, rng, count=1000):
    """The weights of the cuts that random hyperplanes make of Y's rows (Goemans and Williamson)."""
    sides = np.sign(y @ rng.standard_normal((y.shape[1], count)))
    return (adjacency.sum() - np.sum(sides * (adjacency @ sides), axis=0)) / 4


def draw(path, adjacency, y, cuts, bound):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    points = y @ np.linalg.eigh(y.T @ y)[1][:, -2:]
    ends = np.array(scipy.sparse.triu(adjacency).nonzero())
    left.plot(points[ends, 0], points[ends, 1], color="0.75", linewidth=0.5)
    left.plot(*points.T, "o", markersize=4)
    left.set(title="The rows of Y, in their principal plane", aspect="equal")
    left.set_axis_off()
    weights, counts = np.unique(cuts, return_counts=True)
    right.vlines(weights, 0, counts, linewidth=4, label=f"{len(cuts)} random hyperplanes")
    right.axvline(bound, color="C3", label="certified bound")
    right.set(title="Cuts", xlabel="weight", ylabel="count", ylim=0)
    right.legend(loc="upper left")
    figure.savefig(path, dpi=85)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of Y and its cuts")
    options, rng = parser.parse_args(arguments), np.random.default_rng(0)
    adjacency = random_graph(rng) if options.path is None else read_graph(options.path)
    y, objective, bound = solve(adjacency)
    print(f"certified upper bound {bound:.10g}")
    print(f"objective {objective:.10g}")
    if options.plot:
        draw(options.plot, adjacency, y, rounded_cuts(adjacency, y, rng), bound)


if __name__ == "__main__":
    main()
