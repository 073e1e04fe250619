"""Separate mixed signals by joint diagonalisation: python examples/source_separation.py

Sources that are uncorrelated at every lag have diagonal lagged covariances. Once the mixtures are
whitened, an orthogonal matrix is all that is left to find: the one that makes their covariances
most nearly diagonal together. This is SOBI, of Belouchrani, Abed-Meraim, Cardoso and Moulines,
"A blind source separation technique using second-order statistics" (1997).
"""

import argparse

import numpy as np
from numba import njit
from scipy import signal

import rgeo
from rgeo import orthogonal


@njit
def cost_and_egrad(x, covariances):
    """The sum of the squares off the diagonals of x'Cx."""
    cost, egrad = 0.0, np.zeros_like(x)
    for k in range(len(covariances)):
        cx = covariances[k] @ x
        off = x.T @ cx
        for i in range(len(off)):
            off[i, i] = 0.0
        cost += np.sum(off * off)
        egrad += 4 * (cx @ off)
    return cost, egrad


def separate(mixtures, lags=range(1, 21)):
    """The matrix that recovers the sources, up to order and scale, and the solver's result."""
    n, samples = mixtures.shape
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(mixtures)))
    white = whitener @ (mixtures - mixtures.mean(axis=1, keepdims=True))
    lagged = np.array([white[:, lag:] @ white[:, :-lag].T / (samples - lag) for lag in lags])
    covariances = np.ascontiguousarray(lagged + lagged.mT) / 2
    result = rgeo.minimize(
        None, np.eye(n), orthogonal.manifold(n), cost_and_egrad=cost_and_egrad, args=(covariances,)
    )
    return result.x.T @ whitener, result


def draw(path, stages, samples=120):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    for axes, (title, signals) in zip(figure.subplots(1, len(stages)), stages.items()):
        for place, shown in enumerate(signals[:, :samples]):
            axes.plot(0.4 * shown / abs(shown).max() - place, "C0", linewidth=1)
        axes.set(title=title, xlabel="sample", yticks=[])
    figure.savefig(path, dpi=90)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the signals")
    options = parser.parse_args(arguments)

    rng, t = np.random.default_rng(0), np.arange(20_000)
    rumble = signal.lfilter([1], [1, -0.95], rng.standard_normal(len(t)))
    hiss = signal.lfilter([1], [1, 0.6], rng.standard_normal(len(t)))
    sources = np.array(
        [np.sin(0.21 * t), signal.square(0.53 * t), signal.sawtooth(t), rumble, hiss]
    )
    mixtures = rng.standard_normal((5, 5)) @ sources

    unmixing, result = separate(mixtures)
    print(f"{result.nit} iterations, cost {result.fun:.3g}")
    for name, signals in ("mixtures", mixtures), ("separated signals", unmixing @ mixtures):
        matches = np.abs(np.corrcoef(sources, signals)[:5, 5:]).max(axis=1)
        print(f"worst correlation of a source with its match in the {name}: {matches.min():.5f}")
    if options.plot:
        stages = {"Sources": sources, "Mixtures": mixtures, "Separated": unmixing @ mixtures}
        draw(options.plot, stages)


if __name__ == "__main__":
    main()
