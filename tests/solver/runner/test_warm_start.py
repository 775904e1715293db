"""A first guess x0 may save steps, but it never changes the answer."""

import pytest
import torch
from systems import SHAPES, by_svd, error, normal, sparse_shelf, tensor, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("case", ["tall", "positive definite"])
def test_a_good_guess_saves_steps(case):
    A = SHELF[case]
    b = normal(SHELF[case].shape[0])
    cold = nfnet.solve(A, b, preconditioner="diagonal")
    warm = nfnet.solve(A, b, x0=cold.x * (1 + 1e-12), preconditioner="diagonal")
    assert warm.iterations < cold.iterations / 2 and error(warm.x, by_svd(A, b)) < 1e-11


@pytest.mark.parametrize("shape", ["square", "singular tall", "singular wide"])
def test_a_zero_right_hand_side_takes_no_steps_and_has_the_right_gradient(solve_each_way, shape):
    A = with_rank(*SHAPES[shape]).requires_grad_()
    b = torch.zeros(len(A), dtype=torch.float64, requires_grad=True)
    solution = solve_each_way(A, b, x0=normal(A.shape[1]))
    assert solution.converged and solution.iterations == 0 and not solution.x.any()
    solution.x.sum().backward()
    assert not A.grad.any()
    torch.testing.assert_close(b.grad, torch.linalg.pinv(A.detach()).sum(0))


def test_a_warm_start_does_not_move_the_centre_of_damping(solve_each_way):
    assert float(solve_each_way(tensor([[2]]), tensor([2]), damp=2, x0=tensor([5])).x) == pytest.approx(
        0.5, rel=1e-14
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_warm_start_does_not_change_the_answer(solve_each_way, shape):
    A = with_rank(*SHAPES[shape])
    b = normal(SHAPES[shape][0])
    expected = by_svd(A, b)
    noise = normal(A.shape[1], seed=3)
    for x0 in (expected + noise - by_svd(A, A @ noise), 1e12 * noise):
        assert error(solve_each_way(A, b, x0=x0).x, expected) < 1e-12
