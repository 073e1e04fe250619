"""Arithmetic on points and tangents, which are arrays or nested tuples of them."""

import numpy as np


def each(function, *trees):
    if isinstance(trees[0], tuple):
        return tuple(each(function, *parts) for parts in zip(*trees))
    return function(*trees)


def leaves(tree):
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else [tree]


def ravel(tree):
    return np.concatenate([np.ravel(leaf) for leaf in leaves(tree)])


def times(t, u):
    return each(lambda a: t * a, u)


def plus(u, v, t=1.0):
    return each(lambda a, b: a + t * b, u, v)


def dot(u, v):
    return np.vdot(ravel(u), ravel(v)).real


def size(u):
    return np.linalg.norm(ravel(u))


def gap(u, v):
    return size(plus(u, v, -1.0))


def gaussian(rng, like):
    def draw(a):
        real = rng.standard_normal(a.shape)
        return real + 1j * rng.standard_normal(a.shape) if np.iscomplexobj(a) else real

    return each(draw, like)
