"""Where "auto" takes the multilevel preconditioner, and where it leaves it."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from level_cases import laplacian, random_graph
from systems import differences, normal

import nfnet
from nfnet.training.data import mesh_kinds

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def test_auto_takes_the_levels_on_a_mesh_and_not_where_they_would_lose():
    mesh = laplacian(150) + 1e-4 * scipy.sparse.eye_array(150**2)
    units = scipy.sparse.diags_array(10 ** normal(150**2).numpy())
    easy = mesh + 5 * scipy.sparse.eye_array(150**2)
    for A, wins in [
        (mesh, True),
        (differences(150), True),
        (units @ mesh @ units, False),
        (easy, False),
        (mesh_kinds.trend(np.random.default_rng(0), 150), False),
        (random_graph(20_000), False),
    ]:
        first = nfnet.solve(A, normal(A.shape[0]), tol=1e-8).route[0]
        assert (first.preconditioner == "multilevel") == wins and (first.steps < 30 or not wins)


def test_auto_soon_leaves_the_levels_for_a_factor_where_they_are_slow():
    L = differences(120).T @ differences(120)
    route = nfnet.solve(L @ L + 1e-7 * scipy.sparse.eye_array(120**2), normal(120**2)).route
    assert [stage.preconditioner for stage in route] == ["multilevel", "factor"] and route[0].steps <= 30
