"""Find localised states of a free particle: python examples/compressed_modes.py

The lowest eigenvectors of a Laplacian are waves that fill all space. An l1 term trades a little
energy for orthonormal functions that are exactly zero outside a short stretch. These are the
compressed modes of Ozolins, Lai, Caflisch and Osher (2013).
"""

import argparse

import numpy as np
import scipy.sparse
from numba import njit

import rgeo
from rgeo import stiefel
from rgeo.linalg import matmul

LENGTH = 50.0


@njit
def cost(x, h):
    return np.vdot(x.ravel(), matmul(h, x).ravel())


@njit
def egrad(x, h):
    return 2 * matmul(h, x)


@njit
def ehess(x, u, h):
    return 2 * matmul(h, u)


def hamiltonian(n):
    """Minus half the second difference, on a ring."""
    shift = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    return (2 * scipy.sparse.eye_array(n) - shift - shift.T).tocsr() / (2 * (LENGTH / n) ** 2)


def find_modes(n, count, weight, rng=0):
    functions = {"egrad": egrad, "ehess": ehess, "args": (hamiltonian(n),)}
    return rgeo.minimize(cost, None, stiefel.manifold(n, count), l1=weight, rng=rng, **functions)


def draw(path, stages):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    for axes, (title, modes) in zip(figure.subplots(1, 2, sharey=True), stages.items()):
        places = np.linspace(0, LENGTH, len(modes), endpoint=False)
        axes.plot(places, modes * np.sign(modes[abs(modes).argmax(0), range(modes.shape[1])]))
        axes.set(title=title, xlabel="position")
    figure.savefig(path, dpi=90)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--modes", type=int, default=4, choices=range(1, 17), metavar="1..16")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the modes")
    options = parser.parse_args(arguments)

    result = find_modes(256, options.modes, 0.1)
    print(result.message)
    print(f"{result.nit} iterations, cost {result.fun:.4f}, {np.mean(result.x == 0):.0%} zeros")
    if options.plot:
        waves = np.linalg.eigh(hamiltonian(256).toarray())[1][:, : options.modes]
        draw(options.plot, {"Lowest eigenvectors": waves, "Compressed modes": result.x})


if __name__ == "__main__":
    main()
