"""Section 6.2 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004).

python -m benchmarks.pencil_experiments [figure.png]

"RTR" is the paper's method with theta = 2: `rtr` on `generalized_grassmann`. The curves named
"eigenspace" add Rayleigh-Ritz steps; they run without guards or a preconditioner, and their counts
include the checks of the input. A curve has a row (products with A, error) for each iteration.
"""

import sys

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator

import rgeo
from benchmarks import pencil_baselines as baselines
from benchmarks.compare import print_table
from rgeo import eigenspace, generalized_grassmann

N, ACCURACY, BUDGET = 100, 1e-8, 20_000


def angle_to_lowest(a, b, p):
    """The error of a block: its largest angle to the leftmost eigenspace."""
    lowest = scipy.linalg.eigh(b, a)[1][:, -p:]  # this way round, B may be nearly singular
    return lambda x: scipy.linalg.subspace_angles(x, lowest)[0]


def follow(steps, error, x0, limit, floor):
    curve = [(0, error(x0))]
    while len(curve) <= limit and curve[-1][0] < BUDGET and curve[-1][1] > floor:
        x, products = next(steps)
        curve.append((curve[-1][0] + products, error(x)))
    return np.array(curve)


def trust_regions(a, b, x0, error, floor):
    # As a matrix, B would serve as a preconditioner, which the paper's method lacks.
    manifold = generalized_grassmann.manifold(*x0.shape, aslinearoperator(b))
    curve = [(0, error(x0))]

    def record(state):
        curve.append(((state.nfev + state.nhev) * x0.shape[1], error(state.x)))
        return curve[-1][1] <= floor

    def cost_and_egrad(x):
        ax = a @ x
        return np.vdot(x, ax), 2 * ax

    start = generalized_grassmann.retract(x0, 0 * x0, b)
    functions = {"cost_and_egrad": cost_and_egrad, "ehess": lambda x, u: 2 * a @ u}
    rgeo.minimize(None, start, manifold, **functions, callback=record, theta=2, gtol=0)
    return np.array(curve)


def with_rayleigh_ritz(a, b, x0, error, method):
    """It has no callback, so each row is a run with a higher iteration limit."""
    curve, limit = [(0, error(x0))], 1
    options = {"x0": x0, "method": method, "preconditioner": None, "guard": 0, "tol": 1e-13}
    while curve[-1][1] > ACCURACY and limit < BUDGET:
        result = eigenspace(a, x0.shape[1], b, max_iter=limit, **options)
        curve.append((result.a_products, error(result.vectors)))
        limit += 1 + limit // 20
    return np.array(curve)


def squared_gaussian(rng):
    s = rng.standard_normal((N, N))
    return s @ s.T


def evenly_spaced(rng):
    q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return q * np.arange(1.0, N + 1) @ q.T


def convergence(rng, near):
    """Figures 3 and 4: A = S S', B = I and p = 1."""
    a, x0 = squared_gaussian(rng), rng.standard_normal((N, 1))
    if near:  # in angle, and also in the Rayleigh quotient, which is what RQI needs
        values, vectors = np.linalg.eigh(a)
        x0 = vectors[:, :1] + 0.1 * np.sqrt(values[1] / values.mean()) * x0 / np.linalg.norm(x0)
    x0, error = x0 / np.linalg.norm(x0), angle_to_lowest(a, np.eye(N), 1)
    return {
        "RTR": trust_regions(a, np.eye(N), x0, error, 1e-11),
        "Tracemin": follow(baselines.tracemin(a, x0), error, x0, 30, 1e-11),
        "RQI": follow(baselines.rayleigh_quotient_iteration(a, x0), error, x0, 8, 1e-11),
    }


def efficiency(rng, p):
    """Figure 5, with p = 1 and B = S S', and Figure 6, with p = 5 and B = I."""
    a, b = evenly_spaced(rng), squared_gaussian(rng) if p == 1 else np.eye(N)
    x0, error = rng.standard_normal((N, p)), angle_to_lowest(a, b, p)
    steps = baselines.golub_ye(a, b, x0) if p == 1 else baselines.block_lanczos(a, x0)
    return {
        "RTR": trust_regions(a, b, x0, error, ACCURACY),
        "Golub-Ye" if p == 1 else "block Lanczos": follow(steps, error, x0, BUDGET, ACCURACY),
        "eigenspace, rtr": with_rayleigh_ritz(a, b, x0, error, "rtr"),
        "eigenspace, locg": with_rayleigh_ritz(a, b, x0, error, "locg"),
    }


# Each experiment, and whether it counts products rather than iterations.
EXPERIMENTS = {
    "Near start": (lambda rng: convergence(rng, True), False),
    "Far start": (lambda rng: convergence(rng, False), False),
    "Pencil, p = 1": (lambda rng: efficiency(rng, 1), True),
    "Matrix, p = 5": (lambda rng: efficiency(rng, 5), True),
}


def work(curve, by_products):
    """The products or iterations that reach ACCURACY, or infinity."""
    reached = np.flatnonzero(curve[:, 1] <= ACCURACY)
    if not len(reached):
        return np.inf
    return curve[reached[0], 0] if by_products else reached[0]


def main(path="pencil_experiments.png", draws=9):
    import matplotlib.pyplot as plt

    figure, rows = plt.figure(figsize=(10, 7), layout="constrained"), []
    for place, (title, (experiment, by_products)) in enumerate(EXPERIMENTS.items(), 1):
        unit = "products with A" if by_products else "outer iterations"
        runs = [experiment(np.random.default_rng(seed)) for seed in range(draws)]
        axes = figure.add_subplot(2, 2, place, title=title, xlabel=unit, ylabel="angle")
        for name, curve in runs[0].items():
            steps = curve[:, 0] if by_products else range(len(curve))
            axes.semilogy(steps, np.maximum(curve[:, 1], 1e-16), ".-", label=name)
            counts = np.sort([work(run[name], by_products) for run in runs])
            spread = (f"{c:.0f}" if c < np.inf else "never" for c in counts[[0, draws // 2, -1]])
            rows.append((title, name, unit, *spread))
        axes.legend()
    header = "experiment", "method", "unit", "least", "median", "most"
    print_table(f"Work to reach an angle of {ACCURACY:g}, over {draws} draws", header, rows)
    figure.savefig(path, dpi=70)


if __name__ == "__main__":
    main(*sys.argv[1:2])
