"""Each condition of the tables keeps a system from a method that would only cost it time."""

import numpy as np
import pytest
import scipy.sparse
from systems import by_svd, differences, error, methods, normal, random_sparse

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def cube(side=14):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()


def test_a_few_members_take_the_batch_kernel_if_they_are_large():
    assert methods(nfnet.solve(normal(8, 128, 32), normal(8, 128))) == ["batched Cholesky"]


def test_a_rough_answer_is_not_left_to_minres():
    A = cube() - 0.35 * scipy.sparse.eye_array(14**3)
    solution = nfnet.solve(A, normal(14**3), max_iter=150, max_memory=10**5, on_failure="ignore")
    assert "MINRES" not in methods(solution)


def test_bicgstab_is_not_tried_on_a_weak_diagonal():
    A = (
        random_sparse(3000, 3000, 8)
        - 2.99 * scipy.sparse.eye_array(3000)
        + 9 * scipy.sparse.eye_array(3000, k=1)
    )
    A = A + 9 * scipy.sparse.eye_array(3000, k=-2999)
    assert methods(nfnet.solve(A, normal(3000))) == ["Polak-Ribière on AᴴA"]


def test_levels_are_not_built_on_long_rows():
    G = differences(110)
    row = np.zeros((1, 12100))
    row[0, :100] = np.tile([1.0, -1.0], 50)
    A = scipy.sparse.vstack([G, row])
    assert nfnet.solve(A, normal(A.shape[0]), tol=1e-4).route[0].preconditioner != "multilevel"


def test_levels_are_not_built_where_heavy_rows_hide_the_light_ones():
    G = differences(110).tolil()
    G[5] *= 1e6
    route = nfnet.solve(G.tocsr(), normal(G.shape[0]), 0.01).route
    assert "multilevel" not in [stage.preconditioner for stage in route]


@pytest.mark.parametrize(("n", "diagonal"), [(12_000, 2.0), (3_000, 3.0)], ids=["large", "dominant"])
def test_an_easy_square_system_is_solved_without_analysing_a_factor(n, diagonal, monkeypatch):
    monkeypatch.setattr("nfnet.solver.direct.symbolic.Formed.analyse", lambda *_: pytest.fail("analysed"))
    A = scipy.sparse.diags_array([-1.0, diagonal, 1.1], offsets=[-1, 0, 1], shape=(n, n))
    assert methods(nfnet.solve(A, normal(n))) == ["BiCGStab"]


def test_a_matrix_that_steps_have_shown_to_be_indefinite_gets_no_cholesky_factor(monkeypatch):
    monkeypatch.setattr(
        "nfnet.solver.selection.sparse_factors.sparse_cholesky", lambda *_: pytest.fail("tried")
    )
    A = cube(20) - 0.35 * scipy.sparse.eye_array(20**3)
    assert nfnet.solve(A, normal(20**3)).route[0].reason is Status.NOT_POSITIVE_DEFINITE


def test_a_large_dense_matrix_that_is_not_definite_goes_from_steps_straight_to_lu():
    A = normal(1500, 1500)
    A = (A + A.T).fill_diagonal_(3.0)
    assert methods(nfnet.solve(A, normal(1500))) == ["Polak-Ribière on A", "dense LU"]


def test_steps_come_before_a_costly_sparse_lu():
    assert methods(nfnet.solve(random_sparse(1500, 1500, 6), normal(1500)))[0] == "Polak-Ribière on AᴴA"


def test_steps_go_on_where_lu_is_singular_and_no_other_factor_fits():
    """A dense last row adds little to an LU factor, but it fills AᴴA."""
    n = 240
    A = scipy.sparse.diags_array([-1.0, 3.0, 1.1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    A[-1] = normal(n).numpy() / 4
    A[0, :3] = 1.0
    A[1, :3] = 1.0
    solution = nfnet.solve(A.tocsr(), normal(n, seed=1), max_memory=2 * 10**5)
    assert methods(solution) == ["Polak-Ribière on AᴴA"]
    assert error(solution.x, by_svd(A, normal(n, seed=1))) < 1e-10
