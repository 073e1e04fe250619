"""Absurd sizes are refused by name, and a container's limits are heeded."""

import sys

import numpy as np
import pytest

import rgeo
from rgeo import euclidean, fixed_rank, product, spd, sphere, stiefel, tucker
from rgeo._numerics import resources
from rgeo._warmup import ahead

HUGE, PLANE = 10**13, euclidean.manifold(2)


def solve(**options):
    return rgeo.minimize(lambda x: x @ x, np.ones(2), PLANE, **options)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: sphere.manifold(HUGE), rf"shape \({HUGE},\)"),
        (lambda: spd.manifold(10**200), "a point of shape"),
        (lambda: product.power(PLANE, HUGE), f"k = {HUGE}"),
        (lambda: sphere.random_point(0, HUGE), rf"shape \({HUGE},\)"),
        (lambda: stiefel.random_point(0, 2**40, 2**30), "a point of shape"),
        (lambda: fixed_rank.random_point(0, HUGE, 2, 1), "a point of shape"),
        (lambda: tucker.random_point(0, (HUGE, 2), (1, 1)), "a point of shape"),
        (lambda: rgeo.minimize_many(np.sum, None, PLANE, count=HUGE), f"items, {HUGE}"),
        (lambda: rgeo.minimize_many(np.sum, [0, 0], PLANE, count=HUGE), f"items, {HUGE}"),
        (lambda: solve(method="lbfgs", memory=HUGE, max_iter=HUGE), f"memory = {HUGE}"),
        (lambda: solve(method="cma", population=HUGE), f"population = {HUGE}"),
        (lambda: solve(batch_egrad=lambda x, i: x, samples=HUGE), f"samples = {HUGE}"),
        (lambda: rgeo.eigenspace(lambda x: x, 1, n=HUGE), f"n = {HUGE}"),
    ],
)
def test_absurd_sizes(call, name):
    with pytest.raises(ValueError, match=f"{name}.* GB, which does not fit in memory"):
        call()


def test_a_limit_that_is_merely_huge_is_no_size():
    assert solve(max_iter=HUGE, max_inner=HUGE, history=True).success
    with pytest.raises(ValueError, match="workers must be at most"):
        rgeo.minimize_many(np.sum, None, PLANE, count=2, workers=HUGE)


GROUPS = {
    "0::/pod/box": {
        "cpu.max": "max 100000",
        "pod/cpu.max": "250000 100000",
        "pod/memory.max": "2000000000",
        "pod/memory.stat": "anon 1100000000\nfile 800000000",
        "pod/box/memory.max": "max",
    },
    "4:memory:/docker/box\n2:cpu,cpuacct:/docker/box": {
        "cpu/cpu.cfs_quota_us": "250000",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/docker/cpu.cfs_quota_us": "-1",
        "cpu/docker/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": "2000000000",
        "memory/memory.stat": "rss 5\ntotal_rss 1100000000\ntotal_cache 800000000",
    },
}


@pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
@pytest.mark.parametrize("memberships", GROUPS, ids=["version 2", "version 1"])
def test_limits_of_a_container(memberships, tmp_path, monkeypatch):
    for name, text in (GROUPS[memberships] | {"own": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_HIERARCHY", tmp_path)
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: range(64))
    assert (resources.cores(), resources.spare_memory()) == (2, 900_000_000)
    assert resources.bytes_of_memory.__wrapped__() == 2_000_000_000
    monkeypatch.delenv("RGEO_COMPILE_AHEAD", raising=False)
    monkeypatch.setattr(ahead, "cores", lambda: 64)
    assert ahead._allowed() == 1
