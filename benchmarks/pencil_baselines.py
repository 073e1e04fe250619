"""The four methods that section 6.2 of Absil, Baker and Gallivan (2004) compares with, in NumPy.

Each takes dense matrices and a start, and yields for ever the next block and the number of vectors
that it multiplied by A on the way.
"""

import numpy as np
import scipy.linalg


def tracemin(a, x):
    """Sameh and Wisniewski's basic method for B = I. With its inner problem solved exactly, the
    next subspace is that of inv(A) X."""
    factor = scipy.linalg.cho_factor(a)
    while True:
        x = np.linalg.qr(scipy.linalg.cho_solve(factor, x))[0]
        yield x, 0


def rayleigh_quotient_iteration(a, x):
    """For one unit vector, of shape (n, 1)."""
    while True:
        x = np.linalg.solve(a - np.vdot(x, a @ x) * np.eye(len(a)), x)
        x /= np.linalg.norm(x)
        yield x, 1


def _restarted_krylov(a, b, x, blocks):
    """Restart from the lowest Ritz vectors in the span of X, C X, ..., where C = A - rho B and rho
    is the first Ritz value. A X is carried over, so only the new blocks cost products."""
    p = x.shape[1]
    x = np.linalg.qr(x)[0]
    ax, products = a @ x, p
    while True:
        rho = x[:, 0] @ ax[:, 0] / (x[:, 0] @ b @ x[:, 0])
        basis, images = x, ax
        for _ in range(blocks - 1):
            new = images[:, -p:] - rho * b @ basis[:, -p:]
            for _ in range(2):
                new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
            basis, images = np.hstack([basis, new]), np.hstack([images, a @ new])
        lowest = scipy.linalg.eigh(basis.T @ images, basis.T @ b @ basis)[1][:, :p]
        lowest = np.linalg.qr(lowest)[0]
        x, ax = basis @ lowest, images @ lowest
        yield x, products + (blocks - 1) * p
        products = 0


def golub_ye(a, b, x, m=5):
    """The inverse-free Krylov method for one vector, on the powers of A - rho B up to the m-th."""
    return _restarted_krylov(a, b, x, m + 1)


def block_lanczos(a, x, m=5):
    """Golub and Underwood's restarted method (Algorithm 4 of the paper), on m blocks."""
    return _restarted_krylov(a, np.eye(len(a)), x, m)
