"""Threads get 512 kB of stack on macOS and 128 kB with musl. The tests of every manifold and
solver run on such a stack too: see `--stack-kb`."""

from support.processes import script


def test_the_deepest_kernels_and_every_solver_fit_128_kb(tmp_path):
    text = """
    import threading
    import numpy as np, rgeo

    def work():
        rng = np.random.default_rng(0)
        for n, p in (9, 5), (40, 22), (300, 70):
            for m in rgeo.stiefel.manifold(n, p), rgeo.grassmann.manifold(n, p):
                x = m.random_point(rng)
                assert np.isclose(m.dist(x, m.exp(x, m.random_tangent(rng, x))), 1)
        m = rgeo.stiefel.manifold(9, 5)
        x = m.random_point(rng)
        y = m.retract(x, m.random_tangent(rng, x))
        for method in "rtr", "cg", "lbfgs", "bfgs", "descent", "newton":
            cost, egrad = lambda z: -np.sum(x * z), lambda z: -x
            assert rgeo.minimize(cost, y, m, egrad=egrad, method=method).success
        assert rgeo.least_squares(lambda z: z - x, y, m).success
        print("done")

    work()
    threading.stack_size(128 * 1024)
    threading.Thread(target=work).start()
    """
    assert script(tmp_path, text, OPENBLAS_NUM_THREADS=2).split() == ["done", "done"]
