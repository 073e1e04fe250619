"""The certified values of the NIST Statistical Reference Datasets."""

import pytest

from benchmarks import nist_models
from rgeo import least_squares

# From the first start these follow a long, curved valley.
WINDING = {"Bennett5": 150, "MGH09": 200, "MGH10": 250, "MGH17": 500}


@pytest.mark.parametrize("name", nist_models.MODELS)
def test_certified_parameters_from_both_starts(name, data):
    path = data / "nist" / f"{name}.dat"
    if not path.exists():
        pytest.skip(f"{path.name} is not under RGEO_DATA")
    dataset, (residual, jac) = (
        nist_models.read(path),
        nist_models.functions(nist_models.MODELS[name]),
    )
    for start in dataset.starts:
        exact = least_squares(residual, start, jac=jac, args=dataset.args)
        assert exact.success and dataset.digits(exact.x) >= 8
        assert exact.nit <= WINDING.get(name, 90)
        differenced = least_squares(residual, start, args=dataset.args)
        assert differenced.success and dataset.digits(differenced.x) >= 6
