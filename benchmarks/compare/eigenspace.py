"""`eigenspace` against lobpcg, eigsh and PRIMME, and how it scales. RGEO_DATA gives the pencils."""

import contextlib
import functools
import importlib.util
import os
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, lobpcg, splu

from benchmarks.compare import best_seconds, duration, figure, print_table
from benchmarks.eigen.eigenspace import few_steps, seconds_per_iteration
from benchmarks.eigen.hermitian import in_random_phases, magnetic, mhd1280b
from benchmarks.pencils import harwell_boeing, laplacian, laplacian_values, peak_bytes
from rgeo import eigenspace

K, TOL, LOBPCG_LIMIT = 4, 1e-7, 1500


def residual(a, b, values, vectors):
    scaled = (vectors if b is None else b @ vectors) * values
    return max(np.linalg.norm(a @ vectors - scaled, axis=0) / np.linalg.norm(scaled, axis=0))


def jacobi(a):
    return sp.diags_array(1 / a.diagonal().real)


def exact(a):
    return splu(a.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def tuned_lobpcg(a, b, x0, answer, precondition=jacobi, largest=False):
    """Its tolerance is absolute and one for all vectors. This takes the loosest that gives the
    relative residual TOL, or else the one that comes nearest."""
    images = answer.vectors if b is None else b @ answer.vectors
    loosest = TOL * max(answer.values * np.linalg.norm(images, axis=0))

    def solver(tol):
        options = {"tol": tol, "maxiter": LOBPCG_LIMIT, "largest": largest}
        return lambda: lobpcg(a, x0.copy(), b, precondition and precondition(a), **options)

    errors = {}
    for tol in loosest * 0.7 ** np.arange(8):
        errors[tol] = residual(a, b, *solver(tol)())
        if errors[tol] <= TOL or errors[tol] > 1e3 * TOL:
            break
    return solver(min(errors, key=errors.get))


def tuned_primme(a, b, x0, answer):
    """The quickest of three of its methods that is accurate within lobpcg's count of products, with
    Jacobi's preconditioner. It is told the lengths that make its test a relative one."""
    import primme

    lengths = np.linalg.norm(b @ answer.vectors, axis=0)

    def is_done(value, vector, norm):
        return norm <= TOL * abs(value) * lengths[np.argmin(abs(answer.values - value))]

    def solver(method):
        options = {
            "method": f"PRIMME_{method}",
            "maxMatvecs": K * LOBPCG_LIMIT,
            "convtest": is_done,
        }
        return lambda: primme.eigsh(a, K, b, which="SA", v0=x0, OPinv=jacobi(a), **options)

    seconds = {}
    for candidate in map(solver, ("DEFAULT_MIN_TIME", "DEFAULT_MIN_MATVECS", "LOBPCG_OrthoBasis")):
        start = time.perf_counter()
        with contextlib.suppress(primme.PrimmeError):
            if residual(a, b, *candidate()) < 3 * TOL:
                seconds[candidate] = time.perf_counter() - start
    return min(seconds, key=seconds.get, default=None)


def race(name, a, b):
    x0 = np.random.default_rng(0).standard_normal((a.shape[0], K))

    def ours(**options):
        return lambda: eigenspace(a, K, b, x0=x0, tol=TOL, **options)[:2]

    answer = eigenspace(a, K, b)
    solvers = {
        "lobpcg, Jacobi": tuned_lobpcg(a, b, x0, answer),
        "eigenspace, Jacobi": ours(preconditioner="jacobi"),
        "eigenspace, Jacobi, rtr": ours(preconditioner="jacobi", method="rtr"),
        "eigenspace, auto": ours(),
        "eigsh, shift-invert": lambda: eigsh(a.tocsc(), K, b, sigma=0, tol=1e-9, v0=x0[:, 0]),
    }
    if importlib.util.find_spec("primme") and (primme := tuned_primme(a, b, x0, answer)):
        solvers["PRIMME, Jacobi"] = primme
    errors, seconds = {}, {}
    for label, solver in solvers.items():
        start = time.perf_counter()
        errors[label] = residual(a, b, *solver())
        seconds[label] = time.perf_counter() - start
    repeated = [label for i, label in enumerate(solvers) if seconds[label] < (3 if i < 2 else 0.5)]
    seconds |= zip(repeated, best_seconds(*map(solvers.get, repeated), seconds=5.0, rounds=2))
    for label in solvers:
        is_fair = max(errors["lobpcg, Jacobi"], errors[label]) < 3 * TOL
        ratio = figure(seconds["lobpcg, Jacobi"] / seconds[label]) if is_fair else ""
        yield name, label, duration(seconds[label]), f"{errors[label]:.0e}", ratio


def complex_race(name, a, b, largest=False):
    """Each of lobpcg's runs against `eigenspace` with the same preconditioner, and with its own.
    All start at random, and the time to make a preconditioner counts."""
    x0 = np.random.default_rng(0).standard_normal((a.shape[0], 2 * K)).view(complex)
    answer = eigenspace(a, K, b, largest=largest)

    def ours(precondition):
        def solve():
            choice = precondition(a) if callable(precondition) else precondition
            return eigenspace(a, K, b, largest=largest, tol=TOL, preconditioner=choice)[:2]

        return solve

    shared = {"none": None} if largest else {"Jacobi": jacobi, "SuperLU": exact}
    theirs = [tuned_lobpcg(a, b, x0, answer, choice, largest) for choice in shared.values()]
    solvers = *theirs, *map(ours, shared.values()), ours("auto")
    seconds = best_seconds(*solvers, seconds=0.5, rounds=2)
    errors = [residual(a, b, *solver()) for solver in solvers]
    for i, label in enumerate(shared):
        runs = i, len(shared) + i, -1
        times = (duration(seconds[run]) for run in runs)
        speeds = (figure(seconds[i] / seconds[run]) for run in runs[1:])
        yield name, label, *times, *speeds, ", ".join(f"{errors[run]:.0e}" for run in runs)


def complex_table():
    a, b = magnetic(64)
    pencils = {"magnetic 64^2": (a, None), "magnetic 64^2, with B": (a, b)}
    pencils["Laplacian 16^3 in random phases"] = tuple(map(in_random_phases, laplacian(16)))
    if data := os.environ.get("RGEO_DATA"):
        pencils["mhd1280b, largest"] = mhd1280b(data), None, True
    with warnings.catch_warnings(action="ignore"):
        rows = [row for name, pencil in pencils.items() for row in complex_race(name, *pencil)]
    header = "pencil", "preconditioner", "lobpcg", "eigenspace, the same", "eigenspace, auto"
    header += "speed, the same", "speed, auto", "residuals"
    print_table(
        f"{K} eigenpairs of complex pencils, to a relative residual of {TOL:g}", header, rows
    )


def band_table():
    """Where a factorisation costs next to nothing, and Lanczos's few vectors tell."""
    rows = []
    for side, dimensions in (500, 1), (5000, 1), (20_000, 1), (30, 2), (100, 2):
        a, b = laplacian(side, dimensions)
        rows.append([f"{side}" + "^2" * (dimensions - 1)])
        for k in K, 10:
            ours = functools.partial(eigenspace, a, k, b, tol=TOL)
            theirs = functools.partial(eigsh, a.tocsc(), k, b, sigma=0, tol=1e-9)
            np.testing.assert_allclose(ours().values, laplacian_values(side, dimensions)[:k], 1e-6)
            rows[-1].append(figure(round(np.divide(*best_seconds(theirs, ours, seconds=2.0)), 2)))
    header = "Laplacian", f"{K} pairs", "10 pairs"
    print_table('Times the speed of shift-invert eigsh, with "auto"', header, rows)


def scaling(side, steps):
    a, b = laplacian(side, 2)
    seconds, nonzeros = seconds_per_iteration(a, b, steps), a.nnz + b.nnz
    blocks = peak_bytes(lambda: few_steps(a, b, 1)) / (8 * K * side**2)
    return side**2, nonzeros, duration(seconds), figure(1e9 * seconds / nonzeros), figure(blocks)


def main():
    data = os.environ.get("RGEO_DATA")
    pencils = {number: harwell_boeing(data, number) for number in ("08", "11") if data}
    pencils["Laplacian 30^3"] = laplacian(30)
    few_steps(*laplacian(10, 2), 1, "rtr")  # compiles
    with warnings.catch_warnings(action="ignore"):  # lobpcg's, when it gives up
        rows = [row for name, pencil in pencils.items() for row in race(name, *pencil)]
    header = "pencil", "solver", "time", "residual", "speed against lobpcg"
    print_table(f"The {K} lowest eigenpairs to a relative residual of {TOL:g}", header, rows)
    print(f"\nlobpcg gives up after {LOBPCG_LIMIT} iterations.")
    band_table()
    complex_table()
    header = "n", "nonzeros", "time an iteration", "ns a nonzero", "peak memory / n k numbers"
    rows = scaling(316, 60), scaling(1000, 15)
    print_table("Bilinear elements on a square, with Jacobi", header, rows)
