"""Seeded random programs over NumPy's vocabulary, as source text."""

import re
import warnings

import numpy as np

from autodiff.vocabulary import calls, each

# A and B stand for variables, X for an axis of A, K for an index into A, and the others as in
# `_filling`. Statements that NumPy rejects are drawn again.
VALUES = [
    *each("A # B", "+ - * + * @ > <= == & | ^"),
    *each("A # N", "+ - * / // % > !="),
    *each("np.#(A)", "sin tanh abs conj real imag square sign floor negative isfinite copy ravel"),
    *each("np.#(A)", "squeeze diag triu tril trace atleast_2d asfortranarray ascontiguousarray"),
    *each("np.#(A)", "zeros_like ones_like logical_not linalg.norm asarray fft.fft round flipud"),
    *each("np.#(A, axis=X, keepdims=F)", "sum mean prod max min var any all nansum linalg.norm"),
    *each("np.#(A, axis=X)", "cumsum cumprod sort flip diff expand_dims count_nonzero median ptp"),
    *each("np.#(A, axis=X)", "argmax argmin average trapezoid fft.rfft"),
    *each("np.#(A, B)", "maximum minimum dot inner outer kron vdot append cross convolve vecdot"),
    *each("np.#([A, B])", "array stack concatenate hstack vstack column_stack block sum"),
    *each("A.#", "T mT real imag copy() conj() flatten('O') ravel('O') sum() diagonal() flat[I]"),
    *each("A.astype(#)", "float complex int bool"),
    *calls("""
    A[K]; A[K]; A[K]; A[K]; A[K]; A[K]; N * A; N - A; A ** 3; A / (2 + abs(B)); ~A; A[A > B]
    A.reshape(-1, 2, order='O'); A.reshape(3, -1); A.reshape(-1); A.copy('O'); A.swapaxes(X, -1)
    np.moveaxis(A, X, 0); np.roll(A, I, X); np.repeat(A, 2, X); np.tile(A, 2); np.take(A, [I, 0], X)
    np.where(A > N, A, B); np.where(B, A, N); np.clip(A, -1, B); np.zeros(A.shape); np.zeros((3, 4))
    np.zeros(A.shape, order='F'); np.zeros(A.shape, complex); np.full_like(A, N); np.full(3, A)
    np.broadcast_to(A, (2, *A.shape)); np.pad(A, 1, constant_values=N); np.insert(A, I, B, X)
    np.delete(A, I, X); np.array_split(A, 2, X)[I]; np.stack([A, B], X); np.concatenate([A, B], X)
    np.einsum('...i,...i', A, B); np.einsum('ii->i', A); np.einsum('ij,jk,k', A, B, C)
    np.einsum('i...->...i', A); np.tensordot(A, B, (X, I)); np.add.outer(A, B); A.sum(axis=(0, -1))
    np.sum(A, where=B > 0); A.view(float); A.view(complex); np.array(A, ndmin=2); A + [1, 2, 3]
    A[np.argmax(B) % len(A)]; A[np.argsort(B, stable=True)]; np.array([A.sum(), N, B.mean()])
    np.linalg.solve(A @ A.T.conj() + np.eye(len(A)), B); np.linalg.det(A); np.polyval(A, B)
    """),
]
WRITES = calls("""
    A[K] = B; A[K] = B; A[K] = B[J]; A[K] = N; A[K] += B; A[K] *= B[J]; A[K] = A[K][::-1]; A += B
    A *= B; A -= A.T; A[1:] = A[:-1]; A[:-1] += A[1:]; A[...] = B; A[A > N] = B.sum(); A.fill(N)
    A[K] = B.sum(); A[K] -= B.mean(); A.T[I] = B; A.real = B; A.imag[K] = B.sum(); A.sort(axis=X)
    np.add(A, B, out=C); np.multiply(A, B, A); np.add(A, N, out=A, where=B > 0); A.flat[::2] = N
    np.sum(A, X, out=B); np.add.at(A, [I, I, 0], B); np.fill_diagonal(A, B); np.copyto(A, B)
    np.cumsum(A, X, out=A); A[0], A[-1] = A[-1], A[0]; A[K] = [B.sum(), N]; A @= B
""")
_LARGEST, _MOST_ENTRIES = 1e4, 300  # of a variable, which keep rounding and work small


def data(rng, kind):
    """x, and the arrays of args."""
    x = rng.standard_normal((3, 4)) + (1j * rng.standard_normal((3, 4)) if kind is complex else 0)
    wide, narrow = rng.standard_normal((3, 4)).T, rng.standard_normal(4).astype(np.float32)
    whole, short = rng.integers(-3, 3, 3), rng.integers(-99, 99, (3, 3), dtype=np.int8)
    with_gaps = rng.standard_normal(8)[::-2]
    with_gaps.flags.writeable = False
    return x, wide, narrow, whole, short, rng.random((3, 4)) < 0.5, with_gaps, 0.7


def _index(rng, shape):
    def item(n):
        i, j = rng.integers(-n, max(n, 1), 2)
        mask = (rng.random(n) < 0.6).tolist()
        choices = [i, i, ":", ":", f"{i}:", f":{j}", f"{i}:{j}", "::-1", "::2", f"{i}::-2"]
        choices += [
            f"[{i}, {j}]",
            f"[[{j}], [{i}]]",
            f"np.array({mask}, bool)",
            "None",
            "...",
            "v3",
        ]
        return str(choices[rng.integers(len(choices))])

    return ", ".join(map(item, shape[: rng.integers(1, 4)])) or str(rng.choice(["()", "..."]))


def _filling(rng, scope, count):
    # Later variables are likelier, so that results build on each other.
    a, b, c = (f"v{int(count * rng.random() ** 0.7) * (rng.random() > 0.15)}" for _ in range(3))
    shape = np.shape(scope[a])
    return {
        **{"A": a, "B": b, "C": c, "K": _index(rng, shape), "J": _index(rng, np.shape(scope[b]))},
        "X": rng.integers(-len(shape), max(len(shape), 1)),
        "I": rng.integers(-2, 2),
        "N": ["2", "0.37", "-1.3", "True", "3", "0.6j"][rng.integers(6)],
        "F": rng.random() < 0.5,
        "O": rng.choice(list("CFK")),
    }


def _run(lines, values):
    scope = {f"v{k}": value for k, value in enumerate(values)} | {"np": np}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exec("\n".join(lines), scope)
    return scope


def _is_tame(value):
    array = np.asarray(value)
    return array.size <= _MOST_ENTRIES and bool(np.all(abs(array * 1.0) < _LARGEST))


def program(seed, length=10):
    """The source of `cost`, which depends on all of its variables, and its arguments."""
    kind = complex if seed % 4 == 0 else float

    def fresh():
        return data(np.random.default_rng(seed), kind)

    rng, given = np.random.default_rng([seed, 1]), len(fresh())
    lines, count = [], given
    scope = _run(lines, fresh())
    while len(lines) < length:
        is_write, filling = rng.random() < 0.4, _filling(rng, scope, count)
        form = rng.choice(WRITES) if is_write else f"v{count} = {rng.choice(VALUES)}"
        line = re.sub(r"(?<![\w.])[ABCKJXINO]\b|(?<==)F\b", lambda m, f=filling: str(f[m[0]]), form)
        try:
            trial = _run([*lines, line], fresh())
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, Warning):
            continue
        if all(_is_tame(trial[f"v{k}"]) for k in range(count + (not is_write))):
            lines, scope, count = [*lines, line], trial, count + (not is_write)
    names = [f"v{k}" for k in range(count)]
    body = "\n    ".join([*lines, f"return weighed([{', '.join(names)}])"])
    return f"def cost({', '.join(names[:given])}):\n    {body}\n", fresh()


def weighed(values):
    total = 0.0
    for k, value in enumerate(values):
        weights = np.exp(1j * (k + np.arange(np.size(value)))).reshape(np.shape(value))
        total = total + np.sum(value * weights).real
    return total


def cost_of(source):
    scope = {"np": np, "weighed": weighed, "__name__": __name__}
    exec(source, scope)
    return scope["cost"]
