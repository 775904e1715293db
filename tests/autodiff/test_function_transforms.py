"""The transforms of `torch.func` work on a solve, and those that cannot are refused."""

import pytest
import torch
from derivatives import by_pinv
from systems import SHAPES, normal, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("shape", ["square", "singular tall", "singular wide"])
def test_function_transforms(shape):
    A = torch.stack([with_rank(*SHAPES[shape], seed=seed) for seed in range(3)])
    b = normal(3, A.shape[1])
    func = torch.func
    for transform, inputs in [
        (func.vmap, (A, b)),
        (lambda f: func.vmap(f, (None, 1)), (A[0], b.T)),
        (lambda f: func.vmap(func.vmap(f, (0, None)), (None, 0)), (A, b)),
        (lambda f: func.vmap(func.grad(lambda *given: f(*given).square().sum(), (0, 1))), (A, b)),
        (lambda f: func.grad(lambda *given: func.vmap(f)(*given).square().sum(), (0, 1)), (A, b)),
        (lambda f: func.vmap(func.jacrev(f, (0, 1))), (A, b)),
        (lambda f: func.jacfwd(f, (0, 1)), (A[0], b[0])),
        (lambda f: func.hessian(lambda *given: f(*given).square().sum(), 1), (A[0], b[0])),
    ]:
        torch.testing.assert_close(
            transform(lambda A, b: nfnet.solve(A, b).x)(*inputs), transform(by_pinv)(*inputs)
        )


def test_derivatives_that_torch_cannot_carry_are_refused():
    def solve(A):
        return nfnet.solve(A, [1.0, 2.0, 3.0]).x

    with pytest.raises(NotImplementedError, match="torch.func.hessian"):
        torch.func.jacfwd(torch.func.jacfwd(solve))(normal(3, 2))
    with pytest.raises(NotImplementedError, match="torch.func.jacrev"):
        torch.autograd.functional.jacobian(solve, normal(3, 2), vectorize=True)
