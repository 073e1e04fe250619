"""Every pose's covariance against GTSAM's, on 3D graphs in $RGEO_DATA/posegraph, and its growth.

Both start from the factors and the same minimum, with the first pose held. An edge's residual is
the twist of its error. GTSAM gets the best of two orderings.
"""

import itertools
import os
from pathlib import Path

import numpy as np

import rgeo
from benchmarks import coverage
from benchmarks.compare import best_seconds, duration, example, figure, peak_bytes, print_table
from rgeo import product, rigid


def twist_error(start, end, measured):
    """For turns of well under a right angle, by a series in the tangent of half the angle."""
    back = measured[:3, :3].T @ start[:3, :3].T
    turn = back @ end[:3, :3]
    shift = back @ (end[:3, 3] - start[:3, 3]) - measured[:3, :3].T @ measured[:3, 3]
    half = np.array([turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]])
    half = half / (1 + np.trace(turn))
    square = half @ half
    rest = np.polyval([(-1) ** k / (2 * k + 3) for k in range(11, -1, -1)], square)
    ratio = 1 - square * rest  # of the arctangent to its argument
    sideways = np.cross(half, shift)
    velocity = shift - ratio * sideways + rest * np.cross(half, sideways)
    return np.concatenate([2 * ratio * half, velocity])


class Solved:
    def __init__(self, edges):
        homogeneous = example("trajectories").homogeneous
        self.ends, self.motions = edges.ends, homogeneous(edges.turns, edges.shifts)
        self.weights = np.column_stack([2 * edges.kappa] * 3 + [edges.tau] * 3)
        self.terms = rgeo.Terms(twist_error, [*edges.ends.T], self.motions, weights=self.weights)
        start = homogeneous(*example("pose_graph").optimise(*edges).x)
        self.poses = product.power(rigid.manifold(3), len(start))
        self.x = rgeo.least_squares(self.terms, start, self.poses, fixed=[[0]], ftol=1e-9).x

    def marginals(self):
        return rgeo.marginals(self.terms, self.x, self.poses, fixed=[[0]], variance=1)

    def blocks(self):
        return self.marginals().blocks()

    def gtsam_blocks(self):
        """A function for each ordering."""
        import gtsam

        graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
        for (i, j), motion, weights in zip(self.ends.tolist(), self.motions, self.weights):
            model = noise.Diagonal.Precisions(weights)
            graph.add(gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(motion), model))
        graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(self.x[0]), noise.Isotropic.Sigma(6, 1e-7)))
        for k, pose in enumerate(self.x):
            values.insert(k, gtsam.Pose3(pose))

        def by_marginals():
            found = gtsam.Marginals(graph, values)
            return np.array([found.marginalCovariance(k) for k in range(len(self.x))])

        def by_nested_dissection():
            linear = graph.linearize(values)
            tree = linear.eliminateMultifrontal(gtsam.Ordering.MetisGaussianFactorGraph(linear))
            return np.array([tree.marginalCovariance(k) for k in range(len(self.x))])

        return by_marginals, by_nested_dissection


def against_gtsam():
    rows = []
    for name in "smallGrid3D", "sphere2500":
        path = Path(os.environ["RGEO_DATA"], "posegraph", f"{name}.g2o")
        solved = Solved(example("g2o_files").read(path).edges)
        calls = solved.blocks, *solved.gtsam_blocks()
        ours, *theirs = best_seconds(*calls)
        found, expected = calls[0]()[1:], calls[1]()[1:]
        errors = np.sqrt(np.einsum("nii->ni", expected))
        gap = abs((found - expected) / errors[:, None] / errors[:, :, None]).max()
        times = map(duration, (ours, *theirs))
        rows.append((name, *times, figure(min(theirs) / ours), f"{gap:.0e}"))
    header = "graph", "rgeo", "GTSAM", "GTSAM with METIS", "ratio", "largest difference"
    print_table("The covariance of every pose", header, rows)


def growth():
    graphs = [Solved(example("g2o_files").spiral(laps, laps).edges) for laps in (50, 158)]
    factorised = [graph.marginals for graph in graphs]
    kept = [call() for call in factorised]
    measures = {
        "poses": [len(graph.x) for graph in graphs],
        "seconds for `marginals`": best_seconds(*factorised),
        "seconds with `blocks()`": best_seconds(*(graph.blocks for graph in graphs)),
        "the factor, MB": [found._inverse._values.nbytes / 1e6 for found in kept],
        "more memory for `blocks()`, MB": [peak_bytes(found.blocks) / 1e6 for found in kept],
        "peak memory of both, MB": [peak_bytes(graph.blocks) / 1e6 for graph in graphs],
    }
    rows = [(name, figure(a), figure(b), figure(b / a)) for name, (a, b) in measures.items()]
    print_table("Spirals on a sphere", ("", "50 laps of 50", "158 of 158", "growth"), rows)


def scatter():
    rows = []
    for loss, width in [
        ("linear", 1),
        *itertools.product(coverage.LOSSES[1:], (2, 1)),
        ("huber", 0.1),
    ]:
        outliers = 0.05 * (loss != "linear")
        found = (
            coverage.reported_over_scatter(p, loss, width, outliers, 500) for p in coverage.PROBLEMS
        )
        rows.append((loss, width, *(f"{a:.2f}; {b:.2f}" for a, b in found)))
    title = "Reported errors over the scatter, with the variance estimated; and given"
    print_table(title, ("loss", "f_scale over the noise", *coverage.PROBLEMS), rows)


def main():
    if "RGEO_DATA" in os.environ:
        against_gtsam()
    growth()
    scatter()
