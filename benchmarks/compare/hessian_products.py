"""The Hessian products of trust regions on a fixed suite: by default, and by the textbook rule."""

import numpy as np

from benchmarks import smooth_suite
from benchmarks.compare import print_table


def main():
    rows, ratios = [], []
    for name in smooth_suite.PROBLEMS:
        ours, classical = (smooth_suite.counts(name, gtol=1e-6, theta=t) for t in (None, 1.0))
        ratios.append(ours / classical)
        label = name + ", singular" * (name in smooth_suite.SINGULAR)
        rows.append([label, round(ours[0]), round(classical[0]), *np.round(ratios[-1], 2)])
    rows.append(["geometric mean", "", "", *np.round(np.exp(np.log(ratios).mean(axis=0)), 2)])
    header = "problem", "default", "`theta=1`", "ratio", "ratio of iterations"
    print_table("Hessian products to a gradient of 1e-6", header, rows)
