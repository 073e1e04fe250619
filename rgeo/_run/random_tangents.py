"""Noise for solvers. They take one seed from a Generator, whose own methods compile slowly."""

import math
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.space import norm, project
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import present
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import scale
from rgeo._run.state import Run


@linked
def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.random() * 2.0**53)


@generic
def seed_from(rng: Any) -> Any:
    if isinstance(rng, types.NoneType):
        return lambda rng: 0
    return lambda rng: 0 if rng is None else _draw_seed(present(rng))


@linked(lean=True)
def fill_uniform(seed: int, out: Vector) -> int:
    """Numbers from [-1, 1), by Steele, Lea and Flood's SplitMix. Returns the next seed."""
    state = np.uint64(seed)
    for i in range(len(out)):
        state += np.uint64(0x9E3779B97F4A7C15)
        bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = np.int64(bits ^ (bits >> np.uint64(31))) * 2.0**-63
    return int(np.int64(state))


@helper(lean=True)
def draw_uniform(run: Run, out: Vector) -> None:
    """`fill_uniform`, with the next of the run's own sequence."""
    run.seed = fill_uniform(run.seed, out)


@linked(lean=True)
def draw_signs(run: Run, out: Vector) -> None:
    """Numbers of either sign, whose sizes vary by a half, so that none is near zero."""
    draw_uniform(run, out)
    for k in range(len(out)):
        out[k] = math.copysign(0.75, out[k]) + 0.5 * out[k]


@linked(lean=True)
def draw_tangent(run: Run, size: float, out: Vector) -> None:
    """A random tangent of the given length at the current point."""
    draw_uniform(run, run.ambient)
    project(run.space, run.here.x, run.ambient, out)
    scale(size / norm(run.space, run.here.x, out), out, out)
