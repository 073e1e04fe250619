"""Starting blocks in the variables' own units, and no wider than the rank of B allows."""

import numpy as np

from rgeo._eigen.balance import Balance
from rgeo._native.jit import public
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._operators.block_operator import Operator
from rgeo._operators.definiteness import SINGULAR
from rgeo._operators.operator_checks import inverse_roots

FAINT = 1e-8  # an eigenvalue of the balanced B whose vector has a length that is hard to compute
_LEAST_PROMISE = 1e-3  # so that every row has a part in every column
_STIFFEST = 1e6  # the energy of a random entry, at most, beside that of a typical one


class Starts:
    def __init__(self, balance: Balance, singular_b: Operator | None, is_complex: bool) -> None:
        self._balance, self._is_complex = balance, is_complex
        self._b, masses = singular_b, balance.b.sizes
        stiffness = balance.a.sizes / balance.typical_value
        sizes = np.where(masses > 0.0, masses + stiffness / _STIFFEST, stiffness)
        if balance.is_even:
            sizes = np.full_like(sizes, sizes.mean())
        self.scales = 1.0 / np.sqrt(sizes[:, None])
        self._weights = inverse_roots(masses)[:, None]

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

    def padded(self, x0: Array, p: int, rng: np.random.Generator) -> Array:
        """p independent columns: those of x0, then random ones."""
        kept = self._independent(x0[:, :p])
        return np.hstack([kept, self.noise(p - kept.shape[1], rng)])

    def noise(self, width: int, rng: np.random.Generator, leaning: int = 0) -> Array:
        """Random columns in the variables' units, of which the first few may lean towards the
        promising rows. Sixteen bits an entry are enough, and quick to draw."""
        scales, parts = self.scales[:, 0], 1 + self._is_complex
        block = np.empty((len(scales), parts * width))
        draws = rng.integers(0, 2**64, block.size // 4 + 1, np.uint64).view(np.int16)
        leant = scales * _promise(self._balance) if leaning else scales
        _scale_draws(draws, parts * leaning, leant, scales, block)
        return block.view(complex) if self._is_complex else block

    def _independent(self, x: Array) -> Array:
        if self._b is None:
            frame, triangle = np.linalg.qr(_topped(x / self.scales))
            return self.scales * frame[:, np.abs(triangle.diagonal()) > 1e-12]
        x = self.scales * _topped(x / self.scales)
        triangle = np.linalg.qr(self._weights * (self._b @ x)).R
        return x[:, np.abs(triangle.diagonal()) > 1e-6]


def _promise(balance: Balance) -> Array | float:
    """A weight for each row. Without a positive diagonal entry, as when the largest values of a
    definite matrix are wanted, the lowest vectors are small on the soft rows."""
    if balance.is_even or not ((balance.a.diagonal <= 0.0) & (balance.b.sizes > 0.0)).all():
        return 1.0
    ratios = balance.a.sizes / balance.b.sizes
    return np.maximum((ratios / ratios.max()) ** 2, _LEAST_PROMISE)


@public(lean=True)
def _scale_draws(draws: Array, count: int, first: Vector, rest: Vector, out: Matrix) -> None:
    """Move 16-bit numbers to (-1, 1), and scale the rows of `count` columns and of the rest."""
    width = out.shape[1]
    for i in range(len(out)):
        for j in range(width):
            uniform = (draws[np.uintp(i * width + j)] + 0.5) * 2.0**-15
            out[i, j] = uniform * (first[i] if j < count else rest[i])


def _topped(x: Array) -> Array:
    tops = np.abs(x).max(axis=0)
    return x / np.where(tops > 0.0, tops, 1.0)
