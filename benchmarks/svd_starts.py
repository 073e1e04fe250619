"""python -m benchmarks.svd_starts [count]: the SVD by trust regions from 1000 random starts."""

import sys

import numpy as np

from benchmarks.solvers.singular_values import svd_from_random_starts


def main(count=1000):
    runs = [(error, r.success, r.nit) for error, r in svd_from_random_starts(int(count))]
    errors, successes, iterations = np.transpose(runs)
    print(f"{successes.sum():.0f} of {count} succeeded; the largest error is {errors.max():.1e}")
    print(f"iterations: median {np.median(iterations):.0f}, most {iterations.max():.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
