"""The pose-graph example against GTSAM, on the graphs in $RGEO_DATA/posegraph.

Both minimise the same objective from a chordal start of their own, which is timed too. GTSAM's
Frobenius factor has a residual for each entry of the 4 x 4 pose, so weights reproduce it exactly.
"""

import functools
import importlib
import os
import sys
from pathlib import Path

import numpy as np

from benchmarks.compare import best_seconds, duration, figure, print_table


def gtsam_solver(ends, turns, shifts, kappa, tau):
    """A function that returns the least objective. Building the graphs is left out of it."""
    import gtsam

    graph, measurements = gtsam.NonlinearFactorGraph(), gtsam.NonlinearFactorGraph()
    noise = gtsam.noiseModel.Diagonal.Precisions
    for (i, j), turn, shift, k, t in zip(ends.tolist(), turns, shifts, kappa, tau):
        motion = gtsam.Pose3(gtsam.Rot3(turn), shift)
        weights = noise(np.repeat([k, t], [12, 4]))  # by columns
        graph.add(gtsam.FrobeniusBetweenFactorPose3(i, j, motion, weights))
        measurements.add(gtsam.BetweenFactorPose3(i, j, motion, noise(np.repeat([2 * k, t], 3))))
    for factors in graph, measurements:
        factors.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), noise(np.full(6, 1e4))))
    options = gtsam.GaussNewtonParams()
    options.setRelativeErrorTol(1e-6)  # further digits come slowly; rgeo goes on to rounding
    options.setAbsoluteErrorTol(0.0)

    def solve():
        start = gtsam.InitializePose3.initialize(measurements)
        return 2 * graph.error(gtsam.GaussNewtonOptimizer(graph, start, options).optimize())

    return solve


def main():
    if "RGEO_DATA" not in os.environ:
        print("\nPose graphs: set RGEO_DATA to the folder of public data sets.")
        return
    sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
    example, rows = importlib.import_module("pose_graph"), []
    for path in sorted(Path(os.environ["RGEO_DATA"], "posegraph").glob("*.g2o")):
        graph = example.read_graph(path)
        calls = functools.partial(example.optimise, *graph), gtsam_solver(*graph)
        ours, theirs = best_seconds(*calls)
        objectives = f"{calls[0]()[0].fun:.10g}", f"{calls[1]():.10g}"
        rows.append(
            (path.stem, duration(ours), duration(theirs), figure(theirs / ours), *objectives)
        )
    header = "graph", "rgeo", "GTSAM", "ratio", "rgeo objective", "GTSAM objective"
    print_table("Pose graphs, from the parsed edges to the minimum", header, rows)
