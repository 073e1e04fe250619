"""Tables of rgeo against its peers. Each module here has a `main` that prints one or more."""

import importlib
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np


def example(name):
    """A module of `examples/`."""
    if (folder := str(Path(__file__).parents[2] / "examples")) not in sys.path:
        sys.path.insert(0, folder)
    return importlib.import_module(name)


def best_seconds(*calls, seconds=1.0, rounds=3):
    """The least time that each call takes, after a warm-up. They take turns, so that a change in
    the machine's speed reaches all alike."""
    batches = []
    for call in calls:
        call()
        start = time.perf_counter()
        call()
        batches.append(max(1, int(0.01 / (time.perf_counter() - start))))
    best, deadline, done = [np.inf] * len(calls), time.perf_counter() + seconds, 0
    while done < rounds or time.perf_counter() < deadline:
        for i, (call, batch) in enumerate(zip(calls, batches)):
            start = time.perf_counter()
            for _ in range(batch):
                call()
            best[i] = min(best[i], (time.perf_counter() - start) / batch)
        done += 1
    return best


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(seconds):
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size or unit == "us":
            return f"{figure(seconds / size)} {unit}"


def figure(value):
    """Three significant digits, never in exponent form."""
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
