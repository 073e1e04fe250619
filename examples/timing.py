"""Times the examples' solves."""

import time


def timed(solve, terms, *more):
    """What `solve(terms, *more)` returns, and its seconds. A first call leaves compilation out of
    those, unless the problem is so large that it hardly counts."""
    if len(terms) < 1_000_000:
        solve(terms, *more)
    start = time.perf_counter()
    result = solve(terms, *more)
    return result, time.perf_counter() - start
