"""The pose-graph example against GTSAM, on the graphs in $RGEO_DATA/posegraph, and on larger ones.

Both minimise the same objective from a start of their own, which is timed too: chordal in 3D, and
for GTSAM in the plane LAGO. GTSAM's Frobenius factor has a residual for each entry of a pose's
matrix, so weights reproduce the objective exactly.
"""

import functools
import os
from pathlib import Path

import numpy as np

from benchmarks.compare import best_seconds, duration, example, figure, print_table


def gtsam_solver(ends, turns, shifts, kappa, tau):
    """A function that returns the least objective. Building the graphs is left out of it."""
    import gtsam

    graph, measurements = gtsam.NonlinearFactorGraph(), gtsam.NonlinearFactorGraph()
    noise, d = gtsam.noiseModel.Diagonal.Precisions, shifts.shape[1]
    names = "{}", "FrobeniusBetweenFactor{}", "BetweenFactor{}", "PriorFactor{}"
    pose, frobenius, between, prior = (getattr(gtsam, name.format(f"Pose{d}")) for name in names)
    motions = example("trajectories").homogeneous(turns, shifts)
    for (i, j), m, k, t in zip(ends.tolist(), motions, kappa, tau):
        motion = pose(m) if d == 3 else pose(*m[:2, 2], np.arctan2(m[1, 0], m[0, 0]))
        by_columns = noise(np.repeat([k, t], [d * (d + 1), d + 1]))
        graph.add(frobenius(i, j, motion, by_columns))
        weights = [2 * k] * 3 + [t] * 3 if d == 3 else [t, t, 2 * k]
        measurements.add(between(i, j, motion, noise(np.array(weights))))
    for factors in graph, measurements:
        factors.add(prior(0, pose(), noise(np.full(3 * (d - 1), 1e4))))
    options = gtsam.GaussNewtonParams()
    options.setRelativeErrorTol(1e-6)  # as rgeo's ftol
    options.setAbsoluteErrorTol(0.0)
    initialize = gtsam.InitializePose3.initialize if d == 3 else gtsam.lago.initialize

    def solve():
        start = initialize(measurements)
        return 2 * graph.error(gtsam.GaussNewtonOptimizer(graph, start, options).optimize())

    return solve


def main():
    if "RGEO_DATA" not in os.environ:
        print("\nPose graphs: set RGEO_DATA to the folder of public data sets.")
        return
    rows = []
    for path in sorted(Path(os.environ["RGEO_DATA"], "posegraph").glob("*.g2o")):
        edges = example("g2o_files").read(path).edges
        calls = functools.partial(example("pose_graph").optimise, *edges), gtsam_solver(*edges)
        ours, theirs = best_seconds(*calls, rounds=7)
        objectives = f"{2 * calls[0]().fun:.10g}", f"{calls[1]():.10g}"
        rows.append(
            (path.stem, duration(ours), duration(theirs), figure(theirs / ours), *objectives)
        )
    header = "graph", "rgeo", "GTSAM", "ratio", "rgeo objective", "GTSAM objective"
    print_table("Pose graphs, from the parsed edges to the minimum", header, rows)
