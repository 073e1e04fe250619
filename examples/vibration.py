"""The lowest vibration modes of a structure, from its stiffness and mass in Matrix Market files.

python examples/vibration.py stiffness.mtx mass.mtx [modes]

A mode x solves K x = omega^2 M x. In consistent units, its frequency is omega / (2 pi) hertz.
"""

import argparse
import sys

import numpy as np
from reading import read_matrix_market

import rgeo


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stiffness")
    parser.add_argument("mass")
    parser.add_argument("modes", nargs="?", type=int, help="how many (default: up to 6)")
    options = parser.parse_args()
    stiffness, mass = read_matrix_market(options.stiffness), read_matrix_market(options.mass)
    count = min(6, stiffness.shape[0]) if options.modes is None else options.modes
    try:
        modes = rgeo.eigenspace(stiffness, count, mass)
    except ValueError as error:
        sys.exit(f"With A = {options.stiffness} and B = {options.mass}: {error}")

    print("mode         omega^2       frequency  residual")
    for number, (value, residual) in enumerate(zip(modes.values, modes.residuals), 1):
        hertz = np.sqrt(max(value, 0)) / (2 * np.pi)  # a rigid motion's zero may round to below
        print(f"{number:4} {value:15.8g} {hertz:15.8g} {residual:9.0e}")
    if not modes.success:
        sys.exit(modes.message)


if __name__ == "__main__":
    main()
