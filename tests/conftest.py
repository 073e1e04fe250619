import gc
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# The suite runs one process a core already, and BLAS's threaded routines overflow a small stack.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import numpy as np
import pytest
import threadpoolctl

threadpoolctl.threadpool_limits(1, "blas")  # a plugin may have imported NumPy before this file
pytest.register_assert_rewrite("fit", "manifolds", "solvers", "support")

ON_SMALL_STACKS = "manifolds", "solvers", "fit", "eigen", "means"
SMALL_STACK_KB = 128 if sys.version_info < (3, 14) else 256  # there compiling itself takes more


@pytest.fixture
def rng():
    return np.random.default_rng(2004)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not part of the project."""
    folder = os.environ.get("RGEO_DATA")
    if not folder:
        pytest.skip("set RGEO_DATA to the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture
def young_heap():
    """For a test that collects garbage, which would take seconds to walk all that is compiled."""
    gc.freeze()
    yield
    gc.unfreeze()


def pytest_addoption(parser):
    parser.addoption(
        "--stack-kb",
        type=int,
        help="run each test on a thread with such a stack, or with 0 on the main one. Default: a "
        "small one for manifolds, solvers, fits, eigenspaces and means",
    )


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    size, test = pyfuncitem.config.getoption("--stack-kb"), pyfuncitem.obj
    if size is None and pyfuncitem.path.parent.name in ON_SMALL_STACKS:
        size = SMALL_STACK_KB

    def on_small_stack(**arguments):
        with ThreadPoolExecutor(1) as executor:
            usual = threading.stack_size(1024 * size)
            outcome = executor.submit(test, **arguments)
            threading.stack_size(usual)
        return outcome.result()

    if size and not pyfuncitem.get_closest_marker("main_thread"):
        pyfuncitem.obj = on_small_stack
    return (yield)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Give each worker whole files, so that no two compile the same module."""
    from xdist.scheduler import LoadFileScheduling

    if config.option.dist != "load":  # the user chose another way
        return None
    config.option.loadscopereorder = False
    return LoadFileScheduling(config, log)


def pytest_collection_modifyitems(items):
    """Nearly every file needs the solvers, and two workers must not set out to compile them
    together. So the first files are those that work in caches of their own."""
    first = ["test_cache", "test_staleness", "solvers", "autodiff", "manifolds"]

    def place(item):
        names = item.path.stem, item.path.parent.name
        return next((i for i, name in enumerate(first) if name in names), len(first))

    items.sort(key=place)


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections take seconds to walk all that Numba has made
