import compressed_modes
import numpy as np


def test_the_modes_are_local_and_the_waves_are_not(capsys, picture):
    compressed_modes.main(picture.option)
    assert "cost 2.489" in capsys.readouterr().out
    waves, modes = ([line.get_ydata() for line in axes.lines] for axes in picture.panels())
    assert np.mean(np.equal(waves, 0)) < 0.1 and np.mean(np.equal(modes, 0)) > 0.8
