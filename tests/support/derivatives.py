"""These helpers take the gradients of a solve, and give differentiable references for them."""

import torch
from systems import normal


def by_pinv(A, b):
    return torch.linalg.pinv(A, rtol=1e-11) @ b


def gradients(function, *inputs):
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    x = function(*inputs)
    return torch.autograd.grad(x, inputs, normal(*x.shape, dtype=x.dtype, seed=9))


def by_normal_equations(A, b, damp, weights):
    return torch.linalg.solve(
        A.T @ (weights[:, None] * A) + damp**2 * torch.eye(A.shape[1]), A.T @ (weights * b)
    )
