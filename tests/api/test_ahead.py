"""Other processes compile what a first solve will need."""

import os

import pytest
from support.processes import script

from benchmarks import first_calls
from rgeo._native import jit
from rgeo._warmup import ahead
from rgeo._warmup.compile_order import COMPILE_ORDER

PRELUDE = """
    import os
    from numba import njit
    from numba.core import event
    from rgeo import _bundle, sphere
    from rgeo._warmup import ahead
    from rgeo._native.jit import link

    names = ["_bundle.arena.claim", "_bundle.arena.release"]
    ahead.COMPILE_ORDER.clear()
    ahead.COMPILE_ORDER["sphere"], ahead._FEWEST_FUNCTIONS = " ".join(names), 1
    ahead._PROGRAM = ahead._PROGRAM.replace("nice(19)", "nice(0)")  # the suite leaves no core idle

    def miss():
        ahead._seen.clear()
        ahead._notice(sphere.norm)
        return len(ahead._processes)
"""


def test_what_is_foretold_comes_true():
    """Each listed function is called, and with the types in its annotations."""
    for case in first_calls.CASES.values():
        case()
    for name in " ".join(COMPILE_ORDER.values()).split():
        module, function, signature = ahead.job(name)
        assert signature.args in jit._linked[module, function].dispatcher().overloads, name


def test_what_a_solve_may_not_need_is_listed_apart(tmp_path):
    """The others would compile it first, and leave the needed functions to this process."""
    text = """
    from benchmarks import first_calls
    print(*first_calls.first_calls("rtr"))
    """
    listed = f"{COMPILE_ORDER['rtr']} {COMPILE_ORDER['_solver.lifecycle']}"
    assert set(listed.split()) <= set(script(tmp_path, text).split())


def test_their_work_is_used_and_one_cache_gets_one_set(tmp_path):
    text = """
    assert miss() == 1
    (first,) = ahead._processes
    ahead._processes.clear()  # as in another program
    assert miss() == 0 and first.wait() == 0
    with event.install_recorder("numba:compile") as recorder:
        for name in names:
            link(*ahead.job(name))
    print(len(recorder.buffer), miss())
    """
    assert script(tmp_path, PRELUDE + text, NUMBA_CACHE_DIR=tmp_path, RGEO_COMPILE_AHEAD=1) == "0 0"


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="looks for zombies in /proc")
def test_they_leave_no_zombie(tmp_path):
    text = """
    import time
    assert miss() == 1
    entry = f"/proc/{ahead._processes[0].pid}"
    for _ in range(3000):  # a zombie keeps its entry
        time.sleep(0.1 * os.path.exists(entry))
    print(os.path.exists(entry))
    """
    found = script(tmp_path, PRELUDE + text, NUMBA_CACHE_DIR=tmp_path, RGEO_COMPILE_AHEAD=1)
    assert found == "False"


def test_they_can_be_forbidden_and_end_with_the_program(tmp_path):
    text = """
    import atexit, sys
    os.environ["RGEO_COMPILE_AHEAD"] = "0"
    assert miss() == 0
    os.environ["RGEO_COMPILE_AHEAD"], sys.frozen = "2", True
    assert miss() == 0
    del sys.frozen
    assert miss() == 2
    atexit._run_exitfuncs()
    print(*(process.returncode for process in ahead._processes))
    """
    assert script(tmp_path, PRELUDE + text, NUMBA_CACHE_DIR=tmp_path) == "-9 -9"


@pytest.mark.skipif(os.name != "posix", reason="there are none on Windows")
@pytest.mark.parametrize(("cores", "count"), [(1, 0), (2, 1), (64, 3)])
def test_by_default_they_take_up_to_three_spare_cores(cores, count, monkeypatch):
    monkeypatch.delenv("RGEO_COMPILE_AHEAD", raising=False)
    monkeypatch.setattr(ahead, "cores", lambda: cores)
    monkeypatch.setattr(ahead, "spare_memory", lambda: 10**10)
    assert ahead._allowed() == count
    monkeypatch.setattr(ahead, "spare_memory", lambda: 4 * 10**8)
    assert ahead._allowed() == 0
