"""Pencils with known eigenvalues, for benchmarks and tests."""

import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp


def line(m):
    """Stiffness and mass of linear elements on m inner nodes of the unit interval."""
    h, shape = 1 / (m + 1), {"offsets": (-1, 0, 1), "shape": (m, m), "format": "csr"}
    return sp.diags_array([-1.0, 2, -1], **shape) / h, sp.diags_array([1.0, 4, 1], **shape) * h / 6


def laplacian(m, dimensions=3):
    """Stiffness and mass of multilinear elements on a grid of m nodes a side."""
    stiffness, mass = k, b = line(m)
    for _ in range(dimensions - 1):
        stiffness = sp.kron(stiffness, b, "csr") + sp.kron(mass, k, "csr")
        mass = sp.kron(mass, b, "csr")
    return stiffness, mass


def laplacian_values(m, dimensions=3):
    """The eigenvalues of `laplacian`, ascending."""
    cosines = np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    single = 6 * (m + 1) ** 2 * (1 - cosines) / (2 + cosines)
    return np.sort([sum(parts) for parts in itertools.product(single, repeat=dimensions)])


def harwell_boeing(data, number):
    """The structural pencil of this number, from the folder of public data."""
    paths = (Path(data) / "matrices" / f"bcsst{kind}{number}.mtx" for kind in "km")
    return tuple(sp.csr_array(scipy.io.mmread(path)) for path in paths)


def peak_bytes(call):
    """The most memory that a call holds at once. Numba's allocations are traced too."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
