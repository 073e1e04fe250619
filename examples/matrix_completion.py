"""Recover a 3000 x 2000 matrix of rank 5 from 3% of its entries, without ever forming it."""

import argparse

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numba import njit

import rgeo
from rgeo import fixed_rank
from rgeo.linalg import Csr

M, N, RANK, SEEN = 3000, 2000, 5, 0.03


@njit(cache=True, fastmath={"reassoc"})
def sample(left, right, seen):
    """The entries of left right' at the places that were seen."""
    values = np.zeros(len(seen.data))
    for i in range(len(left)):
        for at in range(seen.indptr[i], seen.indptr[i + 1]):
            for k in range(left.shape[1]):
                values[at] += left[i, k] * right[seen.indices[at], k]
    return values


@njit(cache=True)
def cost_and_egrad(x, seen):
    misfit = sample(x.u @ x.s, x.v, seen) - seen.data
    return 0.5 * np.sum(misfit**2), Csr(misfit, seen.indices, seen.indptr, seen.shape)


@njit(cache=True)
def ehess(x, u, seen):
    left, right = fixed_rank.tangent_factors(x, u)
    return Csr(sample(left, right, seen), seen.indices, seen.indptr, seen.shape)


def draw(path, result, seen, size=50):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    (u, s, v), given = result.x, seen[:size, :size].toarray()
    colours = {"cmap": "RdBu", "vmin": -6, "vmax": 6}
    left.imshow(np.ma.masked_equal(given, 0), **colours)
    left.set(title="A corner, as it was seen", facecolor="0.75")
    middle.imshow(u[:size] @ s @ v[:size].T, **colours)
    middle.set_title("The same corner, recovered")
    rgeo.plot_history(result, right).set_title("Trust regions")
    right.locator_params("x", integer=True)
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the matrix")
    options = parser.parse_args(arguments)

    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((M, RANK)), rng.standard_normal((N, RANK))
    rows, columns = np.divmod(rng.choice(M * N, int(SEEN * M * N), replace=False), N)
    entries = np.sum(left[rows] * right[columns], axis=1)
    seen = scipy.sparse.csr_array((entries, (rows, columns)), (M, N))

    u, s, vt = scipy.sparse.linalg.svds(seen / SEEN, RANK, v0=np.ones(N))
    manifold, x0 = fixed_rank.manifold(M, N, RANK), (u, np.diag(s), vt.T)
    result = rgeo.minimize(
        None, x0, manifold, cost_and_egrad=cost_and_egrad, ehess=ehess, args=seen, history=True
    )

    u, s, v = result.x
    truth = left[:100] @ right.T
    error = np.linalg.norm(u[:100] @ s @ v.T - truth) / np.linalg.norm(truth)
    print(f"{result.message}\n{result.nit} iterations, {result.nhev} Hessian products")
    print(f"relative error on the first 100 rows, seen or not: {error:.1e}")
    if options.plot:
        draw(options.plot, result, seen)


if __name__ == "__main__":
    main()
