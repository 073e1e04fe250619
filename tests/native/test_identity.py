"""The code that runs is that of the function that the user gave, as it is now."""

import pickle
import textwrap

import numpy as np
import pytest
from numba import njit
from numba.core.compiler import CompileResult
from support.processes import python

import rgeo
from rgeo import euclidean, product, rtr, sphere
from rgeo._native import adapter, jit

PLANE = euclidean.manifold(2)

SWEEP = """
    import sys
    import numpy as np
    from numba import njit

    def make(k):
        @njit(cache=True)
        def cost(x):
            return (x[0] - k) ** 2

        @njit(cache=True)
        def retract(x, u):
            return x + k * u

        return cost, retract

    made, x = [make(float(k)) for k in sys.argv[1:]], np.zeros(1)
    for cost, retract in made:
        cost(x), retract(x, x)
    if len(made) > 1:
        import rgeo

        names = {f.overloads[f.signatures[0]].fndesc.mangled_name for pair in made for f in pair}
        assert len(names) == 2
        for cost, retract in made + made[::-1]:
            line = rgeo.Manifold((1,), 1, project=lambda x, u: u, retract=retract)
            many, stack = rgeo.product.power(line, 300), np.ones((300, 1))  # these are inlined
            least = rgeo.minimize(cost, x, rgeo.euclidean.manifold(1)).x[0]
            print(round(least), line.retract(x, x + 1)[0], many.retract(0 * stack, stack)[7, 0])
"""


def test_closures_that_other_processes_cached_under_one_name(tmp_path):
    write(tmp_path, sweep=SWEEP)
    for k in 1, 2, 3:
        python("sweep.py", k, cwd=tmp_path)
    lines = python("sweep.py", 1, 2, 3, cwd=tmp_path).stdout.splitlines()
    assert lines == [f"{k} {k}.0 {k}.0" for k in (1, 2, 3, 3, 2, 1)]


COST = """
from numba import njit

@njit
def cost(x):
    return (x[0] - TARGET) ** 2
"""
PIPELINE = """
import numpy as np
from numba import njit
import rgeo
from rgeo import euclidean, rtr

@njit(cache=True)
def least():
    return round(rtr.solve(rgeo.Problem(euclidean.manifold(1), cost), np.zeros(1)).x[0])
"""
REPORT = "print(least(), len(least.stats.cache_hits))\n"


def write(folder, **modules):
    for name, text in modules.items():
        (folder / f"{name}.py").write_text(textwrap.dedent(text))


def outputs(folder, *names):
    return [python("-B", f"{name}.py", cwd=folder).stdout.strip() for name in names]


def test_a_cached_caller_as_a_script_and_as_a_module(tmp_path):
    as_script = f"if __name__ == '__main__':\n    TARGET = 2\n    {REPORT}"
    write(
        tmp_path,
        library=f"TARGET = 1\n{COST}{PIPELINE}{as_script}",
        program=f"TARGET = 7\n{COST}from library import least\n{REPORT}",
    )
    order = "library", "library", "program", "program", "library"
    assert outputs(tmp_path, *order) == ["2 0", "2 1", "1 0", "1 1", "2 0"]


def test_a_cached_caller_within_another_follows_its_cost(tmp_path):
    nested = "import numba, inner\n@numba.njit(cache=True)\ndef least(): return inner.least()\n"
    write(
        tmp_path,
        costs=f"TARGET = 1\n{COST}",
        inner=f"from costs import cost\n{PIPELINE}",
        first=f"from inner import least\n{REPORT}",
        outer=nested + REPORT,
    )
    assert outputs(tmp_path, "first", "outer", "outer") == ["1 0", "1 0", "1 1"]
    write(tmp_path, costs=f"TARGET = 4\n{COST}")
    assert outputs(tmp_path, "outer") == ["4 0"]


def test_an_entry_with_code_of_rgeo_but_no_build_is_a_miss():
    """An earlier release left such entries, for callers of cached callers."""
    caller = njit(lambda x: sphere.norm(x, x))
    caller.compile("(float64[::1],)")
    (compiled,) = caller.overloads.values()
    *head, builds, environments = compiled._reduce()
    assert builds and CompileResult._rebuild(caller.targetctx, *head, [], environments) is None


TARGET = 1.0


@pytest.mark.parametrize("cache", [False, True])
def test_recompile_reaches_every_problem(cache, monkeypatch):
    @njit(cache=cache)
    def cost(x):
        return (x[0] - TARGET) ** 2 + x[1] ** 2

    @njit
    def pipeline(x0):
        return rtr.solve(rgeo.Problem(PLANE, cost), x0)

    cost.compile("(float64[::1],)")
    bound, x0 = rgeo.Problem(PLANE, cost), np.zeros(2)
    for target in 1.0, 5.0, -2.0:
        monkeypatch.setitem(globals(), "TARGET", target)
        cost.recompile()
        batch = rgeo.minimize_many(cost, x0, PLANE, count=2)
        results = rtr.solve(bound, x0), rgeo.minimize(cost, x0, PLANE), pipeline(x0)
        assert [*(r.x[0] for r in results), *batch.x[:, 0]] == pytest.approx([target] * 5)


def test_recompile_reaches_a_manifolds_kernels(monkeypatch):
    retract = njit(lambda x, u: x + TARGET * u)
    line = rgeo.Manifold((1,), 1, project=lambda x, u: u, retract=retract)
    many, ones = product.power(line, 256), np.ones((256, 1))
    for target in 1.0, 5.0:
        monkeypatch.setitem(globals(), "TARGET", target)
        retract.recompile()
        assert line.retract([0.0], [1.0]) == target == many.retract(0 * ones, ones)[9]


def test_rgeos_own_dispatchers_have_names_of_their_own():
    """The cache and the linker know them by name, so no factory may hand out two under one."""
    modules = [getattr(rgeo, name) for name in rgeo.__all__]
    public = [getattr(m, name) for m in modules for name in getattr(m, "__all__", ())]
    functions = list(filter(jit.is_own, public))
    assert len(functions) > 300
    assert [f for f in functions if pickle.loads(pickle.dumps(f)) is not f] == []
    assert [key for key, f in jit._linked.items() if "<" in f.dispatcher().__qualname__] == []


@pytest.mark.parametrize("name", ["emit_view", "entry_address", "is_parallel", "compile_for"])
def test_a_break_inside_rgeo_is_not_blamed_on_the_cost(name, monkeypatch):
    broken = jit.numba_type  # any function of rgeo's that fails on what it is given
    monkeypatch.setattr(adapter, name, lambda *given: broken(object()))
    with pytest.raises(AttributeError, match="numba_type"):
        rgeo.minimize(njit(lambda x: x[0] ** 2), [1, 1], PLANE)
