import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from geoagg.estimation.optimiser import Evaluation, maximise


def test_damping_finds_the_maximum_of_a_function_that_is_not_concave():
    def objective(x):
        return Evaluation(-rosen(x), -rosen_der(x), rosen_hess(x))

    optimum = maximise(objective, np.array([-1.2, 3.0, 0.5]))
    assert optimum.converged
    assert_allclose(optimum.point, 1, atol=1e-9)


def test_a_function_with_no_maximum_names_the_parameter_that_runs_away():
    def objective(x):
        tail = np.exp(-x[1])
        return Evaluation(-1 - x[0] ** 2 - tail, np.array([-2 * x[0], tail]), np.diag([2, tail]))

    optimum = maximise(objective, np.ones(2))
    assert not optimum.converged
    assert optimum.drifting(["bounded", "runaway"]) == ["runaway"]
