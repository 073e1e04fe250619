"""One cache, filled by several processes in any order, serves a process that uses all of it."""

import json
import random

import numpy as np
from support.processes import python

import rgeo
from native import jobs

KERNELS = [f"{m}.{k}" for m in jobs.SIZES for k in jobs.KERNELS if hasattr(getattr(rgeo, m), k)]
SOLVES = [f"{m}.{k}" for m in ("sphere", "stiefel", "oblique", "symmetric") for k in jobs.METHODS]


def answers(names, cache):
    return json.loads(python(jobs.__file__, *names, NUMBA_CACHE_DIR=cache).stdout)


def test_random_jobs_in_random_order(tmp_path):
    """The processes are many and short, since names clash where two have counted equally far."""
    draw, first_answers = random.Random(2004), {}
    for kernel in draw.sample(KERNELS, 14):
        chosen = [kernel, *draw.sample(draw.choice([KERNELS, SOLVES]), draw.randrange(2))]
        draw.shuffle(chosen)
        first_answers = answers(chosen, tmp_path) | first_answers
    assert sum(name in SOLVES for name in first_answers) >= 3
    entries, order = set(tmp_path.rglob("*.nbc")), draw.sample([*first_answers], len(first_answers))
    assert answers(order, tmp_path) == answers(order[::-1], tmp_path) == first_answers
    assert set(tmp_path.rglob("*.nbc")) == entries  # so all of it ran from the cache
    for name, answer in first_answers.items():
        # A solve must find the point that its cost is the distance to. A kernel must agree with
        # this process, whose cache has another history and meets the conformance suite.
        expected = jobs.inputs(name.split(".")[0])[0] if name in SOLVES else jobs.run(name)
        np.testing.assert_allclose(answer, expected, atol=1e-9, err_msg=name)
