"""One cost, summed over data that stay sharded on a Dask cluster: the principal subspace.

The solver runs here, compiled. Only the point and one block of the same size travel in each call.
"""

import argparse

import numpy as np
from dask.distributed import Client, LocalCluster

import rgeo
from rgeo import grassmann

SHARDS, ROWS, FEATURES, RANK = 6, 5000, 30, 3


def load_shard(index):
    """Stands in for reading a file."""
    rng = np.random.default_rng(index)
    return rng.standard_normal((ROWS, FEATURES)) * 0.8 ** np.arange(FEATURES)


def scatter_times(shard, x):
    return shard.T @ (shard @ x)


def draw(path, result, covariance):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    projector = result.x @ result.x.T
    left.bar(range(FEATURES), np.diag(covariance), color="0.75", label="of the data")
    kept = np.diag(projector @ covariance @ projector)
    left.bar(range(FEATURES), kept, label="within the subspace")
    left.set(title="Variance", xlabel="feature")
    left.legend()
    rgeo.plot_history(result, right, against="nfev")
    right.set(title="L-BFGS", xlabel="passes over the data")
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the variances")
    options = parser.parse_args(arguments)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        shards = client.map(load_shard, range(SHARDS))

        def covariance_times(x):
            return sum(client.gather(client.map(scatter_times, shards, x=x))) / (SHARDS * ROWS)

        def cost_and_egrad(x):  # one round trip for both
            product = covariance_times(x)
            return -np.vdot(x, product), -2 * product

        manifold = grassmann.manifold(FEATURES, RANK)
        settings = {"method": "lbfgs", "gtol": 1e-10, "rng": 0, "history": True}
        result = rgeo.minimize(None, None, manifold, cost_and_egrad=cost_and_egrad, **settings)
        covariance = covariance_times(np.eye(FEATURES))
    exact = np.linalg.eigh(covariance)[1][:, -RANK:]
    print(f"{result.message}\n{result.nfev} passes over the data")
    print(f"distance from LAPACK's subspace: {grassmann.dist(result.x, exact):.1e}")
    if options.plot:
        draw(options.plot, result, covariance)


if __name__ == "__main__":
    main()
