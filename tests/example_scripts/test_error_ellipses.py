import error_ellipses
import numpy as np
import pytest


def test_the_ellipses_hold_the_truth_as_often_as_they_say(rng, picture):
    are_inside = []
    for _ in range(200):
        truth, motions = error_ellipses.drive(30, rng)
        x, blocks = error_ellipses.locate(truth, motions)
        misses = (np.linalg.inv(x) @ truth)[1:, :2, 2:]
        squares = misses.mT @ np.linalg.solve(blocks[1:, :2, :2], misses)
        are_inside.append(squares < error_ellipses.NINETY_FIVE)
    assert np.mean(are_inside) == pytest.approx(0.95, abs=0.025)
    error_ellipses.main(picture.option)
    assert len(picture.panels()) == 2
