"""Each row of the tables in docs/pymanopt.md is evaluated, and compared with Pymanopt."""

import contextlib
import dataclasses
import functools
import inspect
import io
import re
import time
from types import SimpleNamespace

import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.line_search import BackTrackingLineSearcher
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from support.processes import ROOT
from support.trees import each, gaussian, leaves, ravel

import rgeo
from rgeo import euclidean, fixed_rank, grassmann, poincare, product, rotations, spd, sphere

PAGE = (ROOT / "docs" / "pymanopt.md").read_text(encoding="utf-8")


def read_tables():
    """The rows of cells under each heading that has a table."""
    tables = {}
    for heading, body in re.findall(r"^#+ (.*?)\n(.*?)(?=^#+ |\Z)", PAGE, re.S | re.M):
        if lines := re.findall(r"^\|(.*)\|$", body, re.M):
            tables[heading] = [[cell.strip() for cell in line.split("|")] for line in lines[2:]]
    return tables


def spans(text):
    return re.findall(r"`([^`]+)`", text)


def evaluate(cell, names):
    return eval(spans(cell)[0], dict(names))


def keywords(cell, **names):
    return eval(f"dict({spans(cell)[0]})", names)


def each_row(heading):
    return pytest.mark.parametrize("row", TABLES[heading], ids=lambda row: spans(row[0])[0])


def close(a, b, tolerance=1e-8):
    same_shapes = list(map(np.shape, leaves(a))) == list(map(np.shape, leaves(b)))
    return same_shapes and np.allclose(ravel(a), ravel(b), rtol=tolerance, atol=tolerance)


TABLES = read_tables()
# No two sizes are equal, and p > n - p, so that a formula with the wrong one fails.
SIZES = {"m": 6, "n": 5, "p": 3, "k": 4, "span": np.random.default_rng(0).normal(size=(7, 3))}
THEIR_NAMES = {"np": np, **SIZES, **vars(pymanopt.manifolds)}
THEIR_NAMES["m1"] = pymanopt.manifolds.Sphere(4)
THEIR_NAMES["m2"] = pymanopt.manifolds.SymmetricPositiveDefinite(3)
OUR_NAMES = {"np": np, **SIZES, **{name: getattr(rgeo, name) for name in rgeo.__all__}}
OUR_NAMES |= {"m1": sphere.manifold(4), "m2": spd.manifold(3)}


@pytest.fixture(autouse=True)
def seeded_pymanopt():
    state = np.random.get_state()
    np.random.seed(0)
    yield
    np.random.set_state(state)


def test_every_table_has_a_test():
    assert list(TABLES) == [
        *("Manifolds", "Methods", "Values that differ", "Typical distance", "Fixed rank"),
        *("Solvers", "Options", "Defaults", "Results"),
    ]


# Manifolds and their methods


def attribute(cell):
    return re.match(r"`\w+\.(\w+)", cell)[1]


METHODS = {attribute(row[0]): row for row in TABLES["Methods"]}
FIXED_RANK_METHODS = {attribute(row[0]): row for row in TABLES["Fixed rank"]}
DIFFERENCES = {
    (kind, method): cells
    for kinds, methods, *cells in [
        *TABLES["Values that differ"],
        *([kinds, "`typical_dist`", *cells] for kinds, *cells in TABLES["Typical distance"]),
    ]
    for kind in spans(kinds)
    for method in spans(methods)
}


def as_tuple(value):
    return tuple(value) if isinstance(value, list | tuple) else value


def dense(factors):
    return factors[0] @ factors[1] @ factors[2].T


class Twins:
    """The two manifolds of a row, each with the same arguments in its own form."""

    def __init__(self, row, rng):
        self.theirs, self.ours = evaluate(row[0], THEIR_NAMES), evaluate(row[1], OUR_NAMES)
        self.kind = type(self.theirs).__name__
        self.has_fixed_rank = self.kind == "FixedRankEmbedded"
        self.point_cell, self.tangent_cell = row[2] or "`x`", row[3] or "`u`"
        x = self.theirs.random_point()
        u, v = (0.3 * self.theirs.random_tangent_vector(x) for _ in range(2))
        points = {"x": x, "y": self.theirs.retraction(x, v)}
        arrays = {name: gaussian(rng, as_tuple(x)) for name in ("z", "egrad", "ehess")}
        self.their_names = THEIR_NAMES | points | arrays | {"u": u, "v": v, "manifold": self.theirs}
        self.our_names = OUR_NAMES | {"manifold": self.ours, "rng": rng}
        self.our_names |= {name: self.point(value) for name, value in (points | arrays).items()}
        self.our_names |= {"u": self.tangent(x, u), "v": self.tangent(x, v)}

    def point(self, x):
        return evaluate(self.point_cell, {"np": np, "x": x})

    def tangent(self, x, u):
        return evaluate(self.tangent_cell, {"x": x, "u": u})

    def is_tangent(self, x, u):
        return close(self.ours.project(x, u), u)

    def their_point(self, point):
        """The inverse of `point`, which only moves entries about."""
        if isinstance(point, tuple):
            return list(point)
        shape = self.their_names["x"].shape
        places = self.point(np.arange(point.size).reshape(shape))
        return point.ravel()[np.argsort(places.ravel())].reshape(shape)

    def names_for(self, method):
        if method != "to_tangent_space":
            return self.their_names, self.our_names
        # On a true tangent, any projection would pass.
        x, u = self.their_names["x"], self.their_names["u"]
        rough = gaussian(self.our_names["rng"], as_tuple(u))
        rough = type(u)(*rough) if self.has_fixed_rank else rough
        return self.their_names | {"u": rough}, self.our_names | {"u": self.tangent(x, rough)}


NUMBERS = {"dim", "typical_dist", "inner_product", "norm", "dist"}
POINTS = {"retraction", "exp", "pair_mean"}
TANGENTS = {"projection", "to_tangent_space", "transport", "log", "zero_vector"}
TANGENTS |= {"euclidean_to_riemannian_gradient", "euclidean_to_riemannian_hessian"}
DRAWS = {"random_point", "random_tangent_vector"}


def compare(twins, method):
    """A method agrees, or else differs just as the page says. Returns whether Pymanopt has it."""
    their_names, our_names = twins.names_for(method)
    try:
        theirs = evaluate(METHODS[method][0], their_names)
    except NotImplementedError:
        return False
    ours = evaluate(METHODS[method][1], our_names)
    base = "y" if method == "transport" else "x"
    if method in TANGENTS:
        converted = twins.tangent(their_names[base], theirs)
    else:
        converted = theirs if method in NUMBERS else twins.point(theirs)
    if method in POINTS and twins.has_fixed_rank:
        converted, ours = dense(converted), dense(ours)

    stated = DIFFERENCES.get((twins.kind, method))
    assert close(converted, ours) == (stated is None), method
    if stated is None:
        return True
    if spans(stated[0]):
        assert close(evaluate(stated[0], their_names), theirs), method
        assert close(evaluate(stated[1], our_names), ours), method
        return True
    point = our_names[base]
    assert stated[1] == "a tangent" and twins.is_tangent(point, ours), method
    if stated[0] == "an array that may not be tangent":
        assert not twins.is_tangent(point, converted), method
    else:
        assert stated[0] == "rgeo's value plus the point times a skew matrix"
        turn = np.linalg.pinv(point) @ (converted - ours)
        assert close(turn, -turn.T) and close(ours + point @ turn, converted), method
    return True


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")  # from ComplexCircle.exp
@each_row("Manifolds")
def test_methods_agree_or_differ_as_stated(row, rng):
    twins = Twins(row, rng)
    methods = METHODS.keys() - DRAWS
    if twins.has_fixed_rank:
        methods -= {*FIXED_RANK_METHODS, "euclidean_to_riemannian_hessian"}
    compared = {method for method in sorted(methods) if compare(twins, method)}
    assert {method for kind, method in DIFFERENCES if kind == twins.kind} <= compared


@each_row("Manifolds")
def test_draws_lie_on_both_manifolds(row, rng):
    twins = Twins(row, rng)
    theirs, ours, x = twins.theirs, twins.ours, twins.our_names["x"]
    their_draw, our_draw = map(
        evaluate, METHODS["random_point"], (twins.their_names, twins.our_names)
    )
    start = twins.point(their_draw)
    assert each(np.shape, start) == each(np.shape, our_draw) == tuple(ours.shape)
    assert close(ours.retract(start, each(np.zeros_like, start)), start)
    if not twins.has_fixed_rank:  # the page's snippet goes back from there
        back = twins.their_point(our_draw)
        assert close(as_tuple(theirs.retraction(back, theirs.zero_vector(back))), as_tuple(back))

    their_cell, our_cell = METHODS["random_tangent_vector"]
    converted = twins.tangent(twins.their_names["x"], evaluate(their_cell, twins.their_names))
    for u in (converted, evaluate(our_cell, twins.our_names)):
        assert twins.is_tangent(x, u) and close(ours.norm(x, u), 1.0)


def test_the_tables_leave_out_no_manifold_or_method():
    kinds = {re.match(r"`(\w+)", row[0])[1] for row in TABLES["Manifolds"]}
    assert kinds == set(pymanopt.manifolds.__all__) >= {kind for kind, _ in DIFFERENCES}
    public = {name for name in dir(pymanopt.manifolds.manifold.Manifold) if name[0] != "_"}
    assert METHODS.keys() == public - {"point_layout", "num_values"}
    assert METHODS.keys() == NUMBERS | POINTS | TANGENTS | DRAWS | {"embedding"}


def test_a_power_replaces_the_option_k():
    checked = 0
    for their_cell, our_cell, *_ in TABLES["Manifolds"]:
        single = evaluate(their_cell, THEIR_NAMES)
        option = inspect.signature(type(single)).parameters.get("k")
        if option and option.default == 1 and "k=k" not in their_cell:
            theirs = evaluate(their_cell.replace(")`", ", k=2)`"), THEIR_NAMES)
            base = evaluate(our_cell, OUR_NAMES)
            ours = product.power(base, 2)
            assert ours.shape == theirs.random_point().shape
            assert ours.dim * single.dim == theirs.dim * base.dim
            checked += 1
    assert checked


def test_recipes_on_nested_products(rng):
    pair = product.manifold((sphere.manifold(4), rotations.manifold(3)))
    manifold = product.manifold((sphere.manifold(3), product.power(pair, 2)))
    x, y = manifold.random_point(rng), manifold.random_point(rng)
    names = OUR_NAMES | {"manifold": manifold, "x": x, "y": y}
    assert close(manifold.exp(x, evaluate(METHODS["zero_vector"][1], names)), x)
    middle = evaluate(METHODS["pair_mean"][1], names)
    assert close(middle[0], pymanopt.manifolds.Sphere(3).pair_mean(x[0], y[0]))
    group = pymanopt.manifolds.SpecialOrthogonalGroup(3, k=2)
    assert close(middle[1][1], group.pair_mean(x[1][1], y[1][1]))


@each_row("Fixed rank")
def test_fixed_rank(row, rng):
    twins = Twins(next(r for r in TABLES["Manifolds"] if "FixedRankEmbedded" in r[0]), rng)
    u, s, vt = twins.their_names["x"]
    matrix = rng.standard_normal((len(u), vt.shape[1]))
    # The derivatives of sum(matrix * (u * s @ vt)).
    factored = {"du": matrix @ vt.T * s, "ds": np.diag(u.T @ matrix @ vt.T)}
    factored["dvt"] = (u * s).T @ matrix
    theirs = evaluate(row[0], twins.their_names | factored | {"dense": matrix})
    ours = evaluate(row[1], twins.our_names | {"dense": matrix, "egrad": matrix})
    if attribute(row[0]) == "embedding":
        (left, right), (up, middle, vp) = ours, twins.our_names["u"]
        assert close(left @ right.T, dense(theirs))
        assert close(left @ right.T, up @ vt + u @ middle @ vt + u @ vp.T)
    else:
        assert close(tuple(theirs), ours)


def test_fixed_rank_has_no_geodesics_and_projects_no_matrix(rng):
    manifold = fixed_rank.manifold(6, 5, 2)
    x = manifold.random_point(rng)
    for method in (manifold.exp, manifold.log, manifold.dist):
        with pytest.raises(TypeError, match="has no"):
            method(x, x)
    with pytest.raises(ValueError):
        manifold.project(x, dense(x))


def test_grassmanns_default_retraction_changes_only_the_basis(rng):
    manifold = grassmann.manifold(5, 2)
    x = manifold.random_point(rng)
    u = manifold.random_tangent(rng, x)
    ours, theirs = manifold.retract(x, u), pymanopt.manifolds.Grassmann(5, 2).retraction(x, u)
    assert close(ours @ ours.T, theirs @ theirs.T) and not close(ours, theirs)


def test_positive_has_an_option_for_the_same_transport(rng):
    option = re.search(r"`Positive` transports as rgeo does with\s(`.*?`)", PAGE)[1]
    x, y, u = rng.uniform(1, 2, (3, 2, 3))
    theirs = pymanopt.manifolds.Positive(2, 3, **keywords(option))
    assert close(theirs.transport(x, y, u), rgeo.positive.manifold((2, 3)).transport(x, y, u))


def test_a_span_may_have_dependent_columns():
    span = SIZES["span"]
    assert rgeo.subsphere.manifold(np.hstack([span, span])).dim == span.shape[1] - 1


def test_a_product_of_pymanopts_leaves_skew_tangents_unembedded():
    group = pymanopt.manifolds.SpecialOrthogonalGroup(3)
    pair = pymanopt.manifolds.Product([group, group])
    echo = pymanopt.function.numpy(pair)(lambda x1, x2, u1, u2: (u1, u2))
    cost = pymanopt.function.numpy(pair)(lambda x1, x2: 0.0)
    x = pair.random_point()
    w = pair.random_tangent_vector(x)
    handed = pymanopt.Problem(pair, cost, euclidean_hessian=echo).euclidean_hessian(x, w)
    assert close(tuple(handed), tuple(w))


def test_rgeo_hands_the_hessian_an_ambient_tangent_inside_a_product_too(rng):
    pair, handed = product.manifold((sphere.manifold(4), rotations.manifold(3))), []

    def ehess(x, u):
        handed.append(x[1].T @ u[1])
        return each(np.zeros_like, u)

    def egrad(x):
        return np.eye(4)[0], np.eye(3)

    rgeo.minimize(lambda x: x[0][0] + np.trace(x[1]), None, pair, egrad=egrad, ehess=ehess, rng=rng)
    assert abs(handed[0]).max() > 1e-3 and all(close(w, -w.T) for w in handed)


def test_a_power_of_one_keeps_the_axis_that_pymanopt_drops(rng):
    assert pymanopt.manifolds.SpecialOrthogonalGroup(3, k=1).random_point().shape == (3, 3)
    assert product.power(rotations.manifold(3), 1).random_point(rng).shape == (1, 3, 3)


def test_products_and_powers_inherit_the_typical_distances():
    theirs = pymanopt.manifolds.Product([THEIR_NAMES["m1"], pymanopt.manifolds.Stiefel(5, 3, k=2)])
    frames = product.power(rgeo.stiefel.manifold(5, 3), 2)
    assert close(theirs.typical_dist, np.hypot(np.pi, np.sqrt(6)))
    assert close(product.manifold((OUR_NAMES["m1"], frames)).typical_distance, np.pi * np.sqrt(7))


def test_the_global_seed_has_no_effect():
    def start(seed, **options):
        np.random.seed(seed)
        return SADDLE.run_ours(x0=None, max_iter=0, **options).x

    assert np.array_equal(start(1, rng=5), start(2, rng=5))
    assert np.random.rand() == np.random.RandomState(2).rand()


# Solvers


def parameters(*functions):
    found = (inspect.signature(function).parameters for function in functions)
    return {name: one.default for listed in found for name, one in listed.items()}


@dataclasses.dataclass
class Task:
    """One problem for both libraries."""

    theirs: object
    ours: object
    start: np.ndarray
    cost: object
    egrad: object
    ehess: object

    def grad(self, x):
        return self.theirs.euclidean_to_riemannian_gradient(x, self.egrad(x))

    def hess(self, x, u):
        return self.theirs.euclidean_to_riemannian_hessian(x, self.egrad(x), self.ehess(x, u), u)

    def run_theirs(self, optimizer=TrustRegions, **options):
        """Hands each option to whichever of Problem, the optimizer and its run takes it."""
        options = {"verbosity": 0, "initial_point": self.start} | options
        for order, function in (("gradient", self.egrad), ("hessian", self.ehess)):
            if f"riemannian_{order}" not in options:
                options.setdefault(f"euclidean_{order}", function)
        for_problem, for_run = (
            {name: options.pop(name) for name in parameters(taker) if name in options}
            for taker in (pymanopt.Problem, TrustRegions.run)
        )
        decorate = pymanopt.function.numpy(self.theirs)
        functions = {name: decorate(f) for name, f in for_problem.items()}
        problem = pymanopt.Problem(self.theirs, decorate(self.cost), **functions)
        return optimizer(**options).run(problem, **for_run)

    def run_ours(self, **options):
        for name in ("grad", "hess"):
            if name not in options:
                options.setdefault(f"e{name}", getattr(self, f"e{name}"))
        options = {"x0": self.start, "gtol": 1e-6} | options
        return rgeo.minimize(self.cost, manifold=self.ours, **options)


WEIGHTS, CENTRE = np.arange(1.0, 7.0), np.linspace(-0.2, 0.3, 6)
BOWL = (
    lambda x: WEIGHTS @ np.cosh(x - CENTRE),
    lambda x: WEIGHTS * np.sinh(x - CENTRE),
    lambda x, u: WEIGHTS * np.cosh(x - CENTRE) * u,
)
FLAT = Task(
    pymanopt.manifolds.Euclidean(6), euclidean.manifold(6), np.linspace(0.9, -0.4, 6), *BOWL
)
FAR = dataclasses.replace(FLAT, start=np.full(6, 9.0))
# Its metric tells the Euclidean derivatives from the Riemannian, and its typical distances differ.
BALL = Task(pymanopt.manifolds.PoincareBall(6), poincare.manifold(6), np.full(6, 0.15), *BOWL)
SADDLE = Task(
    pymanopt.manifolds.Sphere(6),
    sphere.manifold(6),
    np.eye(6)[3],
    lambda x: WEIGHTS @ x**2,
    lambda x: 2 * WEIGHTS * x,
    lambda x, u: 2 * WEIGHTS * u,
)
# With these, one iteration of trust regions is the same in both libraries.
THEIR_STEP = {"max_iterations": 1, "Delta_bar": 9.0, "Delta0": 9.0, "maxinner": 3, "kappa": 1e-9}
OUR_STEP = {"max_iter": 1, "max_radius": 9.0, "radius": 9.0, "max_inner": 3, "kappa": 1e-9}

# Searches this accurate keep beta positive and the gradients orthogonal, so neither one restarts.
THREE_SEARCHES = {"max_iter": 3, "c2": 0.01, "history": True}


class Replay:
    """A line search for Pymanopt that takes steps of given lengths."""

    def __init__(self, lengths):
        self.lengths = list(lengths)

    def search(self, objective, manifold, x, direction, *_):
        length = self.lengths.pop(0)
        return length, manifold.retraction(x, length / manifold.norm(x, direction) * direction)


def replayed(optimizer, ours, **options):
    """Pymanopt's run with the step lengths of ours, so that only the directions can differ."""
    steps = ours.nit + (optimizer.func is ConjugateGradient)
    search = Replay(ours.history["step"][1:])
    return FLAT.run_theirs(optimizer, line_searcher=search, max_iterations=steps, **options)


@each_row("Solvers")
def test_solvers_take_the_same_directions(row):
    name, arguments = re.fullmatch(r"`(\w+)\((.*)\)`", row[0]).groups()
    optimizer = functools.partial(getattr(pymanopt.optimizers, name), **keywords(f"`{arguments} `"))
    if name in ("NelderMead", "ParticleSwarm"):  # these have only their answers in common
        theirs = SADDLE.run_theirs(optimizer, initial_point=None, max_cost_evaluations=3000)
        ours = SADDLE.run_ours(**keywords(row[1]), gtol=None, rng=0)
        assert ours.success and close(ours.fun, 1.0) and ours.fun <= theirs.cost + 1e-12
        return
    if optimizer.func is TrustRegions:
        ours = FLAT.run_ours(**keywords(row[1]), **OUR_STEP)
        theirs = FLAT.run_theirs(optimizer, **THEIR_STEP)
    else:
        ours = FLAT.run_ours(**keywords(row[1]), **THREE_SEARCHES)
        theirs = replayed(optimizer, ours)
    assert close(theirs.point, ours.x, 1e-12)


def test_every_optimizer_has_a_counterpart():
    listed = {re.match(r"`(\w+)", row[0])[1] for row in TABLES["Solvers"]}
    assert listed == set(pymanopt.optimizers.__all__)


def sets_the_step(task, **values):
    """The check that an option changes a step of trust regions, and to the same in both."""

    def check(row):
        theirs = task.run_theirs(**THEIR_STEP | keywords(row[0], **values))
        ours = task.run_ours(**OUR_STEP | keywords(row[1], **values))
        assert close(theirs.point, ours.x) and not close(ours.x, task.start)
        assert not close(ours.x, task.run_ours(**OUR_STEP).x)

    return check


def check_riemannian_gradient(row):
    theirs = BALL.run_theirs(
        **THEIR_STEP, **keywords(row[0], f=BALL.grad), riemannian_hessian=BALL.hess
    )
    ours = BALL.run_ours(**OUR_STEP, **keywords(row[1], f=BALL.grad), hess=BALL.hess)
    assert close(theirs.point, ours.x) and not close(ours.x, BALL.start)


def check_preconditioner(row):
    def uneven(x, u):
        return u / np.sqrt(WEIGHTS)

    sets_the_step(FLAT, f=uneven)(row)
    step = FLAT.run_ours(method="descent", max_iter=1, **keywords(row[1], f=uneven)).x - FLAT.start
    ratios = step / uneven(FLAT.start, FLAT.egrad(FLAT.start))
    assert np.allclose(ratios, ratios[0])


def check_start(row):
    sets_the_step(FLAT, x=np.zeros(6))(row)
    assert SADDLE.run_ours(**keywords(row[1], x=None), rng=0).fun == pytest.approx(1)
    with pytest.raises(ValueError, match="not on the manifold"):
        SADDLE.run_ours(**keywords(row[1], x=np.ones(6)))


def check_longest_step(row):
    theirs = FLAT.run_theirs(Delta0=0.01, max_iterations=4, **keywords(row[0], r=0.03))
    ours = FLAT.run_ours(**{"radius": 0.01} | keywords(row[1], r=0.03), max_iter=4, history=True)
    assert close(theirs.point, ours.x) and close(ours.history["step"][1:], [0.01, 0.02, 0.03, 0.03])


def check_theta(row):
    """At 0 the convergence is only linear."""
    theirs = [FLAT.run_theirs(kappa=0.5, **keywords(row[0], t=t)).iterations for t in (0.0, 1.0)]
    ours = [FLAT.run_ours(kappa=0.5, **keywords(row[1], t=t)).nit for t in (0.0, 1.0)]
    assert theirs[0] > theirs[1] and ours[0] > ours[1]


def check_randomness(row):
    with np.errstate(all="ignore"):  # Pymanopt divides by the zero gradient
        assert SADDLE.run_theirs(**keywords(row[0])).cost == pytest.approx(1)
    assert SADDLE.run_ours(**keywords(row[1]), rng=0).fun == pytest.approx(1)
    assert SADDLE.run_ours().fun == 4


def check_backtracking(row):
    """Backtracking accepts a first step that is too short, and the default lengthens it."""
    search = keywords(row[0], BackTrackingLineSearcher=BackTrackingLineSearcher)
    assert close(FAR.run_theirs(SteepestDescent, max_iterations=1, **search).step_size, 1.0)
    ours = FAR.run_ours(method="cg", max_iter=1, **keywords(row[1]))
    assert ours.nfev == 2 < FAR.run_ours(method="cg", max_iter=1).nfev


def check_tolerance(row):
    theirs = FLAT.run_theirs(ConjugateGradient, log_verbosity=1, **keywords(row[0], t=0.01))
    ours = FLAT.run_ours(method="cg", history=True, **keywords(row[1], t=0.01))
    for norms in (theirs.log["iterations"]["gradient_norm"], ours.history["grad_norm"]):
        assert norms[-1] <= 0.01 < min(norms[:-1])


def check_iteration_limit(row):
    assert FLAT.run_theirs(**keywords(row[0], n=2)).iterations == 2
    assert FLAT.run_ours(**keywords(row[1], n=2)).nit == 2
    assert close(FLAT.run_theirs(ConjugateGradient, **keywords(row[0], n=1)).point, FLAT.start)


def check_time_limit(row):
    assert "max time" in FLAT.run_theirs(**keywords(row[0], t=1e-9)).stopping_criterion
    assert FLAT.run_ours(**keywords(row[1], t=1e-9)).status == rgeo.Status.MAX_TIME


def check_evaluation_limit(row):
    for optimizer in (TrustRegions, ConjugateGradient, SteepestDescent):
        assert close(FLAT.run_theirs(optimizer, **keywords(row[0], n=3)).point, CENTRE, 1e-4)
    ours = FLAT.run_ours(**keywords(row[1], n=3))
    assert ours.status == rgeo.Status.CALLBACK and ours.nfev == 3


def check_printing(row):
    runs = [(FLAT.run_theirs, "max_iterations"), (FLAT.run_ours, "max_iter")]
    for cell, (run, limit) in zip(row, runs):
        counts = []
        for iterations in (1, 3):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                run(**keywords(cell), **{limit: iterations})
            counts.append(printed.getvalue().count("\n"))
        assert counts[1] == counts[0] + 2


def check_log(row):
    theirs = FLAT.run_theirs(ConjugateGradient, **keywords(row[0]))
    ours = FLAT.run_ours(**keywords(row[1]))
    assert close(theirs.log["iterations"]["cost"][0], ours.history["fun"][0])
    assert not FLAT.run_theirs(**keywords(row[0])).log["iterations"]
    assert len(FLAT.run_ours().history) == 0


OPTION_CHECKS = {
    # A factor shows that the function given is the one used.
    "euclidean_gradient": sets_the_step(BALL, f=lambda x: 0.9 * BALL.egrad(x)),
    "euclidean_hessian": sets_the_step(BALL, f=lambda x, u: 2 * BALL.ehess(x, u)),
    "riemannian_gradient": check_riemannian_gradient,
    "riemannian_hessian": sets_the_step(BALL, f=lambda x, u: 2 * BALL.hess(x, u)),
    "preconditioner": check_preconditioner,
    "initial_point": check_start,
    "Delta0": sets_the_step(BALL, r=0.05),
    "Delta_bar": check_longest_step,
    "maxinner": sets_the_step(BALL, n=2),
    "kappa": sets_the_step(FLAT, t=0.15),
    "theta": check_theta,
    "use_rand": check_randomness,
    "line_searcher": check_backtracking,
    "min_gradient_norm": check_tolerance,
    "max_iterations": check_iteration_limit,
    "max_time": check_time_limit,
    "max_cost_evaluations": check_evaluation_limit,
    "verbosity": check_printing,
    "log_verbosity": check_log,
}


def keyword(cell):
    return re.match(r"`(\w+)=", cell)[1]


@each_row("Options")
def test_options(row):
    OPTION_CHECKS[keyword(row[0])](row)


THEIR_SOLVERS = {"rtr": TrustRegions, "cg": ConjugateGradient, "descent": SteepestDescent}


def their_options(method):
    optimizer = THEIR_SOLVERS[method]
    return parameters(pymanopt.Problem, Optimizer, optimizer, optimizer.run)


def our_options(method):
    return parameters(rgeo.minimize, getattr(rgeo, method).solve)


def test_every_option_is_translated_or_said_to_be_missing():
    missing = set(spans(re.search(r"^rgeo has no `miniter.*?\. ", PAGE, re.S | re.M)[0]))
    translated = {keyword(row[0]) for row in TABLES["Options"]} | {"beta_rule"}
    theirs = {name for method in THEIR_SOLVERS for name in their_options(method)}
    positional = {"self", "args", "kwargs", "manifold", "cost", "problem"}
    assert theirs - positional == translated | missing
    assert not any(missing & our_options(method).keys() for method in THEIR_SOLVERS)


CURVATURES = np.logspace(0, 12, 40)
STIFF = Task(
    pymanopt.manifolds.Euclidean(40),
    euclidean.manifold(40),
    0.1 / CURVATURES,
    lambda x: CURVATURES @ x**2 / 2,
    lambda x: CURVATURES * x,
    lambda x, u: CURVATURES * u,
)
BINDING_RUNS = {
    "Delta0": (BALL, {"steps": 1}),
    "Delta_bar": (FAR, {"steps": 6}),
    "maxinner": (STIFF, {"steps": 1, "kappa": 0.0}),
}


@each_row("Defaults")
def test_defaults(row):
    libraries = [
        SimpleNamespace(
            options=their_options,
            manifold=lambda task: task.theirs,
            run=lambda task, steps, **given: task.run_theirs(max_iterations=steps, **given).point,
        ),
        SimpleNamespace(
            options=our_options,
            manifold=lambda task: task.ours,
            run=lambda task, steps, **given: task.run_ours(max_iter=steps, **given).x,
        ),
    ]
    for cell, library in zip(row, libraries):
        if "manifold" not in cell:
            ((name, value),) = keywords(cell).items()
            for method in THEIR_SOLVERS if row[2] == "any" else [evaluate(row[2], {})]:
                assert library.options(method)[name] == value
            continue
        # The signature has None, so the value shows only in a run where it is the limit.
        task, settings = BINDING_RUNS[keyword(row[0])]
        ((name, value),) = keywords(cell, manifold=library.manifold(task)).items()
        run = functools.partial(library.run, task, **settings)
        assert row[2] == '`"rtr"`' and np.array_equal(run(), run(**{name: value}))
        assert not np.array_equal(run(), run(**{name: type(value)(0.9 * value)}))


def test_line_searches_first_try_the_stated_length():
    tried = []
    task = dataclasses.replace(BALL, cost=lambda x: tried.append(x.copy()) or BALL.cost(x))
    for run, length in [
        (lambda: task.run_theirs(SteepestDescent, max_iterations=1), 1.0),
        (lambda: task.run_ours(method="descent", max_iter=1), task.ours.typical_distance / 8),
    ]:
        tried.clear()
        run()
        assert close(task.theirs.dist(task.start, tried[1]), length)


@each_row("Results")
def test_results(row):
    calls = []
    task = dataclasses.replace(FLAT, cost=lambda x: calls.append(1) or FLAT.cost(x))
    began = time.perf_counter()
    our_run = task.run_ours(method="cg", beta="hestenes-stiefel", **THREE_SEARCHES)
    elapsed = time.perf_counter() - began
    their_run = replayed(functools.partial(ConjugateGradient), our_run, log_verbosity=1)
    theirs, ours = evaluate(row[0], {"result": their_run}), evaluate(row[1], {"result": our_run})
    match attribute(row[0]):
        case "iterations":
            assert theirs == ours + 1
        case "cost_evaluations":
            assert ours == len(calls) and theirs == their_run.iterations
            assert evaluate(row[0], {"result": FLAT.run_theirs()}) is None
        case "stopping_criterion":
            assert "iteration" in theirs and "iteration" in ours
        case "time":
            assert theirs >= 0 and our_run.history["time"].max() == ours <= elapsed
        case _:
            assert close(theirs, ours)


def test_results_that_depend_on_pymanopts_solver():
    assert FLAT.run_theirs().step_size is None
    one_step = FLAT.run_theirs(SteepestDescent, max_iterations=1)
    assert close(one_step.gradient_norm, np.linalg.norm(FLAT.egrad(FLAT.start)))


def test_the_table_leaves_out_no_result():
    fields = {field.name for field in dataclasses.fields(OptimizerResult)}
    assert {attribute(row[0]) for row in TABLES["Results"]} == fields
