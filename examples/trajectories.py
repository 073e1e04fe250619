"""Small tools for graphs of poses."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rgeo import product, rotations


def anchors(n, ends):
    """For each of n vertices, the first of its connected part."""
    _, part = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), shape=(n, n)))
    firsts = np.full(n, n)
    np.minimum.at(firsts, part, np.arange(n))
    return firsts[part]


def rotations_from(rows):
    """Rotations whose first rows point as nearly along these as they can."""
    if len(rows) == 1:
        return planar(-np.arctan2(rows[0][:, 1], rows[0][:, 0]))
    first, second = (row / np.hypot.reduce(row, axis=1, keepdims=True).clip(1e-300) for row in rows)
    frames = np.stack([first, second, np.cross(first, second)], axis=1)
    frames[np.linalg.norm(frames[:, 2], axis=1) < 1e-6] = np.eye(3)  # the turns contradict
    return product.power(rotations.manifold(3), len(frames)).retract(frames, 0 * frames)


def planar(angles):
    cosine, sine = np.cos(angles), np.sin(angles)
    return np.stack([cosine, -sine, sine, cosine], axis=1).reshape(-1, 2, 2)


def homogeneous(turns, shifts):
    poses = np.tile(np.eye(turns.shape[1] + 1), (len(turns), 1, 1))
    poses[:, :-1, :-1], poses[:, :-1, -1] = turns, shifts
    return poses


def dead_reckoning(ends, turns, shifts):
    """The places that come of trusting the first edge into each pose from an earlier one."""
    poses, motions = (
        np.tile(np.eye(len(turns[0]) + 1), (ends.max() + 1, 1, 1)),
        homogeneous(turns, shifts),
    )
    forward = np.flatnonzero(ends[:, 0] < ends[:, 1])
    for edge in forward[np.unique(ends[forward, 1], return_index=True)[1]]:
        poses[ends[edge, 1]] = poses[ends[edge, 0]] @ motions[edge]
    return poses[:, :-1, -1]


def draw(path, edges, optimised):
    from matplotlib.figure import Figure

    paths = {"Dead reckoning": dead_reckoning(*edges[:3]), "Optimised": optimised}
    figure, is_solid = Figure((9, 3.6), layout="constrained"), optimised.shape[1] == 3
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d" if is_solid else None})
    for axes, (title, places) in zip(panels, paths.items()):
        axes.plot(*places.T, linewidth=1)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
        if is_solid:
            axes.set(zticks=[])
            axes.view_init(elev=12)
    figure.savefig(path)
