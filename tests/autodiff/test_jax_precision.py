"""A solve is in double precision and leaves JAX as it was. JAX's caches are the process's."""

import pytest
from support.processes import script

pytest.importorskip("jax")

SOURCE = """
    import os
    import jax, jax.numpy as jnp, numpy as np
    import rgeo
    from rgeo._autodiff.backends import BACKENDS, differentiate
    from rgeo._autodiff.task import Occasion

    def closure(a):
        return lambda x: x @ a @ x, ()

    def by_global(a):
        return eval("lambda x: x @ a @ x", {"a": a}), ()

    def argument(a):
        return lambda x, a: x @ a @ x, (a,)

    def in_a_tree(a):
        return lambda x, tree: x @ tree["a"] @ x, ({"a": a},)

    def both(a):
        return lambda x, b: x @ (a + b) @ x / 2, (a,)

    def jitted(a):
        return jax.jit(closure(a)[0]), ()

    def jitted_helpers(a):
        inner = jax.jit(lambda x: jnp.dot(a, x))
        outer = jax.jit(lambda x, b: x @ inner(x) + x @ b @ x)
        return lambda x: outer(x, a) / 2, ()

    def loop(a):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, s: s + x @ a @ x / 2, 0 * x[0]), ()

    def custom_rule(a):
        cost = jax.custom_jvp(closure(a)[0])
        cost.defjvp(lambda x, u: (cost(*x), 2 * x[0] @ a @ u[0]))
        return cost, ()

    is_first, usual = os.environ["FIRST"] == "user", jnp.ones(1).dtype
    convert, rng, held = jax._src.dtypes.canonicalize_value, np.random.default_rng(0), []

    def use(cost, args, a, x):
        held.append(jax.make_jaxpr(cost)(x, *args))  # which keeps JAX's conversions alive
        assert all(v.aval.dtype == usual for v in held[-1].jaxpr.constvars), cost
        value, slope = cost(jnp.asarray(x), *args), jax.jit(jax.grad(cost))(x, *args)
        assert value.dtype == slope.dtype == usual, cost
        np.testing.assert_allclose(slope, 2 * a @ x, atol=1000 * np.finfo(usual).eps)

    small = closure, by_global, argument, in_a_tree, jitted, jitted_helpers, loop, custom_rule
    for make, n in *((make, 6) for make in small), (both, 50):  # which is not packed with x
        a, x, sphere = rng.standard_normal((n, n)), np.full(n, n**-0.5), rgeo.sphere.manifold(n)
        a = a + a.T
        cost, args = make(a)
        if is_first:
            use(cost, args, a, x)
        problem = rgeo.Problem(sphere, cost, args=args, autodiff="jax")
        brief = rgeo.minimize(cost, x, sphere, args=args, autodiff="jax", gtol=1e-9)
        for result in brief, rgeo.rtr.solve(problem, x, gtol=1e-9):
            assert abs(result.fun - np.linalg.eigvalsh(a)[0]) < 1e-12, make
            assert np.linalg.norm(a @ result.x - result.fun * result.x) < 1e-8, make
        derived = differentiate(BACKENDS["jax"], {"cost": cost}, sphere._form, args, Occasion())
        assert abs(derived.original(x) - x @ a @ x) < 1e-13, make
        use(cost, args, a, x)
    assert jax._src.dtypes.canonicalize_value is convert
    print(jnp.ones(1).dtype)
"""


@pytest.mark.parametrize(("first", "bits"), [("user", 32), ("solver", 32), ("user", 64)])
def test_neither_precision_reaches_the_other(first, bits, tmp_path):
    assert script(tmp_path, SOURCE, FIRST=first, JAX_ENABLE_X64=int(bits == 64)) == f"float{bits}"


def test_single_precision_in_args_is_widened_and_a_jitted_cost_is_read_afresh(tmp_path):
    source = """
        import jax, jax.numpy as jnp, numpy as np
        import rgeo

        target, logs = np.ones(2), jnp.array([1.0, 2])

        @jax.jit
        def cost(x, logs):
            return jnp.sum((x - target * jnp.exp(logs)) ** 2)

        for target[:] in 1, 3:
            cost(target, logs)
            plane = rgeo.euclidean.manifold(2)
            result = rgeo.minimize(cost, [0, 0], plane, args=(logs,), autodiff="jax", gtol=1e-12)
            np.testing.assert_allclose(result.x, target * np.exp([1.0, 2]), rtol=1e-13)
    """
    script(tmp_path, source)
