"""Time and evaluation counts of the least-squares solvers, on made-up data."""

import numpy as np
from numba import njit

import rgeo
from benchmarks import nist_models
from benchmarks.compare import example
from benchmarks.compare.marginals import Solved
from rgeo import euclidean, gauss_newton, least_squares, linalg


class _Fit:
    """`setup` gives `problem`, `x0` and `options`."""

    def solve(self):
        result = gauss_newton.solve(self.problem, self.x0, **self.options)
        assert result.success
        return result

    def time_solve(self, *params):
        self.solve()

    def track_residuals(self, *params):
        return self.solve().nfev

    def track_jacobians_and_products(self, *params):
        result = self.solve()
        return result.ngev + result.nhev


class Peaks(_Fit):
    """Two peaks on a decay: 8 parameters, 250 points and a few outliers."""

    params = (["lm", "gn"], ["given", "traced", "differences"], ["linear", "huber"])
    param_names = ("method", "jacobian", "loss")

    def setup(self, method, jacobian, loss):
        residual, jac = nist_models.functions(nist_models.gauss)
        best, x = np.array([100, 0.01, 100, 70, 20, 70, 180, 20]), np.arange(1.0, 251)
        y = residual(best, x, np.random.default_rng(0).standard_normal(len(x)))
        y[::25] += 20
        ways = {"given": {"jac": jac}, "traced": {}, "differences": {"autodiff": "differences"}}
        self.functions = {"residual": residual} | ways[jacobian]
        self.problem = rgeo.Problem(euclidean.manifold(8), args=(x, y), **self.functions)
        self.x0, self.options = 1.05 * best, {"method": method, "loss": loss}
        self.time_least_squares()

    def time_least_squares(self, *params):
        least_squares(x0=self.x0, args=self.problem.args, **self.functions, **self.options)


@njit
def cubic(x, a):
    return linalg.matmul(a, x + x**3) - 1


@njit
def cubic_jac(x, a):
    return linalg.Csr(a.data * (1 + 3 * x * x)[a.indices], a.indices, a.indptr, a.shape)


@njit
def cubic_jvp(x, u, a):
    return linalg.matmul(a, (1 + 3 * x * x) * u)


@njit
def cubic_vjp(x, v, a):
    return (1 + 3 * x * x) * linalg.matmul(a.T, v)


class Banded(_Fit):
    """A tridiagonal system of 20,000 cubic equations."""

    params = (["lm", "gn"], ["sparse", "products"])
    param_names = ("method", "jacobian")

    def setup(self, method, jacobian):
        import scipy.sparse

        n = 20_000
        a = scipy.sparse.diags_array([-1.0, 3.0, -1.5], offsets=[-1, 0, 1], shape=(n, n))
        given = {"jac": cubic_jac} if jacobian == "sparse" else {"jvp": cubic_jvp, "vjp": cubic_vjp}
        self.problem = rgeo.Problem(euclidean.manifold(n), residual=cubic, args=(a,), **given)
        self.x0, self.options = np.zeros(n), {"method": method}
        self.solve()


class Examples:
    """Terms and their sparse factor, on the examples' own data."""

    params = (["bundle", "pose graph"],)
    param_names = ("problem",)

    def setup(self, problem):
        if problem == "bundle":
            self.solve, self.data = example("bundle_adjustment").adjust, example("bal_files").knot()
        else:
            self.solve, self.data = (
                example("pose_graph").optimise,
                example("g2o_files").spiral().edges,
            )
        self.time_solve()

    def time_solve(self, *params):
        assert self.solve(*self.data).success


class Marginals:
    """The covariance of every pose of the spiral."""

    def setup(self):
        self.solved = Solved(example("g2o_files").spiral().edges)
        self.time_blocks()

    def time_blocks(self):
        self.solved.blocks()
