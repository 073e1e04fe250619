"""Optimise a 3D pose graph: python examples/pose_graph.py [graph.g2o] [--plot FILE]

The objective is that of Rosen, Carlone, Bandeira and Leonard, "SE-Sync" (2019): the sum over edges
of kappa |Rj - Ri Rij|^2 + tau |tj - ti - Ri tij|^2. The best translations are linear in the
rotations, so only those are searched. The file's own guesses are not needed, and FIX lines change
nothing, because moving all poses together leaves the objective as it is.

With no file the poses spiral up a sphere, and their measurements are noisy.
"""

import argparse
import sys

import numpy as np
from reading import read_fields
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

import rgeo
from rgeo import product, rotations

FIELDS = {"VERTEX_SE3:QUAT": (1, 7), "EDGE_SE3:QUAT": (2, 28)}  # how many ids and numbers
GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)) / np.sqrt(2)  # of the skew matrices


def parse(tag, *words):
    if tag not in FIELDS:
        raise ValueError(f"expected {', '.join(FIELDS)} or FIX, not {tag!r}")
    ids, numbers = FIELDS[tag]
    if len(words) != ids + numbers:
        raise ValueError(f"{tag} needs {ids + numbers} numbers, not {len(words)}")
    return [int(word) for word in words[:ids]], [float(word) for word in words[ids:]]


def precision(blocks):
    """3 / trace(inverse) for each block, or its limit 0 for a singular one."""
    values = np.linalg.eigvalsh(blocks, "U")
    with np.errstate(divide="ignore"):
        return 3 / np.sum(1 / np.where(abs(values) > 1e-15 * values[:, -1:], values, 0), axis=1)


def read_graph(path):
    """Each edge's ends, counted from 0, and its Rij, tij, kappa and tau."""
    edges = []
    for line, words in read_fields(path):
        try:
            ids, numbers = ((), ()) if words[0] == "FIX" else parse(*words)
        except ValueError as error:
            sys.exit(f"{path}, line {line}: {error}")
        if len(ids) == 2:
            edges.append((line, ids, numbers))
    if not edges:
        sys.exit(f"{path} holds no EDGE_SE3:QUAT line")
    lines, ids, table = map(np.array, zip(*edges))

    def require(holds, fault):
        if not holds.all():
            sys.exit(f"{path}, line {lines[np.argmin(holds)]}: {fault}")

    require(np.isfinite(table).all(axis=1), "a number is NaN or infinite")
    require(np.linalg.norm(table[:, 3:7], axis=1) > 0, "the quaternion is zero")
    information = np.zeros((len(table), 6, 6))
    information[:, *np.triu_indices(6)] = table[:, 7:]
    tau, kappa = precision(information[:, :3, :3]), precision(information[:, 3:, 3:]) / 2
    usable = (np.minimum(tau, kappa) >= 0) & np.isfinite(tau + kappa)
    require(usable, "the information matrix is not positive semidefinite")
    ends = np.unique(ids.ravel(), return_inverse=True)[1].reshape(-1, 2)
    return ends, Rotation.from_quat(table[:, 3:7]).as_matrix(), table[:, :3], kappa, tau


def spiral_graph(rng, laps=12, lap=40, noise=0.02):
    """As `read_graph`. Each pose is measured from the one before, and from the one a lap before."""
    n = laps * lap
    angles = np.column_stack([2 * np.pi / lap * np.arange(n), np.linspace(1.2, -1.2, n)])
    attitudes = Rotation.from_euler("ZY", angles)
    places = attitudes.apply([10, 0, 0])
    attitudes *= attitudes[0].inv()  # the answer is in the first pose's axes, so make it level
    ends = np.array([(j - back, j) for j in range(n) for back in (1, lap) if j >= back])
    (i, j), errors = ends.T, noise * rng.standard_normal((2, len(ends), 3))
    turns = attitudes[i].inv() * attitudes[j] * Rotation.from_rotvec(errors[0])
    shifts = attitudes[i].inv().apply(places[j] - places[i]) + errors[1]
    tau = np.full(len(ends), noise**-2)
    return ends, turns.as_matrix(), shifts, tau / 2, tau


def block_rows(blocks, columns, n):
    """The sparse matrix with one block in each row of blocks, of which it is n wide."""
    (m, height, width), starts = blocks.shape, np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, columns, starts), shape=(m * height, n * width)).tocsr()


def pins(ends, weights):
    """A stiffness for one pose in each connected part, without which the part could drift."""
    n, used = ends.max() + 1, weights > 0
    _, part = connected_components(sparse.coo_array((weights[used], ends[used].T), shape=(n, n)))
    return np.isin(range(n), np.unique(part, return_index=True)[1]) * (100.0 * weights.max() or 1.0)


def solver(jacobian, stiffness):
    """Applies the inverse of J'J + diag(stiffness)."""
    matrix = (jacobian.T @ jacobian + sparse.diags_array(stiffness)).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def nearest_rotations(blocks):
    left, _, right = np.linalg.svd(blocks)
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    return left @ right


def optimise(ends, turns, shifts, kappa, tau):
    """The solver's result, whose x holds the transposed rotations, and the translations."""
    (i, j), n = ends.T, ends.max() + 1
    # For the transposed rotations X, one below the other, the residuals are A X and B X + C t.
    root_kappa, root_tau = np.sqrt(kappa)[:, None, None], np.sqrt(tau)[:, None, None]
    a = block_rows(root_kappa * np.eye(3), j, n) - block_rows(root_kappa * turns.mT, i, n)
    b = block_rows(-root_tau * shifts[:, None], i, n)
    c = block_rows(root_tau, j, n) - block_rows(root_tau, i, n)
    turn_pins, shift_pins = pins(ends, kappa).repeat(3), pins(ends, tau)
    solve_shifts = solver(c, shift_pins)

    def translations(x):
        return -solve_shifts(c.T @ (b @ x.reshape(-1, 3)))

    def residuals(x):
        return a @ x.reshape(-1, 3), b @ x.reshape(-1, 3) + c @ translations(x)

    # The chordal start: fit any matrices to the measured turns, then make them rotations.
    relaxed = solver(a, turn_pins)(turn_pins[:, None] * np.tile(np.eye(3), (n, 1)))
    x0 = nearest_rotations(relaxed.reshape(n, 3, 3))
    # Holding a pose of each part at its start costs nothing, and makes the minimiser isolated.
    held = pins(ends, kappa + tau)

    def cost_and_egrad(x, start=x0):
        (turning, shifting), moved = residuals(x), x - start
        force = held[:, None, None] * moved
        cost = np.vdot(turning, turning) + np.vdot(shifting, shifting) + np.vdot(moved, force)
        return cost, 2 * ((a.T @ turning + b.T @ shifting).reshape(x.shape) + force)

    # The preconditioner inverts the Gauss-Newton matrix at x0, in each pose's own axes.
    basis = block_rows((GENERATORS @ x0[:, None]).reshape(n, 3, 9).mT, np.arange(n), n)
    a3, b3, c3 = (sparse.kron(m, sparse.eye_array(3), "csr") for m in (a, b, c))
    jacobian = sparse.block_array([[a3 @ basis, None], [b3 @ basis, c3]])
    solve_step = solver(jacobian, np.concatenate([turn_pins, shift_pins.repeat(3)]))

    def preconditioner(x, u):
        axes = (u @ x.mT).reshape(n, 9) @ GENERATORS.reshape(3, 9).T
        step = solve_step(np.append(axes, np.zeros(3 * n)))[: 3 * n]
        return (step.reshape(n, 3) @ GENERATORS.reshape(3, 9)).reshape(n, 3, 3) @ x

    result = rgeo.minimize(
        None,
        x0,
        product.power(rotations.manifold(3), n),
        cost_and_egrad=cost_and_egrad,
        ehess=lambda x, u: cost_and_egrad(u, 0)[1],  # the cost is quadratic
        preconditioner=preconditioner,
    )
    return result, translations(result.x)


def dead_reckoning(ends, turns, shifts):
    """The places that come of trusting the first edge into each pose from an earlier one."""
    n = ends.max() + 1
    attitudes, places = np.tile(np.eye(3), (n, 1, 1)), np.zeros((n, 3))
    forward = np.flatnonzero(ends[:, 0] < ends[:, 1])
    for edge in forward[np.unique(ends[forward, 1], return_index=True)[1]]:
        i, j = ends[edge]
        attitudes[j] = attitudes[i] @ turns[edge]
        places[j] = places[i] + attitudes[i] @ shifts[edge]
    return places


def draw(path, paths):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(paths), subplot_kw={"projection": "3d"})
    for axes, (title, places) in zip(panels, paths.items()):
        axes.plot(*places.T, linewidth=1)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], zticks=[])
        axes.view_init(elev=12)
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description="Optimise a 3D pose graph.")
    parser.add_argument("path", nargs="?")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the trajectory")
    options, rng = parser.parse_args(arguments), np.random.default_rng(0)
    graph = spiral_graph(rng) if options.path is None else read_graph(options.path)
    result, translations = optimise(*graph)
    if not result.success:
        sys.exit(f"{options.path or 'the spiral'}: {result.message}")
    print(f"{len(translations)} poses, {len(graph[0])} edges, {result.nit} iterations")
    print(f"objective {result.fun:.10g}")
    if options.plot:
        paths = {"Dead reckoning": dead_reckoning(*graph[:3]), "Optimised": translations}
        draw(options.plot, paths)


if __name__ == "__main__":
    main()
