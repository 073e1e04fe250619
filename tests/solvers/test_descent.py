import numpy as np
from support.problems import brockett_problem, minimize_rayleigh, unit

from rgeo import descent
from solvers.contract import contract
from solvers.memory import peak_points

TestContract = contract(descent, ["descent"], {"method": "descent", "barzilai_borwein": True})


def test_descent_has_its_rate_and_barzilai_borwein_beats_it():
    a, x0 = np.diag(np.arange(1.0, 52)), unit(np.ones(51))
    # The Hessian's condition number is 50, so exact steps gain a factor of 49 / 51.
    exact_steps = np.log(1e-6 / 30) / np.log(49 / 51)
    for line_search in "wolfe", "armijo":
        result = minimize_rayleigh(a, x0, method="descent", line_search=line_search, gtol=1e-6)
        assert result.success and result.nit < exact_steps
    fast = minimize_rayleigh(a, x0, method="descent", barzilai_borwein=True, gtol=1e-6)
    assert fast.success and fast.nfev < 0.3 * exact_steps
    assert descent.solve(brockett_problem(5, 2)[0], np.eye(5, 2)).success


def test_work_arrays_are_as_the_manual_counts_them():
    given = {"gtol": 0.0, "max_iter": 4}
    peaks = [peak_points(descent.solve, 10**5, **given, barzilai_borwein=b) for b in (False, True)]
    assert list(map(round, peaks)) == [21, 20]
