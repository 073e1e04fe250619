"""Adjust a bundle: python examples/bundle_adjustment.py [FILE] [--plot FILE]

The file and the camera model are those of Agarwal, Snavely, Seitz and Szeliski, "Bundle Adjustment
in the Large" (2010). The objective is half the sum of the squared errors in pixels. With no file, a
ring of cameras looks at a knot.
"""

import argparse
import sys

import bal_files
from timing import timed

import rgeo
from rgeo import euclidean, product, rotations


def reprojection(camera, point, pixel):
    turn, shift, (focal, k1, k2) = camera
    seen = turn @ point + shift
    plane = -seen[:2] / seen[2]
    square = plane @ plane
    return focal * (1 + square * (k1 + square * k2)) * plane - pixel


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
