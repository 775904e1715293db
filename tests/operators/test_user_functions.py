"""What a user's matvec may do, and what it is refused for."""

import pytest
import torch
from systems import by_svd, error, normal

import nfnet

A = normal(7, 4)
b = normal(7, seed=1)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_wrong_adjoint_is_refused_at_any_scale(scale):
    scaled = (scale * A).float()
    nfnet.solve(nfnet.Operator(A.shape, lambda x: scaled @ x, lambda y: scaled.T @ y), b.float())
    with pytest.raises(nfnet.InputError, match="not the adjoint"):
        nfnet.solve(nfnet.Operator(A.shape, lambda x: scaled @ x, lambda y: 1.1 * scaled.T @ y), b.float())


def test_a_parameter_made_from_another_is_not_counted_twice():
    first = A.clone().requires_grad_()
    second = first.sin()
    operator = nfnet.Operator(A.shape, lambda x: (first + second) @ x, parameters=[first, second])
    (found,) = torch.autograd.grad(nfnet.solve(operator, b).x.sum(), first)
    (wanted,) = torch.autograd.grad((torch.linalg.pinv(first + first.sin()) @ b).sum(), first)
    assert error(found, wanted) < 1e-10


@pytest.mark.parametrize("change", [lambda A: 2 * A, torch.clone], ids=["other values", "equal values"])
def test_a_matvec_that_reads_another_tensor_by_the_backward_pass_is_refused(change):
    parameter = A.clone().requires_grad_()
    read = [parameter]
    x = nfnet.solve(nfnet.Operator(A.shape, lambda x: read[0] @ x, parameters=[parameter]), b).x
    read[0] = change(A).requires_grad_()
    with pytest.raises(RuntimeError, match="reads other tensors"):
        x.sum().backward()


def test_a_matvec_may_round_differently_in_each_call():
    parameter = A.clone().requires_grad_()
    generator = torch.Generator().manual_seed(0)

    def matvec(x):
        order = torch.randperm(4, generator=generator)
        return parameter[:, order] @ x[order]

    x = nfnet.solve(nfnet.Operator(A.shape, matvec, parameters=[parameter]), b).x
    (found,) = torch.autograd.grad(x.sum(), parameter)
    (wanted,) = torch.autograd.grad((torch.linalg.pinv(parameter) @ b).sum(), parameter)
    assert error(found, wanted) < 1e-10


def test_the_adjoint_is_derived_from_tensors_that_were_made_in_inference_mode():
    with torch.inference_mode():
        entries = A.clone()
        x = nfnet.solve(nfnet.Operator(A.shape, lambda x: entries @ x), b).x
    assert error(x, by_svd(A, b)) < 1e-12
