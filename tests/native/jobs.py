"""python jobs.py JOB ...: call kernels and solvers by name, and print the answers as JSON.

A job is `manifold.kernel` or `manifold.method`. Its inputs depend on its name alone.
"""

import json
import sys

import numpy as np

import rgeo

SIZES = {"stiefel": (5, 2), "grassmann": (5, 2), "orthogonal": (4,), "rotations": (4,), "spd": (4,)}
SIZES |= {"oblique": (5, 2), "symmetric": (4,), "skew": (4,), "sphere": (4,), "poincare": (4,)}
KERNELS = ("project", "retract", "retract_polar", "retract_cayley", "exp", "norm")
METHODS = ("rtr", "cg", "descent")


def inputs(name):
    """A point and a short tangent, by NumPy alone, so that a job compiles only what it names."""
    shape = SIZES[name] * (1 if len(SIZES[name]) == 2 or name in ("sphere", "poincare") else 2)
    g, h = np.random.default_rng(0).standard_normal((2, *shape))
    if name in ("sphere", "oblique", "poincare"):
        x = g / np.linalg.norm(g, axis=-1, keepdims=True) / (2 if name == "poincare" else 1)
        return x, 0.1 * (h - x * np.sum(x * h, axis=-1, keepdims=True))
    if name in ("spd", "symmetric", "skew"):
        return (g - g.T, h - h.T) if name == "skew" else (g @ g.T + np.eye(4), 0.1 * (h + h.T))
    x = np.ascontiguousarray(np.linalg.qr(g)[0])
    x[:, 0] *= np.sign(np.linalg.det(x)) if name == "rotations" else 1
    return x, 0.1 * (h - x @ (x.T @ h if name == "grassmann" else h.T @ x))


def run(job):
    name, action = job.split(".")
    module, (x, u) = getattr(rgeo, name), inputs(name)
    if action in KERNELS:
        return getattr(module, action)(x, u)
    manifold = module.manifold(*SIZES[name])
    start = module.retract(x, u)
    result = rgeo.minimize(
        lambda y: np.sum((y - x) ** 2), start, manifold, egrad=lambda y: 2 * (y - x), method=action
    )
    return result.x if result.success else np.nan


if __name__ == "__main__":
    print(json.dumps({job: np.asarray(run(job)).tolist() for job in sys.argv[1:]}))
