import matplotlib.image
import pytest
from support.processes import ROOT, python


def test_sharded_cost_example(picture):
    pytest.importorskip("distributed")
    output = python(ROOT / "examples/sharded_cost.py", *picture.option).stdout
    assert float(output.split()[-1]) < 1e-9
    assert matplotlib.image.imread(picture.path).std() > 0.02
