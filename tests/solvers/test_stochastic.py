import numpy as np
import pytest
import scipy.sparse
from numba import njit
from support.problems import unit

import rgeo
from benchmarks import tree_embedding
from rgeo import Status, euclidean, fixed_rank, poincare, product, spd, sphere, stochastic, unit_spd
from solvers.conduct import D, conduct
from solvers.memory import allocations

each_method = pytest.mark.parametrize("method", ["adam", "sgd"])
WHOLE = {"batch_egrad": lambda x, indices: 2 * D * x, "samples": 8, "batch_size": 2}
SAMPLES = np.random.default_rng(0).standard_normal((500, 5)) * [3, 2, 1, 1, 1]

TestConduct = conduct({"method": "adam"} | WHOLE, {"method": "sgd"} | WHOLE)


def leading_direction(data=SAMPLES, **options):
    def batch_egrad(x, indices):
        return -2 * (data[indices] @ x) @ data[indices] / len(indices)

    options = {"batch_egrad": batch_egrad, "samples": len(data), "rng": 0} | options
    return rgeo.minimize(None, unit(np.ones(5)), sphere.manifold(5), **options)


@each_method
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_defaults_find_a_principal_component_and_claim_nothing(method, scale):
    result, covariance = (
        leading_direction(scale * SAMPLES, method=method),
        SAMPLES.T @ SAMPLES / 500,
    )
    assert abs(result.x @ np.linalg.eigh(covariance)[1][:, -1]) > 1 - 1e-4
    assert (result.status, result.success, result.nit) == (Status.MAX_ITER, False, 100)
    gradient = sphere.project(result.x, 2 * covariance @ result.x)
    assert result.grad_norm / scale**2 == pytest.approx(np.linalg.norm(gradient))
    assert np.isnan(result.fun)


@each_method
def test_success_is_a_bound_on_the_whole_gradient(method):
    for gtol in 1e-12, 0.1:
        result = leading_direction(method=method, gtol=gtol)
        gradient = sphere.project(result.x, 2 * (SAMPLES @ result.x) @ SAMPLES / 500)
        assert result.success == (np.linalg.norm(gradient) <= gtol) == (gtol == 0.1)


def test_each_epoch_is_a_new_order_of_all_terms_and_seeds_repeat():
    def batches(rng):
        seen = []
        options = {"samples": 10, "batch_size": 4, "max_iter": 2, "rng": rng}
        leading_direction(batch_egrad=lambda x, i: (seen.append(i.tolist()), x)[1], **options)
        return seen[:6]

    seen = batches(1)
    first, second = np.concatenate(seen).reshape(2, 10).tolist()
    assert [len(batch) for batch in seen] == [4, 4, 2] * 2 and first != second
    assert sorted(first) == sorted(second) == list(range(10))
    assert seen == batches(1) == batches(np.random.default_rng(1)) != batches(2)


def test_gtol_ends_the_run_at_the_first_epoch_within_it():
    norms = leading_direction(history=True).history["grad_norm"]
    result = leading_direction(gtol=0.5)
    assert result.success and result.nit == np.argmax(norms <= 0.5) > 0


def down_a_slope(manifold, slope, **options):
    """The steps of ten epochs of one batch each, under a constant gradient."""
    seen = [np.zeros_like(slope)]
    options |= {"batch_egrad": lambda x, i: slope, "samples": 1, "learning_rate": 0.1}
    rgeo.minimize(
        None, seen[0], manifold, max_iter=10, callback=lambda s: seen.append(s.x), **options
    )
    return -np.diff(seen, axis=0)


def test_the_default_is_adam_on_a_cosine_with_one_moment_for_each_item():
    slope, flat = np.array([[3e5, 4e5], [0, 1e-3]]), euclidean.manifold((2, 2))
    rates = 0.05 * (1 + np.cos(np.pi * np.arange(10) / 10))[:, None, None]
    np.testing.assert_allclose(down_a_slope(flat, slope), rates * slope / np.linalg.norm(slope))
    steps = down_a_slope(product.power(euclidean.manifold(2), 2), slope, schedule="constant")
    np.testing.assert_allclose(steps, [[[0.06, 0.08], [0, 0.1]]] * 10)


def test_sgd_adds_a_part_of_its_last_step():
    options = {"method": "sgd", "momentum": 0.5, "schedule": "constant"}
    steps = down_a_slope(euclidean.manifold(1), np.array([3.0]), **options)
    np.testing.assert_allclose(steps[:, 0], 0.3 * np.cumsum(0.5 ** np.arange(10)))


@each_method
@pytest.mark.parametrize("start", [0.1, 10])
def test_default_rates_suit_a_start_ten_times_off(method, start):
    def batch_egrad(x, indices):
        x -= 1 + SAMPLES[indices].mean(0)  # a Python function gets a copy
        return x

    options = {"batch_egrad": batch_egrad, "samples": 500, "method": method, "rng": 0}
    result = rgeo.minimize(None, np.full(5, start), euclidean.manifold(5), **options)
    np.testing.assert_allclose(result.x, 1 + SAMPLES.mean(0), atol=0.03)


def reference_step(module, x, egrad, memory, is_adam):
    """One item's step, as the papers have it."""
    m, v, count = memory
    grad = module.riemannian_gradient(x, egrad)
    m, v = 0.8 * m + (0.2 if is_adam else 1) * grad, 0.9 * v + 0.1 * module.inner(x, grad, grad)
    unbiased = m / (1 - 0.8 ** (count + 1)) / np.sqrt(v / (1 - 0.9 ** (count + 1)))
    y = module.retract(x, -0.05 * (unbiased if is_adam else m))
    return y, (module.transport(x, y, m), v, count + 1)


@each_method
def test_kernels_follow_the_papers_item_by_item(method, rng):
    manifold = product.manifold((sphere.manifold(3), product.power(poincare.manifold(2), 5)))
    x, state = manifold.random_point(rng), stochastic.new_state(manifold)
    points, memories = [x[0].copy(), *x[1].copy()], [(0, 0, 0)] * 6
    for _ in range(8):
        first, rows, values = (
            rng.standard_normal(3),
            rng.integers(4, size=3),
            rng.standard_normal((3, 2)),
        )
        if method == "adam":
            stochastic.adam_step(x, (first, (rows, values)), state, manifold, 0.05, 0.8, 0.9)
        else:
            stochastic.sgd_step(x, (first, (rows, values)), state, manifold, 0.05, 0.8)
        for item in 0, *np.unique(rows) + 1:
            egrad = values[rows == item - 1].sum(0) if item else first
            given = poincare if item else sphere, points[item], egrad, memories[item]
            points[item], memories[item] = reference_step(*given, method == "adam")
    np.testing.assert_allclose(np.r_[x[0], x[1].ravel()], np.concatenate(points), atol=1e-13)


def test_rows_and_whole_gradients_give_the_same_embedding():
    pairs, targets, x0 = tree_embedding.data(30, 600)

    def whole(x, indices):
        total = np.zeros_like(x)
        np.add.at(total, *tree_embedding.batch_egrad(x, indices, pairs, targets))
        return total

    manifold, options = product.power(poincare.manifold(5), 30), {"batch_size": 4, "max_iter": 20}
    by_rows = tree_embedding.solve(pairs, targets, x0, **options)
    result = rgeo.minimize(None, x0, manifold, batch_egrad=whole, samples=600, rng=0, **options)
    np.testing.assert_array_equal(result.x, by_rows.x)
    assert tree_embedding.distortion(result.x, pairs, targets) < 0.15


def test_a_step_calls_the_kernels_for_its_own_items_alone():
    calls = []
    line = rgeo.Manifold(
        1, 1, project=lambda x, u: u, retract=lambda x, u: (calls.append(1), x + u)[1]
    )
    manifold, x = product.power(line, 200), np.zeros((200, 1))
    egrad = np.array([7, 9, 7]), np.ones((3, 1))
    stochastic.sgd_step(x, egrad, stochastic.new_state(manifold), manifold, 1.0)
    assert len(calls) == 2 and x[[7, 9], 0].tolist() == [-2, -1] and np.count_nonzero(x) == 2


def test_momentum_moves_a_listed_row_but_not_a_row_of_zeros():
    manifold, x = product.power(euclidean.manifold(1), 3), np.zeros((3, 1))
    state = stochastic.new_state(manifold)
    for egrad in np.ones((3, 1)), np.zeros((3, 1)), (np.array([1]), np.zeros((1, 1))):
        stochastic.sgd_step(x, egrad, state, manifold, 1.0, 0.5)
    assert x[:, 0].tolist() == [-1, -1.5, -1]


@njit
def stream(x, state, manifold, rows):
    for row in rows:
        stochastic.adam_step(x, -2 * np.sum(row * x) * row, state, manifold, 0.05)


def test_a_stream_is_stored_and_goes_on_in_jitted_code():
    manifold, x = sphere.manifold(5), unit(np.ones(5))
    state = stochastic.new_state(manifold)
    stream.py_func(x, state, manifold, SAMPLES[:20])
    stored = np.array(x.tolist()), np.array(state.tolist())
    stream.py_func(x, state, manifold, SAMPLES[20:40])
    stream(*stored, manifold, SAMPLES[20:40])
    np.testing.assert_allclose(stored[0], x, atol=1e-12)


def test_a_fixed_rank_matrix_is_completed(rng):
    a, (rows, columns) = (
        np.outer(*rng.uniform(1, 2, (2, 8))),
        np.divmod(rng.permutation(64)[:50], 8),
    )

    def batch_egrad(x, i):
        misses = (x.u @ x.s @ x.v.T - a)[rows[i], columns[i]]
        return scipy.sparse.csr_array((misses / len(i), (rows[i], columns[i])), a.shape)

    x0 = np.full((8, 1), 8**-0.5), [[10.0]], np.full((8, 1), 8**-0.5)
    options = {"batch_egrad": batch_egrad, "samples": 50, "batch_size": 10, "learning_rate": 0.2}
    x = rgeo.minimize(None, x0, fixed_rank.manifold(8, 8, 1), rng=0, **options).x
    np.testing.assert_allclose(x.u @ x.s @ x.v.T, a, atol=0.02)


@each_method
@pytest.mark.parametrize("module", [spd, unit_spd])
def test_momentum_does_not_run_away_on_covariances(method, module):
    """A Gaussian's precision, which lies far below the start in two directions."""

    def batch_egrad(x, indices):
        return SAMPLES[indices].T @ SAMPLES[indices] / len(indices) - np.linalg.inv(x)

    options = {"batch_egrad": batch_egrad, "samples": 500, "max_iter": 40, "method": method}
    result = rgeo.minimize(None, np.eye(5), module.manifold(5), rng=0, **options)
    covariance = SAMPLES.T @ SAMPLES / 500
    level = np.linalg.det(covariance) ** 0.2 if module is unit_spd else 1
    assert result.status == Status.MAX_ITER
    np.testing.assert_allclose(result.x @ covariance / level, np.eye(5), atol=0.05)


def test_a_first_step_that_overflows_is_not_blamed_on_the_gradient():
    options = {"method": "sgd", "learning_rate": 1e308} | WHOLE
    result = rgeo.minimize(None, np.ones(6), euclidean.manifold(6), **options)
    assert (result.status, result.nit) == (Status.NOT_FINITE, 1) and np.all(result.x == 1)


def test_divergence_is_reported_at_the_last_finite_point():
    options = {"method": "sgd", "learning_rate": 1e30, "schedule": "constant"} | WHOLE
    result = rgeo.minimize(None, np.ones(6), euclidean.manifold(6), **options)
    assert result.status == Status.NOT_FINITE and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": None}, "samples must be given"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"learning_rate": 0}, "learning_rate must be positive"),
        ({"momentum": 1}, "momentum must be at least 0 and below 1"),
        ({"schedule": "step"}, "schedule must be one of"),
        ({"batch_egrad": lambda x, i: x[:2]}, "batch_egrad returned has shape"),
        ({"batch_egrad": lambda x, i: ([5], [1.0])}, "names row 5, but the point has rows 0 to 4"),
        ({"batch_egrad": lambda x, i: ([0, 1], [1.0])}, "part 1 of what batch_egrad returned"),
        ({"batch_egrad": lambda x, i: x * np.nan}, "batch_egrad is NaN or infinite at x0"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        leading_direction(**options)


def test_kernels_refuse_what_they_cannot_write_and_leak_nothing():
    manifold = sphere.manifold(3)
    x, state = unit([1, 2, 3]), stochastic.new_state(manifold)

    def refused(message, *given):
        with pytest.raises(ValueError, match=message):
            stochastic.adam_step(*given, manifold, 0.1)

    refused("x has shape", unit([1, 2]), x, state)
    refused("state has shape", x, x, state[1:])
    assert allocations(lambda: refused("NaN or infinite", x, x * np.nan, state))[1] == 0
    np.testing.assert_array_equal(x, unit([1, 2, 3]))
