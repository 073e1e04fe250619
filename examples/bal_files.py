"""Reads, makes up and draws bundles as in "Bundle Adjustment in the Large".

A file holds the counts of cameras, points and sightings; a camera, a point and a pixel for each
sighting; a rotation vector, a shift, f, k1 and k2 for each camera; and a place for each point.
"""

import re
import sys
from typing import NamedTuple

import numpy as np
from reading import read_fields, read_text
from scipy.spatial.transform import Rotation


class Bundle(NamedTuple):
    pixels: np.ndarray
    camera_of: np.ndarray
    point_of: np.ndarray
    cameras: tuple
    points: np.ndarray


def refuse(path, place, fault):
    """Exit with the line that holds the number at this place."""
    for line, words in read_fields(path):
        if place < len(words):
            sys.exit(f"{path}, line {line}: {words[place]!r} {fault}")
        place -= len(words)


def number_or_nan(word):
    try:
        return float(word)
    except ValueError:
        return np.nan


def read(path):
    """Cameras and points that are in no sighting are left out."""
    words = re.sub("#.*", "", read_text(path)).split()
    numbers = np.fromiter(map(number_or_nan, words), float, len(words))

    def require(holds, places, fault):
        if not holds.all():
            refuse(path, places[np.argmin(holds)], fault)

    require(np.isfinite(numbers), range(len(numbers)), "is not a finite number")
    if len(numbers) < 3:
        sys.exit(f"{path} must begin with the counts of cameras, points and sightings")
    require((numbers[:3] >= 1) & (numbers[:3] % 1 == 0), range(3), "is not a count from 1 up")
    n_cameras, n_points, n = map(int, numbers[:3])
    if len(numbers) != (due := 3 + 4 * n + 9 * n_cameras + 3 * n_points):
        sys.exit(f"{path} has {len(numbers)} numbers, but its counts call for {due}")
    sightings, cameras, points = np.split(numbers[3:], [4 * n, 4 * n + 9 * n_cameras])
    sightings, used = sightings.reshape(n, 4), []
    for column, (name, count) in enumerate([("camera", n_cameras), ("point", n_points)]):
        index, places = sightings[:, column], range(3 + column, due, 4)
        is_index = (index >= 0) & (index < count) & (index % 1 == 0)
        require(is_index, places, f"is not a {name} from 0 to {count - 1}")
        used.append(np.unique(index.astype(int), return_inverse=True))
    (seeing, camera_of), (seen, point_of) = used
    turns, shifts, lenses = np.hsplit(cameras.reshape(-1, 9)[seeing], 3)
    cameras = Rotation.from_rotvec(turns).as_matrix(), shifts, lenses
    return Bundle(sightings[:, 2:], camera_of, point_of, cameras, points.reshape(-1, 3)[seen])


def knot(n_cameras=24, n_points=1500, views=5, noise=0.5):
    """Each point is seen by a few of a ring of cameras, with so many pixels of noise."""
    rng, t = np.random.default_rng(0), np.linspace(0, 2 * np.pi, n_points)
    radius = 2 + np.cos(3 * t)
    points = np.column_stack([radius * np.cos(2 * t), radius * np.sin(2 * t), np.sin(3 * t)])
    angles = np.linspace([0, -1], [2 * np.pi, -1], n_cameras, endpoint=False)
    turns, shifts = Rotation.from_euler("zx", angles), np.tile([0, 0, -12.0], (n_cameras, 1))
    point_of = np.arange(n_points).repeat(views)
    camera_of = rng.random((n_points, n_cameras)).argsort()[:, :views].ravel()
    seen = turns[camera_of].apply(points[point_of]) + shifts[camera_of]
    pixels = -800 * seen[:, :2] / seen[:, 2:] + rng.normal(0, noise, (len(seen), 2))
    turns = Rotation.from_rotvec(rng.normal(0, 0.02, shifts.shape)) * turns
    lenses = np.tile([780.0, 0, 0], (n_cameras, 1))
    cameras = turns.as_matrix(), rng.normal(shifts, 0.1), lenses
    return Bundle(pixels, camera_of, point_of, cameras, rng.normal(points, 0.25))


def draw(path, clouds):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(clouds), subplot_kw={"projection": "3d"})
    for axes, (title, points) in zip(panels, clouds.items()):
        distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        axes.scatter(*points[distances <= 4 * np.median(distances)].T, s=2, linewidths=0)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], zticks=[])
        axes.view_init(elev=50)
    figure.savefig(path)
