"""Draw the errors of a pose graph: python examples/error_ellipses.py [--plot FILE]

A robot drives a ring, and measures each step with noise. At the end it sees its start again.
"""

import argparse

import numpy as np
import trajectories

import rgeo
from rgeo import product, rigid

NOISE = np.array([0.05, 0.05, 0.012])  # ahead, sideways, and in radians
NINETY_FIVE = 5.991  # the square of an ellipse's radius that holds 95% of a normal distribution


def mismatch(start, end, measured):
    axes = start[:2, :2].T
    turn = measured[:2, :2].T @ axes @ end[:2, :2]
    shift = axes @ (end[:2, 2] - start[:2, 2]) - measured[:2, 2]
    return shift[0], shift[1], np.arctan2(turn[1, 0], turn[0, 0])


def drive(n, rng):
    """The true poses, and the measured motion from each to the next."""
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    places = np.column_stack([12 * np.sin(angles), -7 * np.cos(angles)])
    poses = trajectories.homogeneous(trajectories.planar(angles), places)
    motions, errors = np.linalg.inv(poses) @ np.roll(poses, -1, 0), rng.normal(0, NOISE, (n, 3))
    motions[:, :2, :2] = motions[:, :2, :2] @ trajectories.planar(errors[:, 2])
    motions[:, :2, 2] += errors[:, :2]
    return poses, motions


def locate(start, motions):
    """The poses and their covariances, in their own axes."""
    i, poses = np.arange(len(motions)), product.power(rigid.manifold(2), len(start))
    edges = rgeo.Terms(mismatch, [i, (i + 1) % len(start)], motions, weights=[NOISE**-2])
    x = rgeo.least_squares(edges, start, poses, fixed=[[0]]).x
    return x, rgeo.marginals(edges, x, poses, fixed=[[0]], variance=1).blocks()


def draw(path, truth, fits):
    from matplotlib.figure import Figure

    figure, turn = Figure((9, 3.4), layout="constrained"), np.linspace(0, 2 * np.pi, 50)
    circle = np.sqrt(NINETY_FIVE) * np.array([np.cos(turn), np.sin(turn)])
    for axes, (title, (x, blocks)) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), fits.items()
    ):
        outlines = x[1:, :2, :2] @ np.linalg.cholesky(blocks[1:, :2, :2]) @ circle + x[1:, :2, 2:]
        axes.plot(*outlines.transpose(1, 2, 0), color="C0", linewidth=0.7)
        axes.plot(*x[:, :2, 2].T, "C0.-", label="estimate")
        axes.plot(*truth[:, :2, 2].T, "k+", label="truth")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    axes.legend(loc="center")
    figure.savefig(path, dpi=90)


def main(arguments=None):
    parser = argparse.ArgumentParser(description="Draw the errors of a pose graph.")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the ellipses")
    options = parser.parse_args(arguments)
    truth, motions = drive(30, np.random.default_rng(0))
    fits = {"Steps alone": locate(truth, motions[:-1]), "Loop closed": locate(truth, motions)}
    for title, (_, blocks) in fits.items():
        print(
            f"{title}: the last place has the errors {np.sqrt(blocks[-1].diagonal()[:2]).round(2)}"
        )
    if options.plot:
        draw(options.plot, truth, fits)


if __name__ == "__main__":
    main()
