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
from rgeo import euclidean, product, rigid


@njit(cache=True)
def mismatch(start, end, motion, out):
    """The first rows of end - start @ motion."""
    n = len(motion)
    for i in range(len(out) // n):
        for j in range(n):
            out[i * n + j] = end[i, j]
            for k in range(n):
                out[i * n + j] -= start[i, k] * motion[k, j]


def fit(manifold, x0, ends, motions, weights, ftol):
    """Nothing else would keep a connected part from drifting, so its first variable is held."""
    held = np.unique(trajectories.anchors(len(x0), ends[weights.any(axis=1)]))
    edges = rgeo.Terms(mismatch, [*ends.T], motions, weights=weights, size=weights.shape[1])
    return rgeo.least_squares(edges, x0, manifold, fixed=[held], method="gn", ftol=ftol)


def optimise(ends, motions, kappa, tau):
    """The result's x is a stack of homogeneous matrices, and its cost is half of the objective."""
    n, d = ends.max() + 1, motions.shape[1] - 1
    x0, weights = np.tile(np.eye(d + 1), (n, 1, 1)), np.column_stack([kappa] * d + [tau])
    # For a start, let the rotations be any matrices. Each of their rows is then a linear problem.
    for row in range(d):
        rows, turns = x0[:, row, None, :d], motions[:, :d, :d]
        rows[:] = fit(euclidean.manifold(rows.shape), rows, ends, turns, weights[:, :d], 1e-3).x
    x0[:, :d, :d] = trajectories.nearest_rotations(x0[:, :d, :d])
    return fit(product.power(rigid.manifold(d), n), x0, ends, motions, np.tile(weights, d), 1e-9)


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
    print(f"{len(result.x)} poses, {len(graph.edges.ends)} edges, {result.nit} iterations")
    print(f"seconds {seconds:.3g}\nobjective {2 * result.fun:.10g}")
    if options.write:
        g2o_files.write(options.write, graph, result.x)
    if options.plot:
        trajectories.draw(options.plot, graph.edges, result.x)


if __name__ == "__main__":
    main()
