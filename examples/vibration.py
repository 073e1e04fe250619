"""The lowest vibration modes of a structure, from its stiffness and mass in Matrix Market files.

python examples/vibration.py [stiffness.mtx mass.mtx [modes]] [--plot FILE]

A mode x solves K x = omega^2 M x. In consistent units, its frequency is omega / (2 pi) hertz.
With no files the structure is a tower that sways.
"""

import argparse
import sys

import numpy as np
import scipy.sparse
from reading import read_matrix_market

import rgeo


def tower(storeys=60):
    """The stiffness and mass of floors of 500 tonnes, on columns that weaken towards the top."""
    drift = scipy.sparse.eye_array(storeys) - scipy.sparse.eye_array(storeys, k=-1)
    columns = scipy.sparse.diags_array(np.linspace(2e9, 4e8, storeys))
    return drift.T @ columns @ drift, 5e5 * scipy.sparse.eye_array(storeys)


def draw(path, vectors, frequencies):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(frequencies), sharey=True, squeeze=False)[0]
    for axes, shape, hertz in zip(panels, vectors.T, frequencies):
        axes.axvline(0, color="0.75")
        axes.plot(shape / shape[np.argmax(abs(shape))], range(1, len(shape) + 1))
        axes.set(title=f"{hertz:.3g} Hz", xlim=(-1.1, 1.1), xticks=[])
    panels[0].set_ylabel("degree of freedom")
    figure.supxlabel("displacement", fontsize="medium")
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stiffness", nargs="?")
    parser.add_argument("mass", nargs="?")
    parser.add_argument("modes", nargs="?", type=int, help="how many (default: up to 6)")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of up to 8 modes")
    options = parser.parse_intermixed_args(arguments)
    if options.stiffness is None:
        stiffness, mass = tower()
    elif options.mass is None:
        parser.error("a stiffness needs a mass")
    else:
        stiffness, mass = read_matrix_market(options.stiffness), read_matrix_market(options.mass)
    count = min(6, stiffness.shape[0]) if options.modes is None else options.modes
    try:
        modes = rgeo.eigenspace(stiffness, count, mass)
    except ValueError as error:
        sys.exit(f"With A = {options.stiffness} and B = {options.mass}: {error}")

    # A rigid motion's zero may round to below.
    frequencies = np.sqrt(np.maximum(modes.values, 0)) / (2 * np.pi)
    print("mode         omega^2       frequency  residual")
    rows = zip(modes.values, frequencies, modes.residuals)
    for number, (value, hertz, residual) in enumerate(rows, 1):
        print(f"{number:4} {value:15.8g} {hertz:15.8g} {residual:9.0e}")
    if options.plot:
        draw(options.plot, modes.vectors[:, :8], frequencies[:8])
    if not modes.success:
        sys.exit(modes.message)


if __name__ == "__main__":
    main()
