"""Reads, writes and makes up pose graphs in the format of g2o."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from reading import read_fields
from scipy.spatial.transform import Rotation
from trajectories import anchors, homogeneous, planar

# For each tag: the dimension, and how many ids and numbers follow.
FIELDS = {
    "VERTEX_SE2": (2, 1, 3),
    "EDGE_SE2": (2, 2, 9),
    "VERTEX_SE3:QUAT": (3, 1, 7),
    "EDGE_SE3:QUAT": (3, 2, 28),
}


class Edges(NamedTuple):
    ends: np.ndarray  # counted from 0
    turns: np.ndarray
    shifts: np.ndarray
    kappa: np.ndarray
    tau: np.ndarray


class Graph(NamedTuple):
    edges: Edges
    ids: list  # of the poses that have edges
    guesses: dict  # the numbers on each vertex line, by id
    others: list  # the words of all other lines


def parse(tag, *words):
    if tag not in FIELDS:
        raise ValueError(f"expected {', '.join(FIELDS)} or FIX, not {tag!r}")
    d, ids, numbers = FIELDS[tag]
    if len(words) != ids + numbers:
        raise ValueError(f"{tag} needs {ids + numbers} numbers, not {len(words)}")
    return d, [int(word) for word in words[:ids]], [float(word) for word in words[ids:]]


def precision(blocks):
    """The size over the trace of the inverse for each block, or its limit 0 for a singular one."""
    values = np.linalg.eigvalsh(blocks, "U")
    with np.errstate(divide="ignore"):
        variances = 1 / np.where(abs(values) > 1e-15 * values[:, -1:], values, 0)
        return blocks.shape[1] / variances.sum(axis=1)


def poses_in(table, d):
    turns = planar(table[:, 2]) if d == 2 else Rotation.from_quat(table[:, 3:7]).as_matrix()
    return turns, table[:, :d]


def numbers_of(poses):
    if poses.shape[1] == 3:
        return np.column_stack([poses[:, :2, 2], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])
    return np.column_stack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])


def from_lines(name, numbered):
    edges, guesses, others, d = [], {}, [], None
    for line, words in numbered:
        try:
            dimension, ids, numbers = (d, (), ()) if words[0] == "FIX" else parse(*words)
            if dimension != (d := d or dimension):
                raise ValueError(f"{words[0]} does not belong in a graph of dimension {d}")
        except ValueError as error:
            sys.exit(f"{name}, line {line}: {error}")
        if len(ids) == 1:
            guesses[ids[0]] = numbers
        else:
            others.append(words)
            edges += [(line, ids, numbers)] * bool(ids)
    if not edges:
        sys.exit(f"{name} holds no EDGE_SE2 or EDGE_SE3:QUAT line")
    lines, ids, table = map(np.array, zip(*edges))

    def require(holds, fault):
        if not holds.all():
            sys.exit(f"{name}, line {lines[np.argmin(holds)]}: {fault}")

    require(np.isfinite(table).all(axis=1), "a number is NaN or infinite")
    require((d == 2) | table[:, 3:7].any(axis=1), "the quaternion is zero")
    size = 3 * (d - 1)
    information, upper = np.zeros((len(table), size, size)), np.triu_indices(size)
    information[:, *upper] = table[:, -len(upper[0]) :]
    tau, kappa = precision(information[:, :d, :d]), precision(information[:, d:, d:]) / (d - 1)
    usable = (np.minimum(tau, kappa) >= 0) & np.isfinite(tau + kappa)
    require(usable, "the information matrix is not positive semidefinite")
    names, ends = np.unique(ids.ravel(), return_inverse=True)
    edges = Edges(ends.reshape(-1, 2), *poses_in(table, d), kappa, tau)
    return Graph(edges, names.tolist(), guesses, others)


def read(path):
    return from_lines(path, read_fields(path))


def write(path, graph, turns, places):
    """The first pose of each connected part stays where the graph's vertex line has it, if any."""
    (ends, *_, kappa, tau), poses, d = graph.edges, homogeneous(turns, places), places.shape[1]
    firsts, frames = anchors(len(poses), ends[kappa + tau > 0]), np.linalg.inv(poses)
    for first in np.unique(firsts):
        guess = np.array([graph.guesses.get(graph.ids[first], [np.nan])])
        if np.isfinite(guess).all() and (d == 2 or guess[0, 3:].any()):
            frames[first] = homogeneous(*poses_in(guess, d))[0] @ frames[first]
    vertices = graph.guesses | dict(zip(graph.ids, numbers_of(frames[firsts] @ poses).tolist()))
    tag = "VERTEX_SE2" if d == 2 else "VERTEX_SE3:QUAT"
    lines = [(tag, name, *numbers) for name, numbers in sorted(vertices.items())] + graph.others
    try:
        Path(path).write_text("".join(" ".join(map(str, words)) + "\n" for words in lines))
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}")


def spiral(laps=12, lap=40, noise=0.02):
    """Each pose is measured from the one before, and from the one a lap before."""
    n, rng = laps * lap, np.random.default_rng(0)
    angles = np.column_stack([2 * np.pi / lap * np.arange(n), np.linspace(1.2, -1.2, n)])
    attitudes = Rotation.from_euler("ZY", angles)
    places = attitudes.apply([10, 0, 0])
    attitudes *= attitudes[0].inv()  # the answer is in the first pose's axes, so make it level
    ends = np.array([(j - back, j) for j in range(n) for back in (1, lap) if j >= back])
    (i, j), errors = ends.T, noise * rng.standard_normal((2, len(ends), 3))
    turns = attitudes[i].inv() * attitudes[j] * Rotation.from_rotvec(errors[0])
    shifts = attitudes[i].inv().apply(places[j] - places[i]) + errors[1]
    information = (np.eye(6) / noise**2)[np.triu_indices(6)].tolist()
    rows = zip(ends.tolist(), np.column_stack([shifts, turns.as_quat()]).tolist())
    lines = (["EDGE_SE3:QUAT", *pair, *motion, *information] for pair, motion in rows)
    return from_lines("the spiral", enumerate(lines, 1))
