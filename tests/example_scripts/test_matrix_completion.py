import matrix_completion


def test_completion_example(capsys, picture):
    matrix_completion.main(picture.option)
    assert float(capsys.readouterr().out.split()[-1]) < 1e-9
    seen, recovered = (axes.images[0].get_array() for axes in picture.panels()[:2])
    assert 0 < seen.count() < 0.1 * seen.size and abs(seen - recovered).max() < 1e-9
