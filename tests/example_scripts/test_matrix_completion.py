from support.processes import ROOT, python


def test_completion_example():
    assert float(python(ROOT / "examples/matrix_completion.py").stdout.split()[-1]) < 1e-9
