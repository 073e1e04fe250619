"""The leading subspace of a data set, by trust regions on the Grassmann manifold.

python examples/quickstart.py [matrix.mtx] [--rank P] [--plot FILE]

With no file it finds the principal subspace of generated data. Given a Matrix Market file, it finds
that matrix's leading subspace: of eigenvectors if it is symmetric, else of right singular vectors.
"""

import argparse
import sys

import numpy as np
import scipy.linalg
import scipy.sparse
from reading import read_matrix_market

import rgeo
from rgeo import grassmann


def cost(x, a):
    """Minus the trace of x'ax. The matrix may be dense or sparse, real or complex."""
    return -np.vdot(x, a @ x).real


def covariance_of_generated_data(rng):
    """Of 2000 samples in 200 dimensions: five hidden sources, and noise."""
    sources = rng.standard_normal((2000, 5)) * [5, 4, 3, 2, 1]
    samples = sources @ rng.standard_normal((5, 200)) + 2 * rng.standard_normal((2000, 200))
    return np.cov(samples, rowvar=False)


def symmetric_matrix_in(path):
    a = scipy.sparse.csr_array(read_matrix_market(path)) * 1.0
    if not np.isfinite(a.data).all():
        sys.exit(f"{path} holds NaN or infinity")
    adjoint = a.conj().T
    is_symmetric = a.shape == adjoint.shape and abs(a - adjoint).max() <= 1e-12 * abs(a).max()
    return a if is_symmetric else adjoint @ a


def draw(path, result, values, spectrum):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(range(1, len(values) + 1), values[::-1], "o", ms=10, mfc="none", label="rgeo")
    if len(spectrum):
        left.plot(range(1, len(spectrum) + 1), spectrum[::-1], "k.", label="LAPACK")
    left.set(title="The leading eigenvalues", xlabel="place", ylabel="eigenvalue")
    left.locator_params("x", integer=True)
    left.legend()
    rgeo.plot_history(result, right).set_title("Trust regions")
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--rank", type=int, default=5)
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the eigenvalues")
    options, rng = parser.parse_args(arguments), np.random.default_rng(0)
    a = symmetric_matrix_in(options.path) if options.path else covariance_of_generated_data(rng)
    n = a.shape[0]
    p = max(min(options.rank, n), 1)

    manifold = grassmann.manifold(n, p, dtype=a.dtype)
    result = rgeo.minimize(cost, None, manifold, args=(a,), rng=rng, history=True)
    values = np.linalg.eigvalsh(result.x.conj().T @ (a @ result.x))
    print(f"{result.message}\n{result.nit} iterations, {result.nhev} Hessian products")
    print(f"the {p} leading eigenvalues of {n}:", *(f"{value:.10g}" for value in values[::-1]))

    error, spectrum = 0.0, []
    if n <= 5000:
        dense = a.toarray() if scipy.sparse.issparse(a) else a
        spectrum = scipy.linalg.eigvalsh(dense, subset_by_index=(max(n - 3 * p, 0), n - 1))
        error = abs(values - spectrum[-p:]).max() / (abs(dense).max() or 1)
        print(f"relative difference from LAPACK: {error:.1e}")
    print(f"their sum: {-result.fun:.10g}")
    if options.plot:
        draw(options.plot, result, values, spectrum)
    sys.exit(0 if result.success and error < 1e-9 else "failed")


if __name__ == "__main__":
    main()
