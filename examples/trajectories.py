"""Small tools for graphs of poses, which are homogeneous matrices."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def anchors(n, ends):
    """For each of n vertices, the first of its connected part."""
    _, part = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), shape=(n, n)))
    return np.unique(part, return_index=True)[1][part]


def nearest_rotations(blocks):
    if blocks.shape[1] == 2:
        return planar(np.arctan2(blocks[:, 1, 0] - blocks[:, 0, 1], np.trace(blocks, 0, 1, 2)))
    left, _, right = np.linalg.svd(blocks)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    return left @ right


def planar(angles):
    cosine, sine = np.cos(angles), np.sin(angles)
    return np.stack([cosine, -sine, sine, cosine], axis=1).reshape(-1, 2, 2)


def homogeneous(turns, shifts):
    poses = np.tile(np.eye(turns.shape[1] + 1), (len(turns), 1, 1))
    poses[:, :-1, :-1], poses[:, :-1, -1] = turns, shifts
    return poses


def dead_reckoning(ends, motions):
    """The poses that come of trusting the first edge into each from an earlier one."""
    poses = np.tile(np.eye(motions.shape[1]), (ends.max() + 1, 1, 1))
    forward = np.flatnonzero(ends[:, 0] < ends[:, 1])
    for edge in forward[np.unique(ends[forward, 1], return_index=True)[1]]:
        poses[ends[edge, 1]] = poses[ends[edge, 0]] @ motions[edge]
    return poses


def draw(path, edges, optimised):
    from matplotlib.figure import Figure

    paths = {"Dead reckoning": dead_reckoning(edges.ends, edges.motions), "Optimised": optimised}
    figure, is_solid = Figure((9, 3.6), layout="constrained"), optimised.shape[1] == 4
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d" if is_solid else None})
    for axes, (title, poses) in zip(panels, paths.items()):
        axes.plot(*poses[:, :-1, -1].T, linewidth=1)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
        if is_solid:
            axes.set(zticks=[])
            axes.view_init(elev=12)
    figure.savefig(path)
