"""Adam's steps a second on a tree embedding, against geoopt. It needs `pip install geoopt`."""

import functools
import math
import time

from benchmarks import tree_embedding as tree
from benchmarks.compare import best_seconds, figure, print_table

# Each gets the best of its own. A member that is seldom touched needs longer steps in rgeo.
OUR_RATES, THEIR_RATES = (0.2, 0.5, 1.0), (0.1, 0.2, 0.5)


def geoopt_solve(pairs, targets, x0, batch_size, epochs, is_sparse, rate):
    """The points and the seconds. It has the same loss and schedule, in float64."""
    import geoopt
    import torch

    torch.manual_seed(0)
    ball = geoopt.PoincareBall()
    x = geoopt.ManifoldParameter(torch.tensor(x0), manifold=ball)
    kind = geoopt.optim.SparseRiemannianAdam if is_sparse else geoopt.optim.RiemannianAdam
    optimizer, pairs, targets = kind([x], lr=rate), torch.tensor(pairs), torch.tensor(targets)
    steps, step, start = epochs * math.ceil(len(pairs) / batch_size), 0, time.perf_counter()
    for _ in range(epochs):
        for batch in torch.randperm(len(pairs)).split(batch_size):
            optimizer.param_groups[0]["lr"] = rate * math.cos(0.5 * math.pi * step / steps) ** 2
            ends = torch.nn.functional.embedding(pairs[batch], x, sparse=is_sparse)
            # Quicker than the ball's own `dist`.
            rooms = (1 - ends.square().sum(2)).prod(1)
            distances = 2 * torch.asinh(((ends[:, 0] - ends[:, 1]).square().sum(1) / rooms).sqrt())
            optimizer.zero_grad()
            (distances / targets[batch] - 1).square().mean().backward()
            optimizer.step()
            step += 1
    return x.detach().numpy(), time.perf_counter() - start


def race(nodes, batch_size, epochs):
    pairs, targets, _ = data = tree.data(nodes, 30 * nodes)
    steps = epochs * math.ceil(len(pairs) / batch_size)
    ours = functools.partial(tree.solve, *data, batch_size=batch_size, max_iter=epochs)
    runs = [[(ours(learning_rate=rate).x, *best_seconds(ours)) for rate in OUR_RATES]]
    for is_sparse in False, True:
        runs.append([geoopt_solve(*data, batch_size, epochs, is_sparse, r) for r in THEIR_RATES])
    speeds = [steps / min(seconds for _, seconds in tries) for tries in runs]
    errors = [min(tree.distortion(x, pairs, targets) for x, _ in tries) for tries in runs]
    cells = (f"{figure(speed)} ({error:.3f})" for speed, error in zip(speeds, errors))
    return nodes, batch_size, epochs, *cells, figure(speeds[0] / max(speeds[1:]))


def main():
    rows = [race(300, 32, 10), race(1000, 64, 8), race(1000, 512, 20)]
    print_table(
        "Steps a second, and in brackets the distortion at the end.",
        ("nodes", "batch", "epochs", "rgeo", "geoopt", "geoopt, sparse", "ratio to the faster"),
        rows,
    )
