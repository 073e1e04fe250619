"""Starting blocks in the variables' own units, and no wider than the rank of B allows."""

from collections.abc import Callable

import numpy as np

from rgeo._bundle.block_operator import Operator
from rgeo._bundle.operator_checks import SINGULAR
from rgeo._eigen.balance import Balance
from rgeo._numerics.annotations import Array

FAINT = 1e-8  # an eigenvalue of the balanced B whose vector has a length that is hard to compute
_STIFFEST = 1e6  # the energy of a random entry, at most, beside that of a typical one


class Starts:
    def __init__(self, balance: Balance, singular_b: Operator | None, is_complex: bool) -> None:
        self._is_complex = is_complex
        self._b, masses = singular_b, balance.b.sizes
        stiffness = balance.a.sizes / balance.typical_value
        sizes = np.where(masses > 0.0, masses + stiffness / _STIFFEST, stiffness)
        if balance.is_even:
            sizes = np.full_like(sizes, sizes.mean())
        self.scales = sizes[:, None] ** -0.5
        self._weights = np.where(masses > 0.0, masses, np.inf)[:, None] ** -0.5

    def width(self, k: int, p: int) -> int:
        """How many of p vectors to use. Guards must have clear mass, and the k wanted ones some."""
        if self._b is None:
            return p
        b, weights = self._b, self._weights
        noise = np.random.default_rng(3).standard_normal((b.n, min(p + 2, b.n)))
        frame = np.linalg.qr(weights * (b @ (weights * noise)))[0] * weights
        masses = np.linalg.eigvalsh(frame.conj().T @ (b @ frame))
        rank = int(np.count_nonzero(masses > 0.1 * SINGULAR * masses[-1]))
        if rank < k:
            raise ValueError(
                f"B is not positive definite: its rank is {rank}, so some of the {k} wanted "
                "eigenvalues are infinite"
            )
        return int(np.clip(np.count_nonzero(masses > FAINT * masses[-1]), k, p))

    def padded(self, x0: Array | None, p: int, rng: np.random.Generator) -> Array:
        """p independent columns: those of x0, then random ones."""
        n = len(self.scales)
        kept = np.empty((n, 0)) if x0 is None else self._independent(x0[:, :p])
        return np.hstack([kept, self.noise(rng.standard_normal, p - kept.shape[1])])

    def noise(self, draw: Callable[[tuple[int, int]], Array], width: int) -> Array:
        """Random columns in the variables' units. `draw(shape)` gives real numbers."""
        n = len(self.scales)
        block = draw((n, 2 * width)).view(complex) if self._is_complex else draw((n, width))
        return self.scales * block

    def _independent(self, x: Array) -> Array:
        if self._b is None:
            frame, triangle = np.linalg.qr(_topped(x / self.scales))
            return self.scales * frame[:, np.abs(triangle.diagonal()) > 1e-12]
        x = self.scales * _topped(x / self.scales)
        triangle = np.linalg.qr(self._weights * (self._b @ x)).R
        return x[:, np.abs(triangle.diagonal()) > 1e-6]


def _topped(x: Array) -> Array:
    tops = np.abs(x).max(axis=0)
    return x / np.where(tops > 0.0, tops, 1.0)
