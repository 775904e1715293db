"""SciPy's operators, and other objects that have an operator's methods, can be given as A."""

import pytest
import scipy.sparse.linalg
import torch
from systems import by_svd, error, normal, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize(("m", "n", "rank"), [(50, 40, 40), (40, 50, 30)])
def test_scipys_operator_is_solved_and_b_gets_its_gradient(m, n, rank, dtype):
    A = with_rank(m, n, rank, dtype)
    b = normal(m, dtype=dtype).requires_grad_()
    x = nfnet.solve(scipy.sparse.linalg.aslinearoperator(A.numpy()), b).x
    cotangent = normal(n, dtype=dtype, seed=1)
    x.backward(cotangent)
    bound = 1e-3 if dtype == torch.float32 else 1e-10
    assert x.dtype == dtype and error(x, by_svd(A, b.detach(), rank)) < bound
    assert error(b.grad, by_svd(A.mH.resolve_conj(), cotangent, rank)) < bound


def test_one_without_an_adjoint_must_be_its_own():
    def only_forward(A):
        return scipy.sparse.linalg.LinearOperator(A.shape, A.numpy().dot, dtype=float)

    A = normal(9, 6)
    b = normal(6)
    assert error(nfnet.solve(only_forward(A.T @ A), b).x, by_svd(A.T @ A, b)) < 1e-10
    for other, message in [(A.T, "give it an rmatvec"), (A[:6], "not the adjoint")]:
        with pytest.raises(nfnet.InputError, match=message):
            nfnet.solve(only_forward(other), b)


class Scaled:
    """This matrix with scaled rows has the methods of GPyTorch's operators."""

    def __init__(self, matrix, rows):
        self.matrix = matrix
        self.rows = rows
        self.shape = matrix.shape
        self.dtype = matrix.dtype

    def representation(self):
        return self.matrix, self.rows

    def matmul(self, block):
        return self.rows * (self.matrix @ block)

    @property
    def mT(self):
        return (self.rows * self.matrix).mT


def test_the_tensors_of_a_torch_operator_get_gradients():
    inputs = normal(7, 5).requires_grad_(), normal(7, 1).exp().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *given: nfnet.solve(Scaled(*given), normal(7)).x, inputs, fast_mode=True
    )


def test_a_module_with_a_matvec_gets_gradients_in_its_parameters():
    module = torch.nn.Linear(4, 7, bias=False).double()
    module.shape = 7, 4
    module.matvec = module.forward
    found, wanted = (
        torch.autograd.grad(x.sum(), module.weight)[0]
        for x in (nfnet.solve(module, normal(7)).x, torch.linalg.pinv(module.weight) @ normal(7))
    )
    assert error(found, wanted) < 1e-10
