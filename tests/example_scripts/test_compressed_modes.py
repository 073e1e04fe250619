import compressed_modes
import numpy as np


def test_the_modes_are_local_and_the_waves_are_not(capsys, picture):
    compressed_modes.main(picture.option)
    assert "cost 2.489" in capsys.readouterr().out
    waves, modes = ([line.get_ydata() for line in axes.lines] for axes in picture.panels())
    assert np.mean(np.equal(waves, 0)) < 0.1 and np.mean(np.equal(modes, 0)) > 0.8


def test_more_modes_are_orthonormal_too(picture):
    compressed_modes.main(["--modes", "5", *picture.option])
    modes = np.array([line.get_ydata() for line in picture.panels()[1].lines])
    np.testing.assert_allclose(modes @ modes.T, np.eye(5), atol=1e-8)
