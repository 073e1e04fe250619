"""Progress, plots and Ctrl-C."""

import itertools
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from support.problems import minimize_rayleigh, unit
from support.processes import environment

import rgeo
from rgeo._native import jit
from rgeo._warmup import ahead

A, X0 = np.diag(np.arange(1.0, 11)), unit(np.ones(10))


def test_table_has_a_line_for_each_iteration(capsys):
    result = minimize_rayleigh(A, X0, progress="table", callback=lambda state, a: state.nit == 3)
    header, *lines = capsys.readouterr().out.splitlines()
    assert "gradient" in header and len(lines) == result.nit == 3
    assert float(lines[-1].split()[1]) == pytest.approx(result.fun)


def test_bar_counts_the_iterations(capsys):
    seen = []
    result = minimize_rayleigh(A, X0, progress=True, callback=seen.append)
    assert f"{result.nit}it" in capsys.readouterr().err and len(seen) == result.nit
    assert result[1:9] == minimize_rayleigh(A, X0)[1:9]


def test_least_squares_shows_progress(capsys):
    result = rgeo.least_squares(lambda x: np.exp(x) - 2, [0.0], progress="table")
    assert len(capsys.readouterr().out.splitlines()) == result.nit + 1


def test_plot_history():
    result = minimize_rayleigh(A, X0, history=True)
    (line,) = rgeo.plot_history(result, against="nhev", label="rtr").lines
    np.testing.assert_array_equal(
        line.get_data(), (result.history["nhev"], result.history["grad_norm"])
    )
    with pytest.raises(ValueError, match="history=True"):
        rgeo.plot_history(minimize_rayleigh(A, X0))


@pytest.mark.parametrize("compiles", [False, True])
def test_max_time_does_not_count_compilation(compiles, monkeypatch):
    def egrad(x, a):
        if compiles:
            jit.link(*ahead.job("_bundle.arena.claim"))
        time.sleep(0.002)
        return 2 * a @ x

    minimize_rayleigh(A, X0, egrad=egrad, max_time=1e3)
    # By this clock, whatever is linked takes an hour.
    monkeypatch.setattr(
        jit, "time", SimpleNamespace(perf_counter=itertools.count(0, 3600).__next__)
    )
    monkeypatch.setattr(jit, "_linking_seconds", 0.0)
    result = minimize_rayleigh(A, X0, egrad=egrad, max_time=0.001)
    assert result.success if compiles else result.status == rgeo.Status.MAX_TIME


def test_missing_extras_say_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        minimize_rayleigh(A, X0, progress="bar")


# Each call would run for many minutes, mostly within single inner solves.
ENDLESS = """
import sys, numpy as np, scipy.sparse
from numba import njit
import rgeo
from rgeo import euclidean

cost, egrad = njit(lambda x, d: x @ (d * x) / 2 - x.sum()), njit(lambda x, d: d * x - 1)
ehess, residual = njit(lambda x, u, d: d * u), njit(lambda x, d: d * x - 1)

@njit
def for_ever(problem, x0):
    run = rgeo.iteration.start(problem, x0)
    while run.try_step(x0) < np.inf and len(x0) > 300:
        pass
    return run.result()

def calls(n):
    d, x0, space = np.logspace(-13, 0, n), np.zeros(n), euclidean.manifold(n)
    chain = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    long = {"egrad": egrad, "ehess": ehess, "args": (d,), "kappa": 0, "radius": 1e50}
    return {
        "minimize": lambda: rgeo.minimize(cost, x0, space, **long),
        "minimize_many": lambda: rgeo.minimize_many(cost, x0, space, count=2, max_time=3, **long),
        "least_squares": lambda: rgeo.least_squares(residual, x0, jvp=ehess, vjp=ehess, args=(d,)),
        "iteration": lambda: rgeo.minimize(cost, x0, space, egrad=egrad, args=d, method=for_ever),
        "eigenspace": lambda: rgeo.eigenspace(chain, 2, preconditioner=None, max_iter=10**6),
        "marginals": lambda: rgeo.marginals(
            lambda x: chain @ x, x0, jac=lambda x: chain, variance=1
        ).joint([np.arange(n // 30)]),
        "sensitivity": lambda: rgeo.sensitivity(
            rgeo.Problem(space, lambda x, d: x @ (d * x), args=(d,)), x0, x0 + 1
        ),
    }

calls(300)[sys.argv[1]]()
call = calls(300_000)[sys.argv[1]]
try:
    print("started", flush=True)
    call()
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "entry",
    [
        "minimize",
        "minimize_many",
        "least_squares",
        "iteration",
        "eigenspace",
        "marginals",
        "sensitivity",
    ],
)
def test_ctrl_c_stops_a_run(entry):
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", prelude + ENDLESS, entry]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=30)[0] == "interrupted\n"
        finally:
            child.kill()
