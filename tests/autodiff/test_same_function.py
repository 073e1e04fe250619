"""What is minimised is the user's function as it is now, or else differences serve and say why."""

import dataclasses
import functools
import math
import pickle
import re
import types

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats

import rgeo
from rgeo import Each, euclidean, rtr, spd
from rgeo._bundle.result import note_of
from rgeo._tracing.recorder import MOST_STEPS

LINE, Y = euclidean.manifold(1), np.array([1.0, 2.0, 9.0])


def minimiser(cost, *args, is_exact=True, x0=0.0):
    result = rgeo.minimize(cost, [x0], LINE, args=args)
    assert result.success and bool(note_of(result)) != is_exact, result.message
    assert result.fun == pytest.approx(cost(result.x.copy(), *args), rel=1e-12, abs=1e-20)
    return result.x[0]


class Base:
    def misfit(self, x):
        out = np.zeros(1)
        out[0] = float(x[0]) - self.level
        return out[0]


class Model(Base):
    def __init__(self, box):
        self.box = box

    @property
    def level(self):
        return self.box[0]

    def __call__(self, x):
        return super().misfit(x) ** 2


def sources():
    """Pairs of a cost whose minimiser is some number, and what sets that number."""
    scope, array, items, table = {"level": 0.0}, np.zeros(1), [0.0], {"k": (np.zeros(1),)}
    space, level, wide = types.SimpleNamespace(level=0.0), 0.0, np.zeros((1, 3), np.float32)
    module, model = types.ModuleType("settings"), Model([0.0])

    def set_level(value):
        nonlocal level
        level = value

    def setter(box, key):
        return lambda value: box.__setitem__(key, value)

    def helper(x, default=array):
        return x[0] - np.median(np.unique(default))

    yield eval("lambda x: (x[0] - level) ** 2", scope), setter(scope, "level")
    yield lambda x: (x[0] - level) ** 2, set_level
    yield lambda x: (x[0] - array[0]) ** 2, setter(array, 0)
    yield lambda x: helper(x) ** 2, setter(array, 0)
    yield lambda x: (x[0] - items[0]) ** 2, setter(items, 0)
    yield (
        lambda x: (x[0] - table["k"][0][0]) ** 2,
        lambda value: table.update(k=(np.full(1, value),)),
    )
    yield lambda x: (x[0] - space.level) ** 2, functools.partial(setattr, space, "level")
    yield lambda x: (x[0] - module.level) ** 2, functools.partial(setattr, module, "level")
    yield model, setter(model.box, 0)
    yield model.__call__, lambda value: setattr(model, "box", [value])
    yield functools.partial(lambda x, to: (x[0] - to[0, 1]) ** 2, to=wide), setter(wide, (0, 1))


@pytest.mark.parametrize("place", range(len(list(sources()))))
def test_a_change_to_anything_that_the_cost_reads_is_seen(place):
    """The constant hides the change from any comparison of values."""
    own, change = list(sources())[place]
    change(0.0)
    cost = lambda x: own(x) + 1e9  # noqa: E731
    problem = rgeo.Problem(LINE, cost)
    for value in 1.0, 1.0 + 2.0**-20, 1.0:
        change(value)
        for result in (
            rtr.solve(problem, np.zeros(1), 1e-12),
            rgeo.minimize(cost, [0], LINE, gtol=1e-12),
        ):
            assert not note_of(result) and result.x[0] == pytest.approx(value, abs=1e-11)


def test_two_arguments_may_be_one_array_and_then_two():
    def cost(x, a, b):
        return (x[0] - a[0]) ** 2 + (x[0] - b[0]) ** 2

    assert minimiser(cost, Y, Y) == pytest.approx(1) and minimiser(cost, Y, 3 * Y) == pytest.approx(
        2
    )


def optional_weights(x, weights):
    return np.sum(weights * (x[0] - Y) ** 2 if isinstance(weights, np.ndarray) else (x[0] - Y) ** 2)


def optional_ridge(x, ridge):
    return np.sum((x[0] - Y) ** 2) + (ridge * x[0] ** 2 if type(ridge) is float else 0)


def guarded(x):
    try:
        return float(np.sum((np.asarray(x, dtype=float) - Y) ** 2))
    except Exception:
        return 1e10


def imports_inside(x):
    from math import cosh

    import numpy

    r = numpy.empty(3)
    for i, y in enumerate(Y):
        r[i] = cosh(x[0] - y) * (y == 2)
    return max(r)


def works_in_its_arguments(x, room):
    room[:] = x[0] - Y
    x *= 0
    return room @ room


def test_ordinary_python():
    assert minimiser(optional_weights, np.array([1.0, 1, 0])) == pytest.approx(1.5)
    assert minimiser(optional_weights, None) == pytest.approx(4)
    assert minimiser(optional_ridge, 3.0) == pytest.approx(2)
    assert minimiser(guarded) == pytest.approx(4) and minimiser(imports_inside) == pytest.approx(2)
    assert minimiser(works_in_its_arguments, np.zeros(3)) == pytest.approx(4)


@dataclasses.dataclass(frozen=True)
class Turn:
    matrix: np.ndarray

    @classmethod
    def by(cls, angle):
        c, s = math.cos(angle), math.sin(angle)
        return cls(np.array([[c, -s], [s, c]]))

    def __matmul__(self, other):
        return Turn(self.matrix @ other.matrix) if isinstance(other, Turn) else self.matrix @ other


def test_classes_that_the_cost_makes_instances_of():
    cost = lambda x: -((Turn.by(x[0]) @ Turn.by(0.2)) @ np.array([1, 0]))[1]  # noqa: E731
    assert minimiser(cost) == pytest.approx(np.pi / 2 - 0.2)


@pytest.mark.parametrize("count", [None, 2])
def test_the_methods_of_a_manifold(count, rng):
    manifold = spd.manifold(3) if count is None else rgeo.product.power(spd.manifold(3), count)
    a, b = manifold.random_point(rng), manifold.random_point(rng)
    result = rgeo.minimize(
        lambda x: manifold.dist(x, a) ** 2 + manifold.dist(b, x) ** 2, a, manifold
    )
    assert result.success and not note_of(result)
    np.testing.assert_allclose(result.x, manifold.exp(a, manifold.log(a, b) / 2), atol=1e-9)


def test_a_branch_is_traced_again_wherever_it_changes():
    def cost(x):
        total = 0.0
        for y in np.linspace(0, 10, 21):
            total += (x[0] - y) ** 2 * (3 if x[0] > y else 1)
        while x[0] > 20:
            x, total = x / 2, total + 1
        return total

    ys = np.linspace(0, 10, 21)
    for x0 in -5.0, 4.0, 100.0:
        x = minimiser(cost, x0=x0)
        assert np.sum((x - ys) * np.where(x > ys, 3, 1)) == pytest.approx(0, abs=1e-9)


def test_a_mask_on_x_may_change_at_every_point(rng):
    a, b = rng.standard_normal((300, 5)), rng.standard_normal(300)
    by_mask, by_clip = (
        rgeo.minimize(lambda x: np.sum(part(a @ x - b) ** 2), np.ones(5), euclidean.manifold(5))  # noqa: B023
        for part in (lambda r: r[r > 0], lambda r: np.maximum(r, 0))
    )
    assert by_mask.success and not note_of(by_mask) and np.allclose(by_mask.x, by_clip.x)


def test_the_order_of_sums_is_kept():
    start, delay = 1.7e9, 3.3e-7
    t = start + np.arange(40) / 8
    seen = np.sin((t - start) - delay)
    result = rgeo.least_squares(
        lambda x, t, s: np.sin((t - s) - x[0]) - seen, [0.01], args=(t, start)
    )
    assert not note_of(result) and result.x[0] == pytest.approx(delay, rel=1e-8)


def test_integers_that_no_float_holds():
    t = 1_700_000_000_000_000_000 + np.array([0, 1, 5])
    assert minimiser(lambda x, t: np.sum((x[0] - (t - t[0])) ** 2), t) == pytest.approx(2)


def test_no_stand_in_reaches_the_users_own_lists_and_objects():
    seen, state = [], types.SimpleNamespace()

    def cost(x):
        seen.append(x)
        state.last = x
        return (x[0] - 1) ** 2

    assert minimiser(cost) == pytest.approx(1)
    assert {type(x) for x in [*seen, state.last]} == {np.ndarray}


@functools.lru_cache
def remembered(value):
    return (value - 2.0) ** 2


def hidden_failure(x):
    try:
        return scipy.integrate.quad(lambda t: (x[0] - 2) ** 2, 0, 1)[0]
    except:  # noqa: E722
        return 0.0


def after_a_branch(x):
    square = (x[0] - 2) ** 2
    return square if x[0] < 1 else np.unique([square])[0]


@pytest.mark.parametrize(
    ("cost", "offset", "cause"),
    [
        (lambda x: -scipy.stats.logistic.logpdf(x[0], 2), 0, "scipy.stats.logistic.logpdf is"),
        (lambda x: -scipy.stats.logistic(2).logpdf(x[0]), 0, "scipy.stats.logistic.*logpdf is"),
        (lambda x: (scipy.stats.norm(x[0]).ppf(0.5) - 2) ** 2, 0, "plain number"),
        (lambda x: (np.poly1d(x)(1.0) - 2) ** 2, 0, "numpy.*poly1d is"),
        (lambda x: np.spacing(x[0]) + (x[0] - 2) ** 2, 0, "numpy.spacing"),
        (lambda x: remembered(x[0]), 0, "plain number"),
        (hidden_failure, 2, "quad"),
        (after_a_branch, 2, "numpy.unique"),
    ],
)
def test_a_refusal_names_the_line_and_the_function(cost, offset, cause):
    place = rf"line {cost.__code__.co_firstlineno + offset} of .*test_same_function.py, .*{cause}"
    result = rgeo.minimize(cost, [0.0], LINE)
    assert result.success and result.x[0] == pytest.approx(2)
    for copy in result, pickle.loads(pickle.dumps(result)):
        assert type(copy) is rgeo.Result and re.search(place, copy.message)
    assert not note_of(rgeo.minimize(lambda x: x @ x, [1.0], LINE))
    with pytest.raises(ValueError, match=f"1001 numbers.*{place}"):
        rgeo.minimize(lambda x: cost(x[:1]), np.zeros(1001), euclidean.manifold(1001))


def test_other_results_carry_the_refusal_too():
    def rounded(x, level):
        return np.unique(x - level)

    cost = lambda x, level: rounded(x, level)[0] ** 2  # noqa: E731
    limit = {"type": "ineq", "fun": rounded, "args": (3.0,)}
    for result, right in [
        (rgeo.least_squares(rounded, [0.0], args=(2.0,)), [2]),
        (rgeo.minimize_many(cost, [0.0], LINE, args=Each([1.0, 2.0])), [[1], [2]]),
        (rgeo.minimize(lambda x: x @ x, [5.0], LINE, constraints=limit), [3]),
    ]:
        assert "numpy.unique" in result.message and np.allclose(result.x, right)


def test_a_cost_that_tells_a_stand_in_from_an_array_is_caught():
    def is_plain(x):
        return x.__class__.__name__ == "ndarray"

    def at_the_start(x):
        return (x[0] - (2 if is_plain(x) else 3)) ** 2

    def at_the_answer(x):
        return (x[0] - 3) ** 2 + 2 * is_plain(x) * np.maximum(x[0] - 1, 0)

    def in_the_slope(x):
        return x[0] ** 2 - 4 * is_plain(x) * x[0]

    for cost in at_the_start, at_the_answer, in_the_slope:
        assert minimiser(cost, is_exact=False) == pytest.approx(2)


def test_a_caught_error_of_numpys_hides_no_branch():
    def cost(x):
        try:
            return x[0] - np.log(np.linalg.cholesky(x[None]))[0, 0] * 4
        except np.linalg.LinAlgError:
            return 1e3 - x[0]

    result = rgeo.minimize(cost, [-0.01], LINE)
    assert result.success and result.x[0] == pytest.approx(2)


def test_the_users_own_errors_arrive():
    def cost(x):
        if x[0] > 1:
            raise KeyError("mine")
        return -x[0]

    for x0 in 0.0, 2.0:
        with pytest.raises(KeyError, match="mine"):
            rgeo.minimize(cost, [x0], LINE)
    with pytest.raises(ValueError, match=r"real scalar, but has shape \(3,\)"):
        rgeo.minimize(lambda x: x * Y, [0.0], LINE)


def test_a_tape_that_grows_too_long_is_refused():
    def cost(x):
        for _ in range(MOST_STEPS):
            x = x + 1e-9
        return x[0] ** 2

    assert f"over {MOST_STEPS} steps" in rgeo.minimize(cost, [1.0], LINE, max_iter=0).message


BACKENDS = {None: "numpy", "jax": "jax.numpy", "autograd": "autograd.numpy", "torch": "torch"}


@pytest.fixture(params=BACKENDS)
def solve(request):
    """Of a cost that takes its library last."""
    xp = pytest.importorskip(BACKENDS[request.param])

    def solve(cost, x0, manifold, *args):
        given = {"args": args, "autodiff": request.param}
        with np.errstate(all="ignore"):
            result = rgeo.minimize(lambda *own: cost(*own, xp), x0, manifold, **given)
        assert result.success, result.message
        return result

    return solve


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
class TestAwkwardPoints:
    @pytest.mark.parametrize("n", [3, 2000])
    def test_a_squared_norm_from_zero(self, solve, n):
        def cost(x, y, xp):
            return xp.linalg.norm(x - y) ** 2 + xp.linalg.norm(x) ** 2

        y = np.linspace(1, 2, n)
        np.testing.assert_allclose(solve(cost, 0 * y, euclidean.manifold(n), y).x, y / 2, 1e-9)

    @pytest.mark.parametrize("diagonal", [0, 1])
    @pytest.mark.parametrize("n", [3, 33])
    def test_equal_eigenvalues(self, solve, diagonal, n, rng):
        def cost(x, b, xp):
            values, vectors = xp.linalg.eigh(x)
            return (((vectors * xp.log(values)) @ vectors.T - b) ** 2).sum()

        g = rng.standard_normal((n, n)) / n
        b = g + g.T - (1 - diagonal) * np.diag(2 * np.diag(g))
        found = solve(cost, np.eye(n), spd.manifold(n), b).x
        np.testing.assert_allclose(found, scipy.linalg.expm(b), atol=1e-7)

    def test_ties_of_the_least_entry(self, solve):
        def cost(x, targets, far, xp):
            return ((x - targets) ** 2).sum() - 0.1 * xp.min((x[:, None] - x) ** 2 + far)

        targets = np.array([0.0, 1, 5])
        found = solve(cost, targets + 0.3, euclidean.manifold(3), targets, 1e3 * np.eye(3)).x
        np.testing.assert_allclose(found, [-0.125, 1.125, 5])

    def test_nan_that_is_masked_out(self, solve):
        def cost(x, y, xp):
            return xp.where(xp.isnan(y), 0.0, (x[0] - y) ** 2).sum()

        assert solve(cost, [0.0], LINE, np.array([1, np.nan, 3])).x == pytest.approx([2])


def test_a_branch_for_small_values_hides_no_slope():
    def turn(angle):
        if abs(angle) < 1e-12:
            return np.array([1.0, 0.0])
        return np.array([math.cos(angle), math.sin(angle)])

    assert minimiser(lambda x: -turn(x[0]) @ [0.6, 0.8]) == pytest.approx(math.atan2(0.8, 0.6))
    result = rgeo.least_squares(lambda x: turn(x[0]) - [0.6, 0.8], [0.0])
    assert result.success and result.x[0] == pytest.approx(math.atan2(0.8, 0.6))
    terms = rgeo.Terms(
        lambda x, seen: turn(x[0]) - seen, [np.arange(2)], np.array([[0.6, 0.8]] * 2)
    )
    result = rgeo.least_squares(terms, np.zeros((2, 1)))
    assert result.success and result.x == pytest.approx(math.atan2(0.8, 0.6))


@pytest.mark.parametrize("name", ["jax", "autograd"])
def test_a_bridged_problem_follows_what_its_cost_reads(name):
    pytest.importorskip(name)
    target = np.array([1.0, 2.0])
    problem = rgeo.Problem(
        euclidean.manifold(2), lambda x: ((x - target) ** 2).sum(), autodiff=name
    )
    for target[0] in 1.0, 5.0:
        result = rtr.solve(problem, np.zeros(2))
        assert result.x == pytest.approx(target) and not note_of(result)
