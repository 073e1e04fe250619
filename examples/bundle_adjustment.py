"""Adjust a bundle: python examples/bundle_adjustment.py [FILE] [--plot FILE]

The file and the camera model are those of Agarwal, Snavely, Seitz and Szeliski, "Bundle Adjustment
in the Large" (2010). The objective is half the sum of the squared errors in pixels. With no file, a
ring of cameras looks at a knot.
"""

import argparse
import sys

import bal_files
from numba import njit
from timing import timed

import rgeo
from rgeo import euclidean, product, rotations


@njit(cache=True, fastmath={"contract"}, error_model="numpy")
def reprojection(camera, point, pixel):
    turn, shift, lens = camera
    x = turn[0, 0] * point[0] + turn[0, 1] * point[1] + turn[0, 2] * point[2] + shift[0]
    y = turn[1, 0] * point[0] + turn[1, 1] * point[1] + turn[1, 2] * point[2] + shift[1]
    z = turn[2, 0] * point[0] + turn[2, 1] * point[1] + turn[2, 2] * point[2] + shift[2]
    u, v = -x / z, -y / z
    square = u * u + v * v
    zoom = lens[0] * (1 + square * (lens[1] + square * lens[2]))
    return zoom * u - pixel[0], zoom * v - pixel[1]


def adjust(pixels, camera_of, point_of, cameras, points):
    """`cameras` is a tuple of stacks: rotations, shifts, and the lenses' f, k1 and k2."""
    space = euclidean.manifold(3)
    camera = product.manifold((rotations.manifold(3), space, space))
    stacks = product.power(camera, len(cameras[0])), product.power(space, len(points))
    sightings = rgeo.Terms(reprojection, [(0, camera_of), (1, point_of)], pixels)
    # Points that were seen from one side recede for ever, each time for a little less gain.
    return rgeo.least_squares(sightings, (cameras, points), product.manifold(stacks), ftol=1e-5)


def main(arguments=None):
    parser = argparse.ArgumentParser(description="Adjust a bundle in the BAL format.")
    parser.add_argument("path", nargs="?")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the points")
    options = parser.parse_args(arguments)
    bundle = bal_files.knot() if options.path is None else bal_files.read(options.path)
    try:
        result, seconds = timed(adjust, *bundle)
    except ValueError as error:  # such as a point in the plane of a camera
        sys.exit(f"{options.path}: {error}")
    if not result.success:
        sys.exit(f"{options.path or 'the knot'}: {result.message}")
    print(f"{len(bundle.pixels)} sightings, {result.nit} iterations")
    print(f"seconds {seconds:.3g}\nobjective {result.fun:.10g}")
    if options.plot:
        bal_files.draw(options.plot, {"Given": bundle.points, "Adjusted": result.x[1]})


if __name__ == "__main__":
    main()
