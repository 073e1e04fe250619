"""`eigenspace` on complex Hermitian pencils, and those pencils."""

from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from rgeo import eigenspace


def magnetic(side, quanta=3.0):
    """The five-point Laplacian of a square that so many flux quanta cross, and a mass matrix with
    the same phases on its links."""
    step, one = sp.eye_array(side, k=1), sp.eye_array(side)
    phases = np.exp(2j * np.pi * quanta * np.arange(side) / side**2)
    links = sp.kron(step, one) + sp.kron(sp.diags_array(phases), step)
    links, identity = links + links.T.conj(), sp.eye_array(side**2)
    matrices = sp.csr_array(4 * identity - links), sp.csr_array(identity + links / 8)
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def in_random_phases(matrix, seed=0):
    """D matrix D', which has the same eigenvalues."""
    phases = sp.diags_array(
        np.exp(2j * np.pi * np.random.default_rng(seed).random(matrix.shape[0]))
    )
    return sp.csr_array(phases @ matrix @ phases.conj())


def mhd1280b(data):
    """From the folder of public data. It is nearly real as it comes."""
    return in_random_phases(scipy.io.mmread(Path(data) / "matrices" / "mhd1280b.mtx"))


class Magnetic:
    params = ([False, True], ["auto", "jacobi", "ichol"], ["locg", "rtr"])
    param_names = ("mass", "preconditioner", "method")

    def setup(self, mass, preconditioner, method):
        a, b = magnetic(60)
        options = {"preconditioner": preconditioner, "method": method, "tol": 1e-7}
        self.solve = lambda: eigenspace(a, 4, b if mass else None, **options)
        self.result = self.solve()

    def time_four_lowest(self, *_):
        self.solve()

    def track_products(self, *_):
        return self.result.a_products

    track_products.unit = "products with A"
