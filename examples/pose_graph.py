"""Optimise a pose graph: python examples/pose_graph.py [graph.g2o] [--write FILE] [--plot FILE]

The graph may be planar or 3D. The objective is that of Rosen, Carlone, Bandeira and Leonard,
"SE-Sync" (2019): the sum over edges of kappa |Rj - Ri Rij|^2 + tau |tj - ti - Ri tij|^2. The file's
guesses and FIX lines do not steer the solve. With no file, noisy poses spiral up a sphere.
"""

import argparse
import sys

import g2o_files
import numpy as np
import trajectories
from numba import njit
from timing import timed

import rgeo
from rgeo import euclidean, product, rotations


@njit(cache=True)
def mismatch(start, end, turn, shift, out):
    """Ri' Rj - Rij and Ri' (tj - ti) - tij. In the start's axes the solver sees that whole loops
    can turn at no cost, and needs a tenth of the iterations."""
    (axes, origin), (rotation, place), d = start, end, len(shift)
    for i in range(d):
        for k in range(d):
            for j in range(d):
                out[i * d + j] += axes[k, i] * rotation[k, j]
            out[i * d + k] -= turn[i, k]
            out[d * d + i] += axes[k, i] * (place[k] - origin[k])
        out[d * d + i] -= shift[i]


@njit(cache=True)
def linear_mismatch(start, end, turn, shift, out):
    """end - start @ turn - shift."""
    for j in range(len(out)):
        out[j] = end[j] - shift[j]
        for k in range(len(out)):
            out[j] -= start[k] * turn[k, j]


def optimise(ends, turns, shifts, kappa, tau):
    """The result's x is the rotations and the places, and its cost is half of the objective."""
    n, d = ends.max() + 1, shifts.shape[1]

    def fit(function, data, weights, x0, manifold=None):
        edges = rgeo.Terms(function, [*ends.T], data, weights=weights, size=weights.shape[1])
        held = trajectories.anchors(n, ends[weights[:, 0] + weights[:, -1] > 0])  # against drift
        return rgeo.least_squares(edges, x0, manifold, fixed=[held], method="gn", ftol=1e-6)

    # The start: rows of any matrices that fit the turns, made rotations; then the best places.
    axes, weights = np.tile(np.eye(d), (n, 1, 1)), np.column_stack([kappa] * d**2 + [tau] * d)
    data = turns, np.zeros_like(shifts)
    rows = [fit(linear_mismatch, data, weights[:, :d], axes[:, i]).x for i in range(d - 1)]
    turned = trajectories.rotations_from(rows)
    data = axes[ends[:, 0]], np.einsum("eij,ej->ei", turned[ends[:, 0]], shifts)
    places = fit(linear_mismatch, data, weights[:, -d:], np.zeros((n, d))).x
    poses = product.power(product.manifold((rotations.manifold(d), euclidean.manifold(d))), n)
    return fit(mismatch, (turns, shifts), weights, (turned, places), poses)


def main(arguments=None):
    parser = argparse.ArgumentParser(description="Optimise a planar or 3D pose graph.")
    parser.add_argument("path", nargs="?")
    parser.add_argument("--write", metavar="FILE", help="save the graph with the poses found")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the trajectory")
    options = parser.parse_args(arguments)
    graph = g2o_files.spiral() if options.path is None else g2o_files.read(options.path)
    result, seconds = timed(optimise, *graph.edges)
    if not result.success:
        sys.exit(f"{options.path or 'the spiral'}: {result.message}")
    print(f"{len(graph.ids)} poses, {len(graph.edges.ends)} edges, {result.nit} iterations")
    print(f"seconds {seconds:.3g}\nobjective {2 * result.fun:.10g}")
    if options.write:
        g2o_files.write(options.write, graph, *result.x)
    if options.plot:
        trajectories.draw(options.plot, graph.edges, result.x[1])


if __name__ == "__main__":
    main()
