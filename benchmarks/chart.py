"""python -m benchmarks.chart: redraw the chart of docs/performance.md from its first table."""

import re
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parent.parent / "docs"


def main():
    import matplotlib.pyplot as plt

    text = (DOCS / "performance.md").read_text(encoding="utf-8")
    table = re.search(r"^\| Stiefel \|.*?\n\n", text, re.S | re.M)[0].strip().splitlines()[2:]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table]
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for shift, column, label in (-0.2, 3, "plain NumPy style"), (0.2, 5, "with matmul"):
        ratios = [float(row[column]) for row in rows]
        axes.bar_label(axes.bar(np.arange(len(rows)) + shift, ratios, 0.4, label=label), fmt="%.3g")
    axes.set_xticks(range(len(rows)), [row[0] for row in rows])
    axes.set(yscale="log", ylim=(1, 500), xlabel="Stiefel", ylabel="times Pymanopt's speed")
    axes.legend()
    figure.savefig(DOCS / "figures/brockett.png", dpi=100)


if __name__ == "__main__":
    main()
