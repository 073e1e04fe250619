"""The experiments of the texts that rgeo implements, as one page of figures.

python examples/papers.py [--plot FILE]

[AMS] Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds" (2008).
[ABG] Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004).

Each experiment returns curves of an error against the iteration.
"""

import argparse

import numpy as np

import rgeo
from rgeo import euclidean, grassmann, orthogonal, product, sphere

LARGE_GAP = np.concatenate([np.linspace(1, 2, 5), np.linspace(10, 11, 95)])
SMALL_GAP = np.arange(1.0, 101)
BOOK_CG = {"beta": "polak-ribiere", "line_search": "armijo", "step": 1, "c1": 0.5, "restart": 475}


def errors(solve, error, x0, **options):
    """The error at x0 and after each iteration of `solve(callback=..., **options)`."""
    curve = [error(x0)]
    solve(x0, callback=lambda state: curve.append(error(state.x)), **options)
    return np.array(curve)


def rayleigh(a, manifold):
    derivatives = {"egrad": lambda x: 2 * a @ x, "ehess": lambda x, u: 2 * a @ u}

    def solve(x0, **options):
        return rgeo.minimize(lambda x: np.vdot(x, a @ x), x0, manifold, **derivatives | options)

    return solve


def conjugate_gradients(spectrum, rng):
    """Figures 8.4 and 8.5 of [AMS]: the distance to the leftmost eigenspace on Grass(5, 100)."""
    q, x0 = orthogonal.random_point(rng, 100), grassmann.random_point(rng, 100, 5)
    solve = rayleigh(q * spectrum @ q.T, grassmann.manifold(100, 5))

    def curve(**options):
        return errors(solve, lambda x: grassmann.dist(x, q[:, :5]), x0, gtol=0, **options)

    # The book's method ends when a line search fails. From there rgeo would go on by Newton steps.
    book = curve(method="cg", **BOOK_CG)
    has_moved = np.logical_and.accumulate(np.diff(book, prepend=np.inf) != 0)
    return {
        "the book's CG": book[has_moved],
        "default CG": curve(method="cg"),
        "L-BFGS": curve(method="lbfgs"),
    }


def eigenvalue_decomposition(rng, n=12):
    """Table 1 of [ABG]: trace(Q'AQN) on O(n), where falling weights sort the eigenvalues upward."""
    a, weights = rng.standard_normal((n, n)), np.arange(n, 0.0, -1)
    a += a.T
    vectors = np.linalg.eigh(a)[1]

    def solve(x0, **options):
        return rgeo.minimize(
            lambda q: np.vdot(q, a @ q * weights),
            x0,
            orthogonal.manifold(n, retraction="givens"),
            egrad=lambda q: 2 * a @ q * weights,
            ehess=lambda q, u: 2 * a @ u * weights,
            **options,
        )

    def error(q):
        return np.linalg.norm(q - vectors * np.sign(np.sum(q * vectors, axis=0)))

    return {"RTR": errors(solve, error, orthogonal.random_point(rng, n))}


def singular_value_decomposition(rng, n=100, p=40):
    """Figure 2 of [ABG]: trace(U'AVN) on O(100) x O(40), and the error in U'AV."""
    a, weights = rng.standard_normal((n, p)), np.eye(p, n) * np.arange(-p, 0.0)[:, None]
    manifold = product.manifold((orthogonal.manifold(n), orthogonal.manifold(p)))
    sigma = np.eye(n, p) * np.linalg.svd(a, compute_uv=False)

    def egrad(x):
        return a @ x[1] @ weights, a.T @ (x[0] @ weights.T)

    def solve(x0, **options):
        derivatives = {"egrad": egrad, "ehess": lambda x, u: egrad(u)}
        return rgeo.minimize(
            lambda x: np.vdot(x[0], a @ x[1] @ weights), x0, manifold, **derivatives | options
        )

    x0 = manifold.random_point(rng)
    return {"RTR": errors(solve, lambda x: np.linalg.norm(x[0].T @ a @ x[1] - sigma), x0)}


def newton_on_the_rayleigh_quotient(rng):
    """Newton's method near an interior eigenvector, and near an interior eigenspace."""
    q = orthogonal.random_point(rng, 12)
    a, pure = q * np.arange(12.0) @ q.T, {"method": "newton", "pure": True, "gtol": 1e-13}
    vector, space = q[:, 4], q[:, [2, 6, 9]]
    x0 = sphere.exp(vector, 0.15 * sphere.random_tangent(rng, vector))
    y0 = grassmann.exp(space, 0.25 * grassmann.random_tangent(rng, space))
    on_sphere, on_grassmann = (
        rayleigh(a, sphere.manifold(12)),
        rayleigh(a, grassmann.manifold(12, 3)),
    )
    return {
        "sphere": errors(on_sphere, lambda x: sphere.dist(x, vector), x0, **pure),
        "Grassmann": errors(on_grassmann, lambda y: grassmann.dist(y, space), y0, **pure),
    }


def finite_differences(rng):
    """Proposition 8.2.3 of [AMS]: Newton's method on sum(exp(x) - x), with no Hessian."""

    def solve(x0, **options):
        settings = {"egrad": np.expm1, "method": "newton", "pure": True, "gtol": 1e-14} | options
        return rgeo.minimize(
            lambda x: np.sum(np.expm1(x) - x), x0, euclidean.manifold(5), **settings
        )

    x0 = rng.uniform(0.3, 1, 5)
    return {
        "h = 0.1": errors(solve, np.linalg.norm, x0, difference=0.1),
        "h follows the residual": errors(solve, np.linalg.norm, x0, difference_ratio=0.5),
    }


def gauss_newton(rng):
    """Section 8.4.1 of [AMS]: fitting a unit vector, with and without a residual at the end."""
    a, answer = rng.standard_normal((20, 6)), sphere.random_point(rng, 6)
    x0, curves = sphere.exp(answer, 0.4 * sphere.random_tangent(rng, answer)), {}
    for name, noise in ("zero residual", 0), ("noisy data", 0.3):
        b = np.tanh(a @ answer) + noise * rng.standard_normal(20)
        curves[name] = rgeo.least_squares(
            lambda x, b: np.tanh(a @ x) - b,
            x0,
            sphere.manifold(6),
            jac=lambda x, b: a / np.cosh(a @ x)[:, None] ** 2,
            args=(b,),
            method="gn",
            history=True,
        ).history["grad_norm"]
    return curves


EXPERIMENTS = {
    "CG, large gap: distance": lambda rng: conjugate_gradients(LARGE_GAP, rng),
    "CG, A = diag(1..100): distance": lambda rng: conjugate_gradients(SMALL_GAP, rng),
    "Eigenvectors on O(12): error": eigenvalue_decomposition,
    "Singular values on O(100) x O(40): error": singular_value_decomposition,
    "Newton, Rayleigh quotient: distance": newton_on_the_rayleigh_quotient,
    "Finite-difference Newton: distance": finite_differences,
    "Gauss-Newton: gradient": gauss_newton,
}


def draw(path):
    from matplotlib.figure import Figure

    figure = Figure((11.5, 8), layout="constrained")
    for place, (title, experiment) in enumerate(EXPERIMENTS.items(), 1):
        axes = figure.add_subplot(3, 3, place, title=title, xlabel="iteration")
        for label, curve in experiment(np.random.default_rng(0)).items():
            axes.semilogy(np.maximum(curve, 1e-17), ".-" if len(curve) < 60 else "-", label=label)
        axes.locator_params("x", integer=True)
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=65)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", default="papers.png", help="the same as --plot")
    parser.add_argument("--plot", metavar="FILE", help="save the picture here, not in papers.png")
    options = parser.parse_args(arguments)
    path = options.plot or options.path
    draw(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
