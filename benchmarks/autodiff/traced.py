"""Solves from the cost alone, and the Jacobians of traced terms."""

import numpy as np
from numba import njit

import rgeo
from benchmarks import brockett
from benchmarks.compare import example, peak_bytes
from benchmarks.plain_costs import MAKERS
from rgeo import euclidean, product, rotations, stiefel
from rgeo._autodiff import by_tape, programs
from rgeo._bundle.result import note_of
from rgeo._objective.evaluation import differentiate
from rgeo._solver.lifecycle import begin, close, start_at


def forget_traces():
    by_tape._recent.clear()
    programs._shelf.cache_clear()


def solved(cost, x0, manifold, **options):
    result = rgeo.minimize(cost, x0, manifold, **options)
    assert result.success and not note_of(result), result.message
    return result


class PlainCosts:
    params = (list(MAKERS),)
    param_names = ("cost",)

    def setup(self, name):
        self.given = MAKERS[name]()
        self.time_again()

    def time_first_answer(self, *params):
        forget_traces()
        solved(*self.given)

    def time_again(self, *params):
        solved(*self.given)


def by_sum(x, a, w):
    return (x * (a @ x) * w).sum()


class Brockett:
    params = (["20x3", "100x5", "1000x5"],)
    param_names = ("size",)

    def setup(self, size):
        n, p = map(int, size.split("x"))
        a, w, x0 = brockett.data(n, p)
        self.given, self.args = (by_sum, x0, stiefel.manifold(n, p)), (a, w)
        self.time_solve()

    def time_solve(self, *params):
        solved(*self.given, args=self.args)


@njit(fastmath={"contract"}, error_model="numpy")
def unrolled(camera, point, pixel):
    """The example's term in the form that suits differences best."""
    turn, shift, lens = camera
    x = turn[0, 0] * point[0] + turn[0, 1] * point[1] + turn[0, 2] * point[2] + shift[0]
    y = turn[1, 0] * point[0] + turn[1, 1] * point[1] + turn[1, 2] * point[2] + shift[1]
    z = turn[2, 0] * point[0] + turn[2, 1] * point[1] + turn[2, 2] * point[2] + shift[2]
    u, v = -x / z, -y / z
    square = u * u + v * v
    zoom = lens[0] * (1 + square * (lens[1] + square * lens[2]))
    return zoom * u - pixel[0], zoom * v - pixel[1]


@njit
def jacobians(problem, x, count):
    """So many Jacobians in tangent coordinates, each with the gradient that follows from it."""
    run = start_at(problem, x)
    begin(run, 1.0)
    for _ in range(count):
        run.here.has_egrad = False
        differentiate(run, run.here)
    close(run)


def bundle(function, autodiff):
    pixels, camera_of, point_of, cameras, points = example("bal_files").knot()
    space = euclidean.manifold(3)
    camera = product.manifold((rotations.manifold(3), space, space))
    stacks = product.power(camera, len(cameras[0])), product.power(space, len(points))
    terms = rgeo.Terms(function, [(0, camera_of), (1, point_of)], pixels)
    problem = rgeo.Problem(product.manifold(stacks), residual=terms, autodiff=autodiff)
    return problem, (cameras, points), len(pixels)


class BundleJacobians:
    params = (["small arrays, traced", "unrolled, traced", "unrolled, differences"],)
    param_names = ("term",)

    def setup(self, way):
        function = example("bundle_adjustment").reprojection if "arrays" in way else unrolled
        self.problem, self.x, self.count = bundle(
            function, None if "traced" in way else "differences"
        )
        self.run(1)

    def run(self, count):
        jacobians(self.problem, self.x, count)

    def time_fifty(self, *params):
        self.run(50)


def memory_ratio(rows):
    """The most that a solve holds, over the most that one call of the cost does in NumPy."""
    rng = np.random.default_rng(0)
    t, y = rng.uniform(0, 5, (2, rows, 1))

    def cost(p):
        return np.sum(np.log1p((np.sum(p[0] * np.exp(-t * p[1] ** 2), axis=1) - y[:, 0]) ** 2))

    def solve():
        rgeo.minimize(cost, x0, euclidean.manifold((2, 4)), max_iter=3)

    x0 = rng.uniform(0.5, 1, (2, 4))
    solve()  # so that imports and compilation are not counted
    forget_traces()
    return peak_bytes(solve), peak_bytes(lambda: cost(x0))


class Memory:
    params = ([100_000, 1_000_000],)
    param_names = ("rows",)

    def track_over_the_costs_own(self, rows):
        solve, own = memory_ratio(rows)
        return solve / own
