import numpy as np
import source_separation


def test_sources_are_recovered(capsys, picture):
    source_separation.main(picture.option)
    assert float(capsys.readouterr().out.split()[-1]) > 0.999
    sources, _, separated = ([line.get_ydata() for line in axes.lines] for axes in picture.panels())
    assert abs(np.corrcoef(sources, separated)[:5, 5:]).max(axis=1).min() > 0.99
