"""Calls of every function that has a rule, as text, with one or more to a line.

x is (4, 3), a (4, 4) and w (3,), as in `expressions`. v is a row of x and t an entry. The entries
of p lie between 0 and 1. s is a stack of square matrices, m is one of them, and h is a stack of
positive definite ones, but for a triangle.
"""

import cmath
import math

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.spatial
import scipy.special
import scipy.stats

from autodiff.expressions import SPARSE

NAMES = {"np": np, "la": np.linalg, "sl": scipy.linalg, "sp": scipy.special, "scipy": scipy}
NAMES |= {"sd": scipy.spatial.distance, "math": math, "cmath": cmath, "SPARSE": SPARSE}
NAMES |= {"RNG": np.random.default_rng, "GAPS": np.where(np.eye(4, 3), np.nan, 0.0)}
NAMES["PRIOR"] = scipy.stats.norm(0.5, scale=2.0)

_TEMPLATE = """
def expression(x, a, w):
    v, t, p, s = x[1], x[2, 1], np.tanh(x) / 3 + 0.5, np.stack([x[:3], x[1:] ** 2 + np.eye(3)])
    m, h = s[0], s @ s.conj().mT + np.eye(3) + np.triu(s, 1) / 10
    results = {}
    return results
"""


def expression_of(call):
    scope = NAMES | {"__name__": __name__}
    exec(_TEMPLATE.format(call), scope)
    return scope["expression"]


def each(form, names):
    return [form.replace("#", name) for name in names.split()]


def calls(text):
    return [call.strip() for line in text.strip().splitlines() for call in line.split(";")]


def projectors(vectors):
    """What does not depend on their signs."""
    return vectors[..., None, :] * vectors[..., None, :, :].conj()


NAMES["projectors"] = projectors
_ANALYTIC = "exp expm1 log log2 log10 log1p sqrt sin cos tan sinh cosh tanh"
_TRANSFORMS = "fft ifft irfft hfft fft2 ifft2 irfft2 fftn ifftn irfftn fftshift ifftshift"
_METRICS = "euclidean sqeuclidean cityblock chebyshev cosine correlation"

# For real and complex numbers alike.
GENERAL = [
    *each("np.#(p)", f"{_ANALYTIC} exp2 arcsin arccos arctan arcsinh arctanh sinc reciprocal"),
    *each("np.#(x) * x", "negative positive conjugate square absolute sign angle real imag copy"),
    *each("np.#(x) * x", "isnan isinf isfinite logical_not zeros_like ones_like round around"),
    *each("np.#(p, w)", "add subtract multiply divide power float_power"),
    *each("np.#(x, w) * x", "equal not_equal isclose allclose array_equal"),
    *each("cmath.#(p[0, 0])", "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan"),
    *each("cmath.#(p[0, 0])", "asinh atanh phase"),
    *each("np.#(s), np.#(s, -2, keepdims=True), np.#(s, (0, 2)), np.#(t)", "sum mean prod var"),
    *each("np.#(s, -1), np.#([v, w], axis=0)", "std nansum nanmean average cumsum cumprod"),
    *each("np.#(np.where(w < 1, np.nan, x), 1), np.#(x + GAPS, 0, ddof=1)", "nanvar nanstd"),
    *each("np.#(x, 1, where=[True, False, True])", "var std"),
    *each("sp.#(p)", "erf erfc"),
    *each("sp.#(w, p), sp.#([[0], [1]], p[0] + 1)", "jv yv iv kv hankel1 hankel2"),
    *each("sp.#vp(w, p + 1), sp.#vp(1, p + 1, 2), sp.#vp(0, p, 0)", "j y i k h1 h2"),
    *each("np.#(s, 1) * t", "any all count_nonzero"),
    *each("np.#(s), np.#(s, axis=-1)", "add.reduce multiply.reduce add.accumulate"),
    *each("np.#(s)", "multiply.accumulate flip fliplr flipud matrix_transpose ravel rot90 squeeze"),
    *each("np.#(s)", "transpose triu tril diagflat diagonal trace atleast_1d atleast_2d"),
    *each("np.#(s.T)", "atleast_3d array asarray asanyarray ascontiguousarray asfortranarray"),
    *each("np.#([m, w * m])", "block column_stack concatenate dstack hstack stack vstack"),
    *each("np.#(s, 1)", "delete expand_dims repeat resize roll rollaxis tile split array_split"),
    *each("np.#(s, 1)", "hsplit vsplit take pad append"),
    *each("np.#(x, m), np.#(s, v), np.#(v, w)", "matmul dot inner kron outer append"),
    *each("np.#(x, v), np.#(w, s)", "vecdot cross linalg.vecdot linalg.cross linalg.matmul"),
    *each(
        "np.#(x[:, 0], v), np.#(v, a[0], 'same'), np.#(a[0], v[:2], 'same')", "convolve correlate"
    ),
    *each("np.#(v[:2], a.ravel(), 'same'), np.#(v, a[0], 'full')", "convolve correlate"),
    *each("np.#(v[:2], a[0], 'valid'), np.#(x[:, 0], a.ravel(), 'same')", "convolve correlate"),
    *each("np.#(x), np.#(x, rowvar=False), np.#(v, w)", "cov corrcoef"),
    *each("np.fft.#(s), scipy.fft.#(x)", _TRANSFORMS),
    *each("np.fft.#(s, 5, 1, 'ortho'), np.fft.#(x, 2, 0, 'forward')", "fft ifft irfft hfft"),
    *each("np.fft.#(s, (4, 2), (0, -1), norm='ortho')", "fft2 ifftn irfftn"),
    *each("la.#(s)", "inv det slogdet pinv svdvals qr trace diagonal matrix_transpose"),
    "la.cond(s, -2) + la.cond(s, 1) + la.cond(s, 'fro')",
    *each("la.#(s)", "norm matrix_norm vector_norm cond eigvals"),
    *each("la.#(h)", "cholesky eigvalsh"),
    *each("la.norm(s, #, (2, 1)), la.norm(x, #, 0, True)", "1 -1 2 -2 np.inf -np.inf"),
    *each("la.qr(x, '#')", "reduced complete r"),
    *each("la.qr(x.T, '#')", "reduced complete r"),
    *each("sl.#(m)", "inv det norm pinv svdvals qr expm block_diag eigvals"),
    *each("sl.#(h[0])", "cholesky eigvalsh sqrtm logm"),
    *each("sl.#(v)", "toeplitz circulant hankel"),
    *each("sl.#(h[0], v)", "solve solve_triangular"),
    *each("sl.#(m, h[0])", "solve_continuous_lyapunov solve_discrete_lyapunov"),
    *each("sl.solve(h[0], x.T, assume_a='#')", "pos her sym gen"),
    *each(
        "sl.solve_triangular(m, x.T, '#', True), sl.solve_triangular(m, v, '#', False, True)",
        "N T C",
    ),
    *each(
        "scipy.signal.#(x, m[:2, :2], 'same'), scipy.signal.#(v, a[0])",
        "convolve fftconvolve oaconvolve correlate",
    ),
    *each(
        "scipy.signal.#(v[:2], a[0], 'same'), scipy.signal.#(v, a[0], 'valid')",
        "convolve correlate",
    ),
    *each("sp.#(s), sp.#(s, axis=-1)", "logsumexp softmax"),
    *calls("""
    np.arccosh(p + 1); cmath.acosh(p[0, 0] + 1); x**3, x**-2, p**0.3, 2**x, x**0
    np.where(w > 1, x, 2); np.broadcast_to(v, (2, 3)); np.broadcast_arrays(v, x); np.diag(v, 1)
    np.meshgrid(v, w); np.moveaxis(s, 0, -1); np.swapaxes(s, 0, 2); np.reshape(s, (3, 6), order="F")
    np.lib.stride_tricks.sliding_window_view(x, 2, 0); np.insert(x, 1, t, 1); np.full((2, 3), v)
    np.compress([True, False, True], x, 1); np.take_along_axis(x, np.array([[2, 0]] * 4), 1)
    np.take(s, [[2, -1]], -1), np.take(x, 7, mode="wrap"); np.full_like(x, t); np.linspace(t, v, 4)
    np.asarray_chkfinite(x); np.astype(x, complex); (x + 1j).view(float).view(complex)
    np.pad(x, ((1, 0), (2, 1)), constant_values=t), np.pad(x, 2, "reflect"), np.pad(x, 1, "edge")
    x * np.shape(x)[0] * np.ndim(x) * np.size(x) * np.iterable(x) * (2 + np.isscalar(t))
    x * (2 + np.iscomplexobj(x)) * (2 + np.isrealobj(x)) * np.result_type(x).itemsize
    m[np.diag_indices_from(m)], m[np.triu_indices_from(m)], m[np.tril_indices_from(m)]
    (y := np.empty_like(x), np.copyto(y, v), np.fill_diagonal(y, t), y)[-1]
    (y := x.copy(), np.add.at(y, [0, 0, 2], v), np.subtract.at(y, (1, [2, 2]), t), y)[-1]
    (y := np.zeros(3, x.dtype), np.sum(x, 0, None, y), y)[-1]; la.eigvals(h)
    np.vdot(x, p); np.tensordot(s, m, 2); la.tensordot(s, x, axes=(-1, 1)); la.outer(v, w)
    la.multi_dot([v, m, x.T, a]); np.einsum("bij,jk,k->bi", s, m, v); np.multiply.outer(v, x)
    np.trace(s, 1, -1, 1); np.sum(x, 0, where=w > 1); np.var(x, 0, ddof=1); np.average(s, 1, w)
    np.average(x, weights=abs(p)); np.cov(x, ddof=0); np.diff(x, 2, 0, prepend=t); np.ediff1d(x)
    np.gradient(x, axis=0), np.gradient(v, 0.5); np.polyval(v, x), np.polyval([1, 2], x)
    np.polynomial.polynomial.polyval(x, v); np.vander(v), np.vander(v, 4, True)
    np.polynomial.chebyshev.chebval(x, v); np.polynomial.legendre.legval(w, v)
    np.trapezoid(x), np.trapezoid(x, v), np.trapezoid(x, p, axis=0)
    scipy.integrate.trapezoid(x, dx=t)
    scipy.integrate.cumulative_trapezoid(x, w, initial=0); np.apply_along_axis(np.sum, 0, x)
    math.prod(v); np.r_[v, 1, t], np.c_[v, w]; sl.toeplitz(v, a[0]); sl.block_diag(x, v, t)
    la.solve(s, v), la.solve(s, x.T), la.solve(a, x); la.det(a + x @ x.T); la.det(s[:, 1:, 1:])
    la.cholesky(h, upper=True); projectors(la.eigh(h)[1]), la.eigh(h, "U")[0]; la.norm(x, "nuc")
    projectors(la.svd(s)[0]), projectors(la.svd(x)[0]), projectors(la.svd(x.T)[2].T)
    (f := la.svd(x, False), f.U @ f.Vh)[1]; (f := sl.svd(x.T, False), f[0] @ f[2])[1]
    la.pinv(x), la.pinv(x.T), la.pinv(x[:, :2] @ m[:2], 1e-10); la.lstsq(x, a); la.lstsq(x.T, v)
    sl.qr(x, mode="r")[0]; scipy.fft.rfft2(x.real, workers=2)
    sl.lstsq(x, a[0]); la.matrix_power(s, 5), la.matrix_power(s, -2), la.matrix_power(s, 0)
    sl.cho_solve(sl.cho_factor(h[0]), v), sl.cho_solve(sl.cho_factor(h[1], True), m)
    *sl.qr(x[:, :2]), *sl.qr(x, mode="economic"); sl.eigh(h[0], h[1], eigvals_only=True)
    projectors(sl.eigh(h[0], h[1], subset_by_index=(0, 1))[1]); sl.solve_sylvester(a, m, x)
    sl.expm(s), sl.expm(9 * (m - m.T)); sl.logm(sl.expm(m / 2)); sl.inv(m, overwrite_a=True)
    scipy.signal.fftconvolve(np.tile(v, 30), np.tile(a[0], 20), "same")
    SPARSE @ x, SPARSE.dot(x), x.T @ SPARSE.T, SPARSE.multiply(a[0]) @ x, (1j * SPARSE) @ x[:, 0]
    RNG(0).random((2, 4)).dot(x); RNG(0).random(3) * x
    """),
]

REAL = [
    *each("np.#(p)", "cbrt fabs i0 deg2rad radians rad2deg degrees nan_to_num"),
    *each("np.#(3 * x) * x", "floor ceil trunc rint"),
    *each("np.#(x, w / 3) * x", "maximum minimum fmax fmin hypot arctan2 logaddexp logaddexp2"),
    *each("np.#(x, p[0]) * x", "remainder fmod floor_divide copysign heaviside"),
    *each("np.#(x, v) * x", "less greater less_equal greater_equal"),
    *each("np.#(x > 0, w > 1) * x", "logical_and logical_or logical_xor"),
    *each("np.#(x > 0, w > 1) * x", "bitwise_and bitwise_or bitwise_xor"),
    *each("np.#(s) * t, np.#(s, -2, keepdims=True) * t", "max min amax amin nanmax nanmin ptp"),
    *each("np.#(x) * t, np.#(x, -2, keepdims=True) * t", "argmax argmin median"),
    *each("np.#(x) * t, np.#(x, 0) * t, np.#(x, None) * t", "sort argsort"),
    *each("np.#.reduce(s), np.#.reduce(s, -1)", "maximum minimum logaddexp"),
    *each("math.#(p[0, 0]) * t", f"{_ANALYTIC} exp2 cbrt asin acos atan asinh atanh fabs floor"),
    *each("math.#(p[0, 0]) * t", "ceil trunc isnan isinf isfinite radians degrees erf erfc"),
    *each("math.#(p[0, 0])", "gamma lgamma"),
    *each("math.#(p[0, 0], t)", "atan2 fmod copysign pow hypot"),
    *each("np.fft.#(s), scipy.fft.#(x)", "rfft ihfft rfft2 rfftn"),
    *each("sp.#(p)", "expit log_expit logit erfcx erfinv erfcinv ndtr ndtri log_ndtr"),
    *each("sp.#(p)", "gamma gammaln loggamma psi entr exp10 exp2 expm1 log1p cbrt log_softmax"),
    *each("sp.#(p)", "j0 j1 y0 y1 i0 i1 k0 k1 i0e i1e k0e k1e"),
    *each("sp.#(p, p[::-1])", "xlogy xlog1py rel_entr kl_div betaln beta"),
    *each("sp.#(w, p)", "jve yve ive kve gammainc gammaincc"),
    *each("sp.#([0, 1, 3], p + 1)", "jn yn kn"),
    *each("sp.spherical_#n([0, 1, 3], 2 * x), sp.spherical_#n(2, x, True)", "j i"),
    *each("sp.spherical_#n([0, 1, 3], p + 1), sp.spherical_#n([0, 1, 2], p + 1, True)", "y k"),
    *each("scipy.stats.norm.#(x, t, scale=p[0])", "logpdf pdf cdf sf logcdf logsf"),
    *each("sd.cdist(x, m * 3, '#'), sd.pdist(x, '#'), sd.#(v, w)", _METRICS),
    *each("sd.cdist(x, x, '#'), sd.cdist(x.T, a, '#'), sd.pdist(x.T, '#')", _METRICS),
    *calls("""
    np.invert(x > 0) * x; math.acosh(p[0, 0] + 1); math.log(p[0, 0], 3); math.dist(v, w)
    math.fsum(v); np.clip(x, -0.5, w), np.clip(x, None, t + 0.1); np.round(99 * x, -1) * x
    np.quantile(x, [0.2, 0.7], 0); np.percentile(x, 30); np.max(x, 0, initial=0.5)
    np.bincount([0, 2, 2], v, 5); np.searchsorted(np.sort(w), x + 1) * x; np.unwrap(5 * x)
    np.interp(x, [-1, 0, 0.5, 1], a[0]), np.interp(w - 1, np.sort(v), v**2, t, 2)
    np.polyfit(w, v, 1); np.median(s, (0, -1)), np.quantile(s, [0.1, 0.6], (2, 1), keepdims=True)
    sp.multigammaln(p + 2, 3); scipy.stats.norm(t, scale=p[0]).logpdf(x)
    scipy.stats.t(3, v).logpdf(w) * scipy.stats.norm(w[0]).ppf(0.3)
    scipy.stats.multivariate_normal(cov=h[0]).logpdf(x); PRIOR.logpdf(x) * PRIOR.std()
    scipy.stats.multivariate_normal.pdf(x, v, h[0])
    sp.polygamma(2, p), sp.polygamma(0, p); sp.huber(0.5, x); sp.logsumexp(x, 1, w, True)
    sd.squareform(sd.pdist(x)), sd.squareform(sd.cdist(x, x), checks=False)
    sd.pdist(x, "minkowski", p=3), sd.pdist(x, w=w), sd.pdist(x, "seuclidean", V=w)
    sd.cdist(x, m + 1, "mahalanobis", VI=h[0]); scipy.spatial.distance_matrix(x, m + 1)
    scipy.stats.t.logpdf(w, 3 + t * t, v, p[0]); scipy.stats.poisson.logpmf([0, 1, 5], p)
    scipy.stats.multivariate_normal.logpdf(a[:, 1:], v, h[0]); np.heaviside([0, 1, -1], v)
    x[np.argmax(x[:, 0])], x[[np.argmin(v), 0]], x[np.argsort(x[:, 1]), 1:]
    """),
]

# These are not in every release of NumPy or SciPy.
for _library, _name, _call in [
    (np, "unstack", "np.unstack(s)"),
    (np, "matvec", "np.matvec(s, v), np.vecmat(v, s)"),
    (scipy.linalg, "kron", "sl.kron(x, m)"),
    (scipy.special, "softplus", "sp.softplus(x.real)"),
]:
    GENERAL += [_call] * hasattr(_library, _name)
if np.lib.NumpyVersion(scipy.__version__) >= "1.16.0":  # whose functions take stacks
    GENERAL += each("sl.lstsq(np.stack([x, p]), #)[:2]", "a[0] np.stack([a,a.T])")
