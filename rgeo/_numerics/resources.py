"""The cores and the memory that this process may use, within a container's limits.

No compiled code depends on this module.
"""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIPS, _HIERARCHY = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of Linux's cgroups, of either version, whose limits bind this process."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIPS.read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, own = _HIERARCHY / (controllers and controller), Path(path.lstrip("/"))
                yield from (root / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *files: str) -> list[int]:
    """Those in some files. There are none if a file is missing, or says that there is no limit."""
    try:
        numbers = [int(word) for name in files for word in (folder / name).read_bytes().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) >= 0 else []


def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    for folder in _control_groups("cpu"):
        share = _numbers(folder, "cpu.max")
        if share := share or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            counts.append(share[0] // share[1])
    return max(min(counts), 1)


def _memory_limits() -> Iterator[tuple[Path, int]]:
    for folder in _control_groups("memory"):
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            yield from ((folder, limit) for limit in _numbers(folder, name))


def _installed_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which begins with its size
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@functools.cache
def bytes_of_memory() -> int:
    return min([_installed_memory(), *(limit for _, limit in _memory_limits())])


def _taken(folder: Path) -> int:
    """What a cgroup's processes hold, less the cached files that the kernel can drop."""
    with contextlib.suppress(OSError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_bytes().splitlines())
        names = b"anon", b"shmem", b"total_rss", b"total_shmem"
        return sum(int(counts.get(name, 0)) for name in names)
    return 0


def spare_memory() -> int:
    """The bytes that further processes can take."""
    left = (limit - _taken(folder) for folder, limit in _memory_limits())
    return max(min([_installed_memory(), *left]), 0)


def too_large(subject: str, numbers: float) -> str:
    needed, limit = 8 * min(numbers, 1e300) / 1e9, bytes_of_memory() / 1e9
    return f"{subject} takes {needed:.3g} GB, which does not fit in memory ({limit:.3g} GB)"


def require_memory(subject: str, *factors: float) -> None:
    """Refuse what takes more float64 numbers than fit: the product of the factors."""
    if 8 * (numbers := math.prod(factors)) > bytes_of_memory():
        raise ValueError(too_large(subject, numbers))
