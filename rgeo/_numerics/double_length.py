"""Sums of products in twice the working precision, for where large terms cancel.

See Ogita, Rump and Oishi, "Accurate sum and dot product" (2005). Nothing here may be compiled with
`sums`, which would simplify the rounding errors away.
"""

from rgeo._native.jit import helper, linked, public
from rgeo._numerics.annotations import Matrix, Vector
from rgeo._numerics.sparse import Csr


@helper(lean=True)
def _halves(a: float) -> tuple[float, float]:
    """Two numbers of 26 bits, whose products are exact."""
    spread = (2.0**27 + 1.0) * a
    high = spread - (spread - a)
    return high, a - high


@helper(lean=True)
def _add_term(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    term, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    error += a2 * b2 - (((term - a1 * b1) - a2 * b1) - a1 * b2)
    after = total + term
    taken = after - total
    return after, error + ((total - (after - taken)) + (term - taken))


@linked(lean=True)
def one_less_squares(x: Vector) -> float:
    """1 - x'x."""
    total, error = 1.0, 0.0
    for i in range(len(x)):
        total, error = _add_term(total, error, -x[i], x[i])
    return total + error


@public(lean=True)
def sparse_product(a: Csr, x: Matrix, out: Matrix) -> None:
    """out = a x, for real matrices."""
    for i in range(len(out)):
        for j in range(x.shape[1]):
            total = error = 0.0
            for k in range(a.indptr[i], a.indptr[i + 1]):
                total, error = _add_term(total, error, a.data[k], x[a.indices[k], j])
            out[i, j] = total + error
