"""A solution records the steps of each right-hand side, and the residual after each step."""

import numpy as np
import pytest
import torch
from systems import normal, sparse_shelf, tensor

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("case", ["tall", "wide", "positive definite", "complex tall"])
def test_the_history_is_the_residual_of_each_iterate(case, name):
    A = SHELF[case]
    b = normal(SHELF[case].shape[0], 2)
    history = nfnet.solve(A, b, preconditioner=name).history
    for steps in (0, 1, 5, 11):
        solution = nfnet.solve(A, b, preconditioner=name, max_iter=steps, on_failure="ignore")
        assert solution.iterations.tolist() == [steps] * 2 and (solution.status == Status.MAX_ITER).all()
        np.testing.assert_allclose(
            history[steps], np.linalg.norm(b.numpy() - A @ solution.x.numpy(), axis=0), 1e-7
        )


def test_columns_finish_at_their_own_steps(solve_each_way):
    A = tensor([1, 2, 3]).diag()
    b = tensor([[0, 1, 1], [0, 0, 1], [0, 0, 1]])
    solution = solve_each_way(A, b)
    torch.testing.assert_close(solution.x, tensor([[0, 1, 1], [0, 0, 1 / 2], [0, 0, 1 / 3]]))
    assert solution.iterations.tolist() == [int(solve_each_way(A, column).iterations) for column in b.T]
    assert solution.iterations[0] == 0
    assert solution.history.shape == (solution.iterations.max() + 1, 3)
