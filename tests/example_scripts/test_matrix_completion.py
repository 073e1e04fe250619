import matrix_completion


def test_completion_example(capsys):
    matrix_completion.main()
    assert float(capsys.readouterr().out.split()[-1]) < 1e-9
